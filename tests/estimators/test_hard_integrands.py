"""Functions of the kinds that break integrators."""

import warnings

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchstrat as ts
from helpers import SMOOTH, assert_close, coverage, run, same_state, smooth
from torchstrat import finance as fi


def finite(sampler):
    return all(x.isfinite().all() for x in sampler.state_dict().values())


def test_constants_are_exact(make):
    sampler = make(dtype=torch.float64)
    estimate = run(sampler, lambda y: torch.full_like(y[:, 0], 0.1))
    assert estimate.value == 0.1 and estimate.stderr == 0 and finite(sampler)


@pytest.mark.parametrize(
    "f", [lambda y: 0 * y[:, 0], fi.Payoff(fi.Asian(1e6, 1, 5), fi.BlackScholes(100, 0.2))]
)
def test_all_zeros_warn(make, f):
    sampler = make()
    with pytest.warns(ts.AccuracyWarning, match="rare event"):
        assert run(sampler, f).value == 0
    assert finite(sampler)


def test_integrate_on_constants():
    assert ts.integrate(lambda y: torch.full((len(y),), 2.5), 3, atol=1e-9).value == 2.5
    with pytest.warns(ts.AccuracyWarning, match="rare event"):
        assert not ts.integrate(lambda y: 0 * y[:, 0], 3, atol=1e-3).converged


@pytest.mark.filterwarnings("ignore::torchstrat.AccuracyWarning")
def test_a_three_sigma_event_with_small_steps():
    samplers = (ts.AdaptiveStratified(2, draws=1000, seed=seed) for seed in range(200))
    estimates = [run(sampler, lambda y: y[:, 0] > 3, 12) for sampler in samplers]
    values = torch.stack([estimate.value for estimate in estimates])
    assert abs(values.mean() - norm.sf(3)) < 4 * values.std() / 200**0.5 < 0.05 * norm.sf(3)
    assert coverage(estimates, norm.sf(3)) >= 0.89  # 4 standard errors under 95%


def test_a_six_sigma_event_is_found_or_flagged(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = run(make(), lambda y: y[:, 0] > 6)
    if not any("rare event" in str(warning.message) for warning in caught):
        assert_close(estimate, norm.sf(6), 1e-10)


def test_integrate_finds_a_six_sigma_event():
    assert_close(ts.integrate(lambda y: y[:, 0] > 6, 5, rtol=0.01, seed=0), norm.sf(6), 1e-11)


def failing_on_call(error, call):
    calls = iter(range(1, 10**6))

    def f(y):
        if next(calls) >= call:
            raise error
        return smooth(y)

    return f


@pytest.mark.parametrize("steps", [0, 2])
def test_a_failed_step_leaves_no_trace(make, steps):
    sampler = make(batch_size=500)
    for _ in range(steps):
        sampler.step(smooth)
    before = sampler.state_dict()
    for f, error, message in (
        (lambda y: y[:, 0].log(), ValueError, r"on [\d,]+ of [\d,]+ rows, .* point \[-"),
        (lambda y: smooth(y) / (y[:, 0] < 1), ValueError, "non-finite"),
        (failing_on_call(OSError("disk"), 3), OSError, "disk"),
        (failing_on_call(KeyboardInterrupt(), 3), KeyboardInterrupt, None),
    ):
        with pytest.raises(error, match=message):
            sampler.step(f)
        assert same_state(before, sampler.state_dict())
    assert run(sampler, smooth).value == run(make(batch_size=500), smooth, steps + 8).value


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["auto", "stratified"])
def test_integrate_keeps_the_estimate_so_far(error, method):
    armed = []
    with pytest.raises(error) as caught:
        ts.integrate(
            lambda y: failing_on_call(error(), 1)(y) if armed else smooth(y),
            5,
            method=method,
            callbacks=[armed.append],
            seed=0,
        )
    assert not caught.value.estimate.converged
    assert_close(caught.value.estimate, SMOOTH, 0.01)


def test_a_large_offset_in_float32(make):
    assert_close(run(make(), lambda y: 1e6 + y[:, 0]), 1e6, 0.2)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_f_does_not_matter(make, scale):
    plain, scaled = make(), make()
    reference = run(plain, smooth)
    estimate = run(scaled, lambda y: scale * smooth(y))
    assert_close(estimate, scale * SMOOTH, 2 * scale * reference.stderr)
    if plain.directions is not None:
        assert (plain.directions[:, 0] @ scaled.directions[:, 0]).abs() > 0.999


def test_outputs_of_very_different_size(make):
    sampler = make()
    with pytest.warns(ts.AccuracyWarning, match=r"outputs \[1\]"):
        estimate = run(sampler, lambda y: smooth(y)[:, None] * torch.tensor([1e-12, 0, 1e12]), 15)
    alone = run(make(), smooth, 15)
    sizes = torch.tensor([1e-12, 1e12])
    assert_close(estimate[::2], sizes * SMOOTH, 3 * alone.stderr * sizes)
    assert (estimate.value[1], estimate.stderr[1], estimate.converged) == (0, torch.inf, False)


def test_thousands_of_outputs_take_linear_memory(make):
    sampler, shifts = make(draws=256), torch.linspace(1, 2, 3000)
    assert run(sampler, lambda y: smooth(y)[:, None] + shifts, 2).value.shape == (3000,)
    assert sum(x.numel() for x in sampler.state_dict().values()) < 50 * 3000


def in_place(y):
    value = smooth(y)
    y.zero_()
    return value


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda y: smooth(y)[:, None], [SMOOTH]),
        (lambda y: y[:, 0] > 0.5, norm.sf(0.5)),
        (lambda y: (y[:, :2] > 0.5).sum(1), 2 * norm.sf(0.5)),
        (lambda y: np.cos(np.asarray(y)[:, 0])[::-1][::-1], np.exp(-0.5)),
        (lambda y: smooth(y.detach()), SMOOTH),
        (lambda y: y.mul_(0.5)[:, 0].exp(), np.exp(0.125)),
        (in_place, SMOOTH),
    ],
    ids=["column", "bool", "int", "numpy", "detached", "scales in place", "zeroes in place"],
)
def test_any_kind_of_function_works(make, f, truth):
    assert_close(run(make(drift=[0.1] * 5), f), truth, 0.015)


@pytest.mark.parametrize(
    ("f", "shape"),
    [(lambda y: y.sum(), r"\(\)"), (lambda y: 1.0, r"\(\)"), (lambda y: y[0], r"\(5,\)")],
)
def test_a_wrong_shape_shows_both_shapes(make, f, shape):
    with pytest.raises(ValueError, match=rf"shape \(\d+, 5\) .* got shape {shape}"):
        make().step(f)


@pytest.mark.parametrize("kind", [ts.LatinHypercube, ts.AdaptiveSobol])
@pytest.mark.recorded
def test_replicates_that_tie_still_give_an_error_bar(kind):
    level = norm.isf(0.2501)  # of 256 cells, the one that it cuts is almost never hit
    estimate = (
        kind(2, draws=2048, replicates=8, seed=0).eval().step(lambda y: y[:, 0] > level).estimate
    )
    assert estimate.value == 0.25
    assert_close(estimate, 0.2501, 1e-3)


def test_a_heavy_tail_warns():
    with pytest.warns(ts.AccuracyWarning, match="heavy tail"):
        run(ts.MonteCarlo(1, seed=0), lambda y: (3 * y[:, 0]).exp())
