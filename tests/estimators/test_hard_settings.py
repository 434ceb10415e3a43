"""Settings at and past the limits."""

import contextlib
import gc
import weakref

import pytest
import torch

import torchstrat as ts
from helpers import SMOOTH, assert_close, python, run, smooth
from torchstrat import finance as fi
from torchstrat.sampling.sobol import MAX_LENGTH


@pytest.mark.parametrize(
    "options", [{"strata": 1}, {"directions": 5}, {"directions": 5, "strata": 1}]
)
def test_degenerate_stratifications(options):
    assert_close(run(ts.AdaptiveStratified(5, seed=0, **options), smooth), SMOOTH, 0.005)


def test_one_dimension(make):
    assert_close(run(make(1), lambda y: y[:, 0] ** 2), 1.0, 0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.AdaptiveStratified(5, strata=100, draws=150), "at least 2 draws.*more draws"),
        (
            lambda: ts.AdaptiveStratified(16, directions=8, strata=100),
            r"100\^8 cells.*fewer strata",
        ),
        (lambda: ts.AdaptiveStratified(5, strata=10**12), "fewer strata"),
        (lambda: ts.AdaptiveSobol(30_000), "21,201.*LatinHypercube"),
        (lambda: ts.integrate(smooth, 30_000, method="sobol"), "21,201"),
        (lambda: ts.MonteCarlo(10**6, draws=10**6), "fewer draws"),
        (lambda: ts.AdaptiveStratified(3, directions=4), "directions must be at most 3"),
        (lambda: ts.AdaptiveStratified(3, strata=[1.0, 0.0]), "strata .* increasing"),
        (lambda: ts.AdaptiveStratified(3, strata=[50.0]), "strata .* probability 0"),
        (lambda: ts.AdaptiveStratified(3, step_size=float("nan")), "step_size"),
        (lambda: ts.Stratified(2, directions=[[1, 2], [1, 2]]), "directions .* independent"),
        (lambda: ts.LatinHypercube(3, rotation=[1, 2]), r"rotation must have shape \(3,\)"),
        (lambda: ts.MonteCarlo(3, drift=[0, 0, 1], passive=1), "drift .*passive"),
        (lambda: ts.MonteCarlo(3, passive=3), "passive"),
        (lambda: ts.MonteCarlo(0), "dim"),
    ],
)
def test_limits_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_auto_goes_past_the_sobol_table():
    estimate = ts.integrate(smooth, 22_000, max_evaluations=512, seed=0)
    assert estimate.method == "latin"
    assert_close(estimate, SMOOTH, 0.05)


def test_the_outermost_strata_are_finite_in_float32():
    sampler = ts.Stratified(2, directions=[1, 0], strata=1000, draws=10**6, seed=0)
    run(sampler, lambda y: (y[:, 0].abs() > 3.2) * y[:, 1], 2)
    points, _ = sampler.sample()
    assert points.isfinite().all() and points[:, 0].max() > 5 and points[:, 0].min() < -5


def test_the_end_of_the_sobol_sequence():
    sampler = ts.AdaptiveSobol(40, draws=2**14, seed=0).eval()
    sampler.step(smooth)
    sampler.pool.length = MAX_LENGTH - 1024
    assert_close(sampler.step(lambda y: smooth(y) + 0 * y.sum(1)), SMOOTH, 0.002)
    with pytest.raises(RuntimeError, match="ends at"):
        sampler.step(smooth)


def test_an_unreachable_tolerance_suggests_float64():
    with pytest.raises(ValueError, match="float64"):
        ts.integrate(smooth, 5, atol=1e-9, dtype=torch.float32)
    with pytest.raises(ValueError, match="float64"):
        fi.price(fi.European(100, 1), fi.BlackScholes(100, 0.2), atol=1e-7, dtype=torch.float32)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_a_budget_too_small_for_the_tolerance_warns(method):
    goal = {"atol": 1e-9, "max_evaluations": 5000}
    with pytest.warns(ts.AccuracyWarning, match="budget"):
        estimate = ts.integrate(smooth, 5, method=method, dtype=torch.float64, seed=0, **goal)
    assert not estimate.converged and estimate.evaluations <= 5000
    assert_close(estimate, SMOOTH, 0.02)


def test_batches_hold_when_one_stratum_takes_nearly_all_draws():
    sampler, rows = (
        ts.AdaptiveStratified(2, directions=[1, 0], draws=10**6, batch_size=4096, seed=0),
        [],
    )
    run(sampler, lambda y: rows.append(len(y)) or (y[:, 0] - 2).relu() ** 4 * y[:, 1] ** 2, 2)
    assert max(rows) == 4096 and sampler.counts.max() > 500_000


@pytest.mark.parametrize("default", [torch.float32, torch.float64])
@pytest.mark.parametrize("asked", [None, torch.float32, torch.float64])
def test_the_requested_dtype_reaches_f(make, default, asked):
    seen = set()
    torch.set_default_dtype(default)
    try:
        estimate = run(make(dtype=asked), lambda y: seen.add(y.dtype) or smooth(y), 2)
    finally:
        torch.set_default_dtype(torch.float32)
    assert seen == {asked or default} == {estimate.value.dtype}
    assert_close(estimate, SMOOTH, 0.02)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_change_nothing(make, mode):
    with mode():
        sampler = make()
        inside = run(sampler, smooth, 2)
    assert inside.value == run(make(), smooth, 2).value
    scale = torch.ones((), requires_grad=True)
    sampler.step(lambda y: smooth(scale * y)).value.backward()
    assert scale.grad > 0


def test_prices_and_greeks_in_any_grad_mode():
    results = []
    for mode in (contextlib.nullcontext, torch.no_grad, torch.inference_mode):
        with mode():
            contract = fi.Asian(100, 1, 4), fi.BlackScholes(100, 0.2)
            options = {"max_evaluations": 8192, "seed": 0}
            results.append(
                (
                    float(fi.price(*contract, **options).value),
                    float(fi.greeks(*contract, **options)["gamma"].value),
                )
            )
    assert len(set(results)) == 1


SILENT_RUN = """
import logging, os, random, sys, warnings
import numpy as np, torch

def world():
    return (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(),
            torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            list(logging.root.handlers), logging.root.level, os.listdir())

before = world()
import torchstrat as ts
assert not {"scipy", "matplotlib", "tensorboard"} & set(sys.modules)
ts.integrate(lambda y: y.sum(1) > 1, 3, seed=0)
ts.LatinHypercube(3, seed=0).step(lambda y: y.sum(1))
terms = ts.finance.Asian(1, 1, 3), ts.finance.BlackScholes(1, 0.2)
ts.finance.greeks(*terms, max_evaluations=4096, seed=0)
assert world() == before and "torch._dynamo" not in sys.modules
"""


def test_no_global_side_effects(tmp_path):
    result = python("-c", SILENT_RUN, cwd=tmp_path)
    assert result.stdout == result.stderr == ""


def test_no_graph_outlives_its_step(make):
    sampler, scale, graphs = make(draws=256), torch.ones((), requires_grad=True), []

    def f(y):
        graphs.append(weakref.ref(y))  # the product saves y for as long as its graph lives
        return smooth(scale * y)

    sizes = []
    for _ in range(2):
        run(sampler, f, 500 if isinstance(sampler, ts.MonteCarlo) else 20)
        sizes.append(
            sum(x.numel() for x in sampler.state_dict().values() if x.dtype != torch.uint8)
        )
    gc.collect()
    assert not any(graph() is not None for graph in graphs) and sizes[0] == sizes[1]


def test_absurd_sizes_are_refused_before_any_allocation():
    with pytest.raises(ValueError, match="dim must"):
        ts.integrate(smooth, 10**9, log=True)
    with pytest.raises(ValueError, match="dim must"):
        ts.quantile(smooth, 10**9, level=0.9)
    with pytest.raises(ValueError, match="steps must"):
        ts.finance.RoughBergomi(100, 0.04, 0.1, 1.0, -0.7, steps=10**6)
