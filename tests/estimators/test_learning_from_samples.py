import pytest
import torch

import torchstrat as ts
from helpers import ESTIMATORS, SMOOTH, four_sigmas, run, same_state, smooth


def follow(sampler, f, steps):
    for _ in range(steps):
        sampler.learn(f(sampler.sample()[0]))


@pytest.mark.parametrize("kind", [ts.AdaptiveStratified, ts.AdaptiveSobol])
@pytest.mark.parametrize("shape", [torch.relu, torch.square])
def test_the_direction_follows_a_function_that_has_moved(kind, shape):
    old, new = torch.eye(12)[:2].cumsum(0).flip(0).roll(3, 1) @ torch.eye(12)
    old, new = old / old.norm(), (new + 0.5 * torch.eye(12)[9]) / 1.25**0.5
    sampler = kind(12, draws=2048, seed=0)
    run(sampler, lambda y: shape(y @ old), 20)
    assert (sampler.directions[:, 0] @ new).abs() < 0.7
    follow(sampler, lambda y: shape(y @ new), 40)
    assert (sampler.directions[:, 0] @ new).abs() > 0.99


def test_two_directions_follow_too():
    """The second direction starts near a saddle, and may stay there for a long time."""
    sampler = ts.AdaptiveStratified(6, directions=2, strata=8, draws=4096, seed=0)
    for _ in range(10):
        follow(sampler, lambda y: (y[:, 0] + y[:, 1] * y[:, 0].sign()).exp().clamp(max=5), 80)
        if (overlap := torch.linalg.svdvals(sampler.directions[:2]).min()) > 0.95:
            break
    assert overlap > 0.95


def test_samples_stay_unbiased_and_resume_exactly(make):
    sampler, sums = make(dtype=torch.float64), []
    for _ in range(30):
        points, weights = sampler.sample()
        sums.append(weights @ smooth(points))
        sampler.learn(smooth(points))
    sums = torch.stack(sums)
    assert abs(sums.mean() - SMOOTH) < four_sigmas(29) * sums.std() / 30**0.5 < 0.02
    resumed = make(dtype=torch.float64, seed=9)
    resumed.load_state_dict(sampler.state_dict())
    for each in (sampler, resumed):
        follow(each, smooth, 2)
    assert same_state(sampler.state_dict(), resumed.state_dict())


def test_bad_values_change_nothing(make):
    sampler = make()
    with pytest.raises(RuntimeError, match=r"sample\(\)"):
        sampler.learn(torch.zeros(2048))
    values = smooth(sampler.sample()[0])
    before = sampler.state_dict()
    for bad, message in ((values.sum(), "one row for each point"), (values / 0, "finite")):
        with pytest.raises(ValueError, match=message):
            sampler.learn(bad)
    sampler.eval().learn(values)
    assert same_state(before, sampler.state_dict())


class Points(torch.utils.data.IterableDataset):
    def __init__(self, sampler):
        self.sampler = sampler

    def __iter__(self):
        yield self.sampler.sample()[0][0, 0].item()


@pytest.mark.parametrize("name", ["plain", "adaptive", "sobol"])
@pytest.mark.parametrize(("seed", "distinct"), [(None, 4), (0, 1)])
def test_workers_draw_other_points_in_each_epoch_unless_they_are_seeded(name, seed, distinct):
    points = Points(ESTIMATORS[name](seed=seed, dtype=torch.float64))
    loader = torch.utils.data.DataLoader(points, batch_size=None, num_workers=2)
    assert len({x for _ in range(2) for x in loader}) == distinct
