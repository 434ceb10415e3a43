"""`integrate` with `log=True`."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchstrat as ts
from helpers import assert_close
from studies.cases import random_evidences

OPTIONS = {"log": True, "max_evaluations": 2**15, "seed": 0, "dtype": torch.float64}


def peak(y):
    return -1e4 * (y - 2).square().sum(1)


PEAK = -0.5 * math.log(20001) - 2 / 1.00005  # for each coordinate


@pytest.mark.parametrize("seed", [0, 3])  # with gradients, and in NumPy
@pytest.mark.parametrize("name", ["linear regression", "unknown noise", "several modes"])
def test_an_evidence(name, seed):
    case = random_evidences.EVIDENCES[f"log: {name}"](np.random.default_rng(seed))
    assert_close(case.run(**OPTIONS), case.truth, 2e-3, case.slack)


@pytest.mark.parametrize("seed", [0, 3])
def test_an_evidence_with_walls_and_skews_at_the_default_budget(seed):
    case = random_evidences.skewed_evidence(np.random.default_rng(seed))
    assert_close(case.run(**OPTIONS | {"max_evaluations": None}), case.truth, 2e-3, case.slack)


@pytest.mark.parametrize("method", ["plain", "latin", "stratified"])
def test_every_method_finds_the_peak(method):
    assert_close(ts.integrate(peak, 5, method=method, **OPTIONS), 5 * PEAK, 1e-9)


@pytest.mark.parametrize("gap", np.geomspace(0.2, 0.4, 12).tolist())
def test_a_peak_between_two_others(gap):
    centres, width = torch.tensor([-gap, 0, gap], dtype=torch.float64), 0.03
    masses = -centres.square() / (2 + 2 * width**2) - math.log(1 + width**-2) / 2
    found = ts.integrate(lambda y: (-0.5 * ((y - centres) / width) ** 2).logsumexp(1), 1, **OPTIONS)
    assert_close(found, masses.logsumexp(0), 2e-3)


def test_outputs_of_any_size_and_logs_of_zero():
    def f(y):
        return torch.stack([peak(y), 3 * y[:, 0] + 1e5, (y[:, 1] > 0).double().log() - 3000], 1)

    truths = [3 * PEAK, 1e5 + 4.5, math.log(0.5) - 3000]
    assert_close(ts.integrate(f, 3, **OPTIONS), truths, 0.02)
    rare = ts.integrate(lambda y: (y.sum(1) > 12).double().log() - 5000, 4, **OPTIONS)
    assert_close(rare, stats.norm.logsf(6) - 5000, 0.02)


def test_tails_that_laplaces_approximation_would_miss():
    found = ts.integrate(
        lambda y: -(1e4 * (y - 1).square()).log1p().sum(1),
        2,
        **OPTIONS | {"max_evaluations": 2**17},
    )
    assert_close(found, 2 * math.log(special.voigt_profile(1, 1, 0.01) * math.pi / 100), 3e-3)


def test_float32_allows_for_the_rounding_of_the_logs():
    found = ts.integrate(lambda y: peak(y) - 1e4, 3, **OPTIONS | {"dtype": torch.float32})
    assert_close(found, 3 * PEAK - 1e4, 0.01)


def test_the_tolerance_the_callbacks_and_the_count_are_the_logs():
    rows, steps = [], []

    def f(y):
        rows.append(len(y))
        return (y.sum(1) > 1).double().log() + 300

    options = OPTIONS | {"atol": 2e-3, "max_evaluations": None, "callbacks": [steps.append]}
    found = ts.integrate(f, 3, **options)
    assert_close(found, 300 + stats.norm.logsf(3**-0.5), 1e-3)
    assert found.converged and found.evaluations == sum(rows) < 2**20
    assert steps[-1].value == steps[-1].estimate.value == found.value


def test_nothing_but_zeros_and_bad_values():
    with pytest.warns(ts.AccuracyWarning, match="0 on every draw"):
        assert float(ts.integrate(lambda y: 0 * y[:, 0] - math.inf, 2, **OPTIONS)) == -math.inf
    for f in (lambda y: y[:, 0].log(), lambda y: 0 * y[:, 0] + math.inf):
        with pytest.raises(ValueError, match="non-finite"):
            ts.integrate(f, 2, **OPTIONS)


@pytest.mark.parametrize("seed", range(3))
def test_a_posterior_that_leans_on_a_steep_wall(seed):
    def wall(x):
        return 20 * torch.nn.functional.logsigmoid(300 * (x - 2))

    grid = torch.linspace(1.9, 8, 10**5, dtype=torch.float64)
    mass = torch.trapezoid((wall(grid) - grid**2 / 2).exp(), grid) / math.sqrt(2 * math.pi)
    found = ts.integrate(lambda y: wall(y[:, :2]).sum(1), 4, **OPTIONS | {"seed": seed})
    assert_close(found, 2 * mass.log(), 5e-3)


@pytest.mark.parametrize(
    ("dim", "wide", "narrow", "centre"),
    [(16, 0.25, 0.02, 0), (16, 0.25, 0.02, 0.7), (2, 1, 1e-3, 0.5)],
)
def test_peaks_of_unlike_widths_at_one_place(dim, wide, narrow, centre):
    def f(y):
        squares = (y - centre).square().sum(1)
        first, second = (-squares / (2 * x * x) - dim * math.log(x) for x in (wide, narrow))
        return torch.logaddexp(first, math.log(9) + second)

    first, second = (
        (1 + x * x) ** (-dim / 2) * math.exp(-dim * centre**2 / (2 + 2 * x * x))
        for x in (wide, narrow)
    )
    assert_close(ts.integrate(f, dim, **OPTIONS), math.log(first + 9 * second), 0.01, 1e-13)
