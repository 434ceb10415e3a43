"""Quantiles and expected shortfalls."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, pareto

import torchstrat as ts
from helpers import assert_close
from studies.cases.random_losses import LOSSES, loss
from torchstrat.integration.histogram import Histogram

OPTIONS = {"max_evaluations": 2**16, "seed": 0, "dtype": torch.float64}


def first(y):
    return y[:, 0]


@pytest.mark.parametrize("kind", LOSSES)
def test_a_far_tail_has_far_less_error_than_plain_draws(kind):
    f = loss(np.random.default_rng(1), kind)
    for estimator, truth in zip(
        (ts.quantile, ts.expected_shortfall), f.exact(0.9999, 2**14), strict=True
    ):
        found = estimator(f, len(f.axes), level=0.9999, **OPTIONS)
        assert_close(found, truth, 5e-3 * abs(truth))


def test_several_levels_and_outputs_in_both_tails():
    levels, rows = [1e-7, 0.5, 1 - 1e-7], []
    found = ts.quantile(
        lambda y: rows.append(len(y)) or y * y.new_tensor([1, 2]),
        2,
        level=levels,
        **OPTIONS | {"max_evaluations": 2**18},
    )
    assert_close(found, norm.ppf(levels)[:, None] * [1, 2], 0.02)
    assert sum(rows) <= 2**18 and found.evaluations == pytest.approx(sum(rows), rel=1e-3)
    assert_close(found.map(lambda x: x[2] - x[0]), 2 * norm.isf(1e-7) * np.array([1, 2]), 0.02)


@pytest.mark.parametrize("method", ["plain", "latin", "stratified"])
def test_other_methods(method):
    found = ts.expected_shortfall(first, 2, level=0.95, method=method, **OPTIONS)
    assert_close(found, norm.pdf(norm.ppf(0.95)) / 0.05, 0.02)


def test_atoms():
    steps = ts.quantile(lambda y: y[:, 0].floor(), 2, level=[0.3, 0.99, 0.9999], **OPTIONS)
    assert_close(steps, [-1, 2, 3], 1e-9)
    between = ts.quantile(lambda y: y[:, 0] > 0, 2, level=0.5, **OPTIONS)
    assert between.stderr > 0.1  # either atom may come out
    rare = ts.expected_shortfall(lambda y: y[:, 0] > 5, 2, level=0.999, **OPTIONS)
    assert_close(rare, 1000 * norm.sf(5), 1e-5)
    assert_close(
        ts.expected_shortfall(lambda y: y[:, 0].clamp(max=2), 2, level=0.999, **OPTIONS), 2, 1e-9
    )


def test_a_tolerance_and_callbacks():
    steps, options = [], OPTIONS | {"max_evaluations": None}
    found = ts.quantile(
        lambda y: y.sum(1).exp(), 4, level=0.999, rtol=2e-3, callbacks=[steps.append], **options
    )
    assert_close(found, np.exp(2 * norm.ppf(0.999)), 0.5)
    assert found.converged and steps[-1].estimate.value == found.value


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 999), st.floats(0.01, 0.9), st.booleans())
def test_the_histogram_gives_a_samples_own_quantile_and_shortfall(seed, chance, atoms):
    values = torch.randn(500, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    values, count = values.round() if atoms else values, int(500 * chance) + 0.5
    numbers = (values.new_tensor([x]) for x in (count / 500, 0.3, 0.01))
    histogram = Histogram(*numbers, values)
    sums = histogram.sums(values, values.new_full((500,), 1 / 500))
    mean, exact = (
        ts.Estimate(sums, 0 * sums, 500),
        values[:, 0].sort(descending=True)[0][int(count)],
    )
    assert_close(histogram.quantiles(mean), exact, 0.01, 1e-9)
    assert_close(
        histogram.shortfalls(mean), exact + (values - exact).relu().sum() / count, 0.01, 1e-9
    )


def test_a_budget_too_small_for_the_level_gives_a_warning():
    with pytest.warns(ts.AccuracyWarning, match="do not reach"):
        ts.quantile(first, 2, level=1 - 1e-12, **OPTIONS | {"max_evaluations": 1024})


@pytest.mark.parametrize("level", [0, 1, 99, float("nan"), [], [[0.5]], [0.5, -1]])
def test_a_bad_level_is_named(level):
    with pytest.raises(ValueError, match="level must"):
        ts.quantile(first, 2, level=level)


@pytest.mark.parametrize("edge", [0, 4])
def test_a_nan_is_an_error_even_far_out(edge):
    with pytest.raises(ValueError, match="non-finite"):
        ts.quantile(lambda y: y[:, 0] + 0 * (edge - y[:, 0]).sqrt(), 2, level=0.9999, **OPTIONS)


@pytest.mark.parametrize("seed", range(4))
def test_a_power_law_whose_widest_draws_dwarf_the_quantile(seed):
    f = ts.with_inputs(lambda x: x[:, 0], pareto(1.5))
    options = {"level": 0.999, "max_evaluations": 2**14, "seed": seed}
    assert_close(ts.quantile(f, **options), 100, 1)
    assert_close(ts.expected_shortfall(f, **options), 300, 1)


def test_bins_that_are_far_too_wide_show_in_the_error_bar():
    values = torch.tensor(pareto(1.5).isf((np.arange(10**5) + 0.5) / 10**5))[:, None]
    histogram = Histogram(*torch.tensor([[1e-3], [100], [1e9]]).double(), values)
    sums = histogram.sums(values, torch.full((10**5,), 1e-5).double())
    assert_close(histogram.quantiles(ts.Estimate(sums, 0 * sums, 10**5)), 100, 500)


@pytest.mark.parametrize("seed", range(4))
def test_a_level_between_two_atoms_is_near_to_both(seed):
    options = OPTIONS | {"max_evaluations": 2**12, "seed": seed, "method": "plain"}
    found = ts.quantile(lambda y: y[:, 0] > 1, 1, level=norm.cdf(1), **options)
    assert_close(found, 1 - found.value, 0.5)
