import pytest
import torch
from scipy.stats import norm

from helpers import assert_close
from torchstrat.estimators.sorted_paths import SortedPaths
from torchstrat.sampling.sorting import Chain


def all_tied(empty):
    while True:
        yield empty.new_zeros(len(empty))


def estimate(f, seed):
    sampler = SortedPaths(Chain(3, 1, all_tied), 16, seed=seed, dtype=torch.float64)
    return sampler.advance(f, 2**14).estimate


@pytest.mark.parametrize("seed", range(3))
def test_paths_that_tie_do_as_well_as_plain_draws(seed):
    assert_close(estimate(lambda y: y[:, 1] * y[:, 2], seed), 0, 2 / 2**7)


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_that_all_replicates_miss_alike(seed):
    chance = 300.02 / 1024
    found = estimate(lambda y: (y[:, 0] < norm.ppf(chance)) + 1e-7 * y[:, 1], seed)
    assert_close(found, chance, 1e-4)
