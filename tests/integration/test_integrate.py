import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, norm

import torchstrat as ts
from helpers import SMOOTH, assert_close, coverage, run, smooth
from studies.cases import integrands
from studies.cases.listed import CASES, payoff

F64 = torch.float64
METHODS = ["auto", "sobol", "stratified", "latin", "plain"]
SUITE = integrands.general_suite()


@pytest.mark.parametrize("method", METHODS)
def test_reaches_a_tolerance(method):
    steps = []
    estimate = ts.integrate(smooth, 5, method=method, rtol=5e-3, seed=0, callbacks=[steps.append])
    low, high = estimate.interval()
    assert estimate.converged and (high - low) / 2 <= 5e-3 * estimate.value
    assert estimate.method == ("sobol" if method == "auto" else method)
    assert_close(estimate, SMOOTH, 4e-3)
    assert [step.index for step in steps] == list(range(len(steps)))
    assert steps[-1].estimate.value == estimate.value


@given(
    st.sampled_from(METHODS),
    st.integers(256, 60_000),
    st.sampled_from([smooth, lambda y: y[:, 0] > 3]),
)
def test_a_budget_is_spent_and_never_exceeded(method, budget, f):
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.AccuracyWarning)
        estimate = ts.integrate(
            lambda y: rows.append(len(y)) or f(y), 5, method=method, max_evaluations=budget, seed=0
        )
    assert 0.7 * budget <= estimate.evaluations == sum(rows) <= budget


@pytest.mark.parametrize(("rate", "most_stderr"), [(1e5, 1e-5), (1e3, 0.01)])
def test_a_time_budget_ends_the_run(monkeypatch, rate, most_stderr):
    rows = []
    monkeypatch.setattr(
        "torchstrat.integration.goal.time",
        type("Clock", (), {"perf_counter": lambda: sum(rows) / rate}),
    )
    estimate = ts.integrate(lambda y: rows.append(len(y)) or smooth(y), 5, max_seconds=3, seed=0)
    assert 2 * rate <= estimate.evaluations <= 3 * rate
    assert_close(estimate, SMOOTH, most_stderr)


def test_stopping_at_a_tolerance_keeps_coverage():
    f, dim, value = integrands.first_coordinate(2, 1.0)
    assert (
        coverage([ts.integrate(f, dim, atol=3e-4, seed=seed) for seed in range(60)], value) > 0.83
    )


@pytest.mark.parametrize("name", SUITE)
def test_is_right_beyond_finance(name):
    f, dim, value = SUITE[name]
    estimate = ts.integrate(f, dim, max_evaluations=2**16, dtype=F64, seed=0)
    assert_close(estimate, value, 0.03 * abs(value))


@pytest.mark.parametrize(
    ("name", "gain"), [("asian-1-65", 10), ("barrier-60", 3), ("basket-0.9", 10)]
)
@pytest.mark.parametrize("differentiable", [True, False])
def test_learning_beats_plain_sobol_points(name, gain, differentiable):
    f = payoff(name)
    plain = run(ts.AdaptiveSobol(f.dim, dtype=F64, seed=0).eval(), f, 16)
    g = f if differentiable else lambda y: f(y).numpy()
    learned = ts.integrate(g, f.dim, max_evaluations=2**18, dtype=F64, seed=0)
    assert_close(learned, CASES[name]["reference"]["price"], plain.stderr / gain)


def test_a_rotation_is_dropped_where_it_would_hurt():
    sampler = ts.AdaptiveSobol(6, dtype=F64, seed=0)
    sampler.step(integrands.genz("gaussian", 6).f)
    assert sampler.directions is None and sampler.drift is None


def test_the_normal_of_a_curved_jump_leads():
    normal = torch.arange(1.0, 9.0) / 204**0.5
    sampler = ts.AdaptiveSobol(8, draws=2**15, seed=0)
    sampler.step(lambda y: y @ normal + 0.02 * y[:, 0] ** 2 > 0.3)
    assert (sampler.directions[:, 0] @ normal).abs() > 0.99


@pytest.mark.parametrize(
    ("f", "dim", "value", "precision"),
    [
        (*integrands.half_space(20, 6.0), 0.01),
        (lambda y: y[:, 1].abs() > 5.5, 6, 2 * norm.sf(5.5), 0.01),
        (lambda y: y.square().sum(1) > 45, 4, chi2.sf(45, 4), 0.03),
        (lambda y: y[:, :3].amax(1) > 5, 10, 1 - norm.cdf(5) ** 3, 0.05),
        (lambda y: (6 * y[:, 0] - 18).exp(), 3, 1.0, 0.01),
        (lambda y: 1 + 1e9 * (y[:, 0] > 6), 3, 1 + 1e9 * norm.sf(6), 0.01),
    ],
    ids=["oblique", "two-sided", "sphere", "union", "smooth", "on a plateau"],
)
def test_finds_rare_events(f, dim, value, precision):
    assert_close(ts.integrate(f, dim, dtype=F64, seed=0), value, precision * value)


def test_the_progress_bar_shows_when_asked(capsys):
    ts.integrate(smooth, 5, max_evaluations=10_000)
    assert capsys.readouterr().err == ""
    ts.integrate(smooth, 5, max_evaluations=10_000, progress=True)
    assert "±" in capsys.readouterr().err


@pytest.mark.parametrize(
    "bad",
    [
        {"atol": 0},
        {"rtol": float("nan")},
        {"max_seconds": -1},
        {"max_evaluations": 2.5},
        {"method": "best"},
        {"callbacks": [3]},
        {"dim": None},
        {"seed": -1},
        {"dtype": torch.int32},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        ts.integrate(smooth, **{"dim": 5} | bad)


def test_time_that_runs_out_during_a_pilot_still_gives_an_estimate(monkeypatch):
    rows, steps = [], []

    def clock():  # it jumps once the second pilot starts
        return sum(rows) / 1e7 + 100 * (
            len(steps) > 1 and sum(rows) > steps[1].estimate.evaluations
        )

    monkeypatch.setattr(
        "torchstrat.integration.goal.time", type("Clock", (), {"perf_counter": clock})
    )
    estimate = ts.integrate(
        lambda y: rows.append(len(y)) or smooth(y),
        5,
        max_seconds=1,
        callbacks=[steps.append],
        seed=0,
    )
    assert len(steps) == 3 and estimate.evaluations == sum(rows)
    assert_close(estimate, SMOOTH, 1e-3)
