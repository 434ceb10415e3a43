import pytest
import torch

import torchstrat as ts
from helpers import SMOOTH, assert_close, coverage, run, smooth
from studies.cases.listed import CASES, guess, payoff

F64 = torch.float64


def late_variance(sampler, f, steps):
    history = [float(sampler.step(f).optimal_variance) for _ in range(steps)]
    return sum(history[-10:]) / 10


@pytest.mark.parametrize("with_drift", [False, True])
@pytest.mark.parametrize("name", ["asian-0.5-45", "asian-1-65"])
def test_reaches_the_papers_variance(name, with_drift):
    f, case = payoff(name), CASES[name]
    sampler = ts.AdaptiveStratified(16, drift=ts.optimal_drift(f) if with_drift else None, seed=0)
    target = case["paper"]["adaptive_variance" + "_with_drift" * with_drift]
    assert late_variance(sampler, f, 40) < 1.1 * target
    assert_close(sampler.estimate(), case["reference"]["price"], 2 * (target / 800_000) ** 0.5)


def test_two_directions_beat_one_on_the_barrier():
    sampler = ts.AdaptiveStratified(16, directions=2, strata=32, seed=0)
    assert late_variance(sampler, payoff("barrier-60"), 40) < 0.05
    assert sampler.counts.shape == (1024,) and sampler.counts.sum() == 20_000


@pytest.mark.parametrize(("variant", "covers"), [("safe", True), ("paper", False)])
@pytest.mark.parametrize("name", ["asian-1-65", "barrier-60"])
def test_only_the_safe_variant_covers(name, variant, covers):
    f = payoff(name)
    samplers = (
        ts.AdaptiveStratified(16, draws=1500, strata=100, variant=variant, seed=s)
        for s in range(20 if covers else 5)
    )
    share = coverage([run(s, f, 30) for s in samplers], CASES[name]["reference"]["price"])
    assert (share >= 0.75) == covers  # 4 standard errors under 95%


def test_step_sizes_follow_the_schedule():
    asked = []
    sampler = ts.AdaptiveStratified(5, step_size=lambda t: asked.append(t) or 0.5 / (t + 1), seed=0)
    steps = [sampler.step(smooth) for _ in range(3)]
    assert asked == [0, 1, 2]
    assert [float(step.step_size) for step in steps] == pytest.approx([0.5, 0.25, 0.5 / 3])
    turned = torch.acos(steps[0].directions[:, 0] @ steps[1].directions[:, 0])
    assert float(steps[0].angle) == pytest.approx(float(turned), rel=1e-3)
    constant = ts.AdaptiveStratified(5, step_size=0.2, seed=0)
    assert late_variance(constant, smooth, 40) < 0.1 * float(steps[0].optimal_variance)


def test_a_settled_direction_follows_a_new_f():
    sampler = ts.AdaptiveStratified(5, draws=4000, seed=0)
    run(sampler, smooth, 60)
    sampler.reset()
    run(sampler, lambda y: (y[:, 1] + y[:, 2] / 4).exp(), 60)
    assert sampler.directions[1, 0].abs() > 0.96


def test_learned_directions_serve_other_estimators():
    learner = ts.AdaptiveStratified(5, draws=4000, seed=0)
    run(learner, smooth, 20)
    for other in (
        ts.Stratified(5, directions=learner.directions, seed=0),
        ts.LatinHypercube(5, rotation=learner.directions, seed=0),
        ts.AdaptiveStratified(5, directions=learner.directions, seed=0),
    ):
        assert_close(run(other, smooth), SMOOTH, 0.0006)


def test_the_drift_and_ghs_direction_match_published_figures():
    f = payoff("asian-0.1-45")
    drift = ts.optimal_drift(f, dtype=F64)
    assert float(drift.norm()) == pytest.approx(0.4244, abs=1e-4)
    direction = ts.hessian_direction(f, drift)
    hessian = torch.autograd.functional.hessian(lambda v: f(v[None]).log()[0], drift)
    assert torch.allclose(hessian @ direction, -0.150 * direction, atol=1e-3)
    assert ts.hessian_direction(lambda y: f(y).numpy(), drift) @ direction > 0.9999
    assert ts.regression_direction(f, dtype=F64) @ guess("asian-0.1-45") > 0.999


def test_the_drift_is_found_from_zero_without_gradients_and_on_cliffs():
    in_numpy = ts.optimal_drift(lambda y: (y[:, 0].numpy() - 5).clip(0), 3)
    assert in_numpy.tolist() == pytest.approx([(5 + 29**0.5) / 2, 0, 0], abs=0.01)
    assert ts.optimal_drift(lambda y: y.sum(1) > 6, 4).tolist() == pytest.approx([1.5] * 4, abs=0.1)
    with pytest.raises(ValueError, match="positive"):
        ts.optimal_drift(lambda y: -smooth(y), 3)
