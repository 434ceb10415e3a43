"""What every estimator promises."""

import copy
import dataclasses
import io
import pickle

import pytest
import torch

from helpers import DIM, SMOOTH, assert_close, coverage, run, same_state, smooth


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("drift", [None, [0.4, 0.2, 0.0, 0.1, -0.1]])
def test_estimates_the_mean(make, dtype, drift):
    sampler = make(dtype=dtype, drift=drift)
    estimate = run(sampler, smooth)
    assert_close(estimate, SMOOTH, 0.012)
    assert estimate.value.shape == estimate.stderr.shape == ()
    assert estimate.value.dtype == dtype
    if drift:
        assert torch.equal(sampler.drift, torch.tensor(drift, dtype=dtype))


def test_intervals_cover(make):
    estimates = [run(make(seed=seed, draws=512).eval(), smooth, 2) for seed in range(100)]
    assert coverage(estimates, SMOOTH) >= 0.86  # 4 standard errors under 95%
    spread = torch.stack([e.value for e in estimates]).std()
    assert torch.stack([e.stderr for e in estimates]).mean() < 1.5 * spread


def test_vector_outputs(make):
    estimate = run(make(), lambda y: torch.stack([smooth(y), y[:, 2] ** 2], 1))
    assert_close(estimate, [SMOOTH, 1.0], 0.03)
    assert [bound.shape for bound in estimate.interval(0.9)] == [(2,), (2,)]


def test_step_record(make):
    sampler, rows = make(), []
    steps = [sampler.step(lambda y: rows.append(len(y)) or smooth(y)) for _ in range(3)]
    last = steps[-1]
    assert [step.index for step in steps] == [0, 1, 2]
    assert last.estimate.evaluations == sum(rows)
    assert last.estimate.value == sampler.estimate().value
    assert float(last.variance_per_draw) == pytest.approx(2048 * float(last.stderr) ** 2, rel=0.01)
    assert float(last.plain_variance) == pytest.approx(SMOOTH**4 - SMOOTH**2, rel=0.3)
    assert "±" in str(last.estimate)
    with pytest.raises(dataclasses.FrozenInstanceError):
        last.estimate.value = 0


def test_values_are_differentiable_and_the_pool_is_not(make):
    shift = torch.tensor(0.0, requires_grad=True)
    sampler = make()
    step = sampler.step(lambda y: smooth(y + shift))
    assert shift.grad is None
    step.value.backward()
    assert float(shift.grad) == pytest.approx(0.6 * SMOOTH, abs=0.05)
    assert not any(x.requires_grad for x in (step.estimate.value, *sampler.state_dict().values()))


def test_sample_is_unbiased_and_fresh(make):
    sampler = make(drift=[0.3, 0, 0, 0, 0])
    before = run(sampler, smooth)
    batches = [sampler.sample() for _ in range(30)]
    assert batches[0][0].shape == (2048, DIM) and batches[0][1].shape == (2048,)
    sums = torch.stack([weights @ smooth(points) for points, weights in batches])
    assert 0 < sums.std() < 0.03
    assert abs(sums.mean() - SMOOTH) < 4 * sums.std() / 30**0.5
    assert sampler.estimate().value == before.value


def test_reset_forgets_the_estimate_only(make):
    sampler = make()
    run(sampler, smooth)
    directions = sampler.directions
    sampler.reset()
    with pytest.raises(RuntimeError, match="step"):
        sampler.estimate()
    assert directions is None or torch.equal(directions, sampler.directions)
    estimate = run(sampler.eval(), lambda y: torch.stack([2 * smooth(y)] * 3, 1))
    assert_close(estimate, [2 * SMOOTH] * 3, 0.025)
    assert estimate.evaluations == 8 * 2048


def test_eval_freezes_what_was_learned(make):
    sampler = make()
    run(sampler, smooth)
    before = sampler.directions, sampler.drift, sampler.counts
    run(sampler.eval(), smooth)
    for old, new in zip(before, (sampler.directions, sampler.drift, sampler.counts), strict=True):
        assert old is new is None or torch.equal(old, new)


def test_passive_coordinates_stay_plain(make):
    sampler = make(passive=2)
    assert_close(run(sampler, smooth), SMOOTH, 0.012)
    for learned in (sampler.directions, sampler.drift):
        assert learned is None or not learned[-2:].any()
    # Stratified in any way, their means would be far closer to 0 than independent draws'.
    means = torch.cat([sampler.sample()[0][:, -2:].mean(0) for _ in range(30)])
    assert 0.6 < means.std() * 2048**0.5 < 1.4


def test_batch_size_bounds_the_rows(make):
    rows = []
    estimate = run(make(batch_size=300), lambda y: rows.append(len(y)) or smooth(y))
    assert max(rows) <= 300
    assert_close(estimate, SMOOTH, 0.012)


def test_seeds(make):
    values = [
        run(make(seed=seed, dtype=torch.float64), smooth, 1).value for seed in (1, 1, 2, None, None)
    ]
    assert values[0] == values[1] and len(set(map(float, values))) == 4


def through_a_file(sampler, make):
    file = io.BytesIO()
    torch.save(sampler.state_dict(), file)
    fresh = make(seed=99)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "clone",
    [through_a_file, lambda s, _: copy.deepcopy(s), lambda s, _: pickle.loads(pickle.dumps(s))],
    ids=["file", "deepcopy", "pickle"],
)
def test_resuming_is_bit_for_bit(make, clone):
    whole, half = make(), make()
    run(whole, smooth, 10)
    run(half, smooth, 5)
    resumed = clone(half, make)
    run(resumed, smooth, 5)
    assert same_state(whole.state_dict(), resumed.state_dict())
    assert torch.equal(whole.sample()[0], resumed.sample()[0])


def test_casting_changes_the_points_and_not_the_accumulators(make):
    sampler, seen = make(dtype=torch.float64), set()
    run(sampler, smooth)
    before = sampler.state_dict()
    assert same_state(before, sampler.float().state_dict())
    assert_close(run(sampler, lambda y: seen.add(y.dtype) or smooth(y)), SMOOTH, 0.012)
    assert seen == {torch.float32}
    assert sampler.double().sample()[0].dtype == torch.float64
    with pytest.raises(TypeError, match="dtype"):
        sampler.half()
