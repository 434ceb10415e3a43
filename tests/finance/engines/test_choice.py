"""Engines go by what a class states, and never bypass what a subclass overrides."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close, black_scholes
from torchstrat import finance as fi
from torchstrat.finance.engines.choice import ENGINES
from torchstrat.finance.numerics.root_finding import Series, root
from torchstrat.finance.plan import plan_of
from torchstrat.finance.running.book import Book
from torchstrat.finance.running.preparation import prepared
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.normals import Stream

SMALL = {"max_evaluations": 2**13, "seed": 0}
BS, HESTON = (100, 0.2, 0.05), (100, 0.04, 2, 0.05, 0.3, -0.6, 0.05, 0, 4)


def labelled(kind):
    class Labelled(kind):
        def __init__(self, *terms):
            super().__init__(*terms)
            self.label = "desk 7"

    return Labelled


def doubled(kind):
    class Doubled(kind):
        def forward(self, *inputs):
            return 2 * super().forward(*inputs)

    return Doubled


@pytest.mark.parametrize(
    ("option", "terms", "model", "numbers"),
    [
        (fi.Asian, (100, 1, 4), fi.BlackScholes, BS),
        (fi.European, (100, 1), fi.BlackScholes, BS),
        (fi.European, (100, 1), fi.Heston, HESTON),
        (fi.Lookback, (100, 1, 4), fi.BlackScholes, BS),
    ],
)
def test_a_label_changes_nothing_and_an_override_is_obeyed(option, terms, model, numbers):
    parent = fi.price(option(*terms), model(*numbers), **SMALL)
    child = fi.price(labelled(option)(*terms), labelled(model)(*numbers), **SMALL)
    assert (child.value, child.stderr) == (parent.value, parent.stderr)
    for overridden in (
        (doubled(option)(*terms), model(*numbers)),
        (option(200, *terms[1:]), doubled(model)(*numbers)),
    ):
        assert_close(
            fi.price(*overridden, **SMALL),
            2 * parent.value,
            0.01 * parent.value,
            slack=8 * parent.stderr,
        )


def test_an_overriding_model_gets_its_own_greeks():
    greeks = fi.greeks(
        fi.European(200, 1), doubled(fi.BlackScholes)(*BS), max_evaluations=2**15, seed=0
    )
    assert_close(greeks["price"], 2 * black_scholes(), 1e-3)
    assert_close(greeks["gamma"], 2 * 0.01876202, 1e-3)


def test_an_own_options_attributes_may_have_any_names():
    class Note(fi.Option):
        sorting_key = track = strike = put = "not what the engines mean"

        def forward(self, prices):
            return prices[:, -1, 0]

    assert_close(
        fi.price(Note(1, 3), fi.BlackScholes(*BS), max_evaluations=2**14, seed=0), 100, 0.01
    )


@pytest.mark.parametrize("key", ["good", "poor"])
def test_sorted_paths_are_used_only_where_they_win(key):
    class Locked(fi.Option):
        def forward(self, prices):
            return ((prices[:, 1:, 0] / prices[:, :-1, 0] - 1).clamp(-0.02, 0.02).sum(1)).relu()

    class Tracked(Locked):
        def sorting_key(self, state, before, prices, date):
            return state + (prices / before - 1).clamp(-0.02, 0.02)[:, 0] * (key == "good")

    terms, options = (2, torch.linspace(0, 2, 25)), {"max_evaluations": 2**16, "seed": 0}
    bare, tracked = (
        fi.price(x(*terms), fi.BlackScholes(*BS), **options) for x in (Locked, Tracked)
    )
    assert_close(
        tracked, bare.value, bare.stderr * (0.25 if key == "good" else 2), slack=4 * bare.stderr
    )
    assert tracked.evaluations <= 2**16 and (key == "poor" or tracked.method == "sorted paths")


@pytest.mark.parametrize("goal", [{"atol": 2e-3}, {"max_seconds": 1.0}])
def test_sorted_paths_meet_a_goal_and_give_gradients(goal, monkeypatch):
    rows, evaluate = [], Integrand.evaluate
    monkeypatch.setattr(
        Integrand, "evaluate", lambda f, x, *a: rows.append(len(x)) or evaluate(f, x, *a)
    )
    clock = type("Clock", (), {"perf_counter": lambda: sum(rows) / 1e5})
    monkeypatch.setattr("torchstrat.integration.goal.time", clock)
    vol = torch.tensor(0.25, requires_grad=True)
    option, model = fi.Cliquet(1, 6, -0.03, 0.03), fi.BlackScholes(100, vol, 0.03)
    estimate = fi.price(option, model, seed=0, **goal)
    estimate.value.backward()
    greeks = fi.greeks(option, model, which=["vega"], max_evaluations=2**15, seed=1)
    assert estimate.method == "sorted paths" and estimate.converged
    assert_close(estimate, greeks["price"].value, 2e-3, slack=4 * greeks["price"].stderr)
    assert float(vol.grad) == pytest.approx(float(greeks["vega"]), abs=0.15)


@given(st.integers(0, 2**32), st.floats(0.01, 0.6))
def test_the_series_finds_the_root_whenever_it_says_so(seed, spread):
    logs = spread * Stream(seed, ()).normals(6, 200, dtype=torch.float64)
    amounts, slopes = torch.ones(6).double(), torch.linspace(0.1, 0.4, 6).double()[:, None]
    levels, start = torch.tensor([[6.0], [7.0]]).double(), torch.tensor([[0.0], [0.6]]).double()
    x, accurate = Series(amounts, slopes, levels, start)(logs.exp())
    exact = root(amounts, logs, slopes, levels, x, mixed=False)
    assert accurate or spread > 0.02
    assert not accurate or (x - exact).square().mean() < 1e-10


LIKE = torch.empty(0, dtype=torch.float64)


def test_each_engine_before_the_chosen_one_gives_its_reason():
    plan = plan_of(fi.Asian(100, 1, 4), fi.Heston(*HESTON), LIKE)
    names = [kind.__name__ for kind in ENGINES]
    assert list(plan.declined) == names[: names.index(type(plan.engine).__name__)] != []
    assert all(isinstance(x, str) and x for x in plan.declined.values())


def test_a_refusal_far_out_is_the_reason_and_a_fault_of_the_library_is_raised(monkeypatch):
    def picky(time, prices):
        if prices.max() > 500:
            raise LookupError("no vol is quoted so far out")
        return 0.2 + 0 * prices

    plan = plan_of(fi.European(100, 1), fi.LocalVol(100, picky), LIKE)
    assert not plan.engine.exact and "quoted so far out" in plan.declined["BarrierEquation"]
    monkeypatch.setattr("torchstrat.finance.pde.kolmogorov._WIDTH", None)
    with pytest.raises(TypeError):
        plan_of(fi.European(100, 1), fi.LocalVol(100, lambda time, prices: 0.2), LIKE)


def test_a_later_stage_leaves_the_plan_before_it_alone():
    book = Book(fi.Asian(100, 1, 4), fi.Heston(*HESTON[:-1]), SMALL)
    (before,), ((after,), _) = book.groups[0].plans, prepared(book.groups[0], book.settings, False)
    assert after.control and after.at(1).simulation.control
    assert not (before.control or before.at(1).simulation.control)
    with pytest.raises(AttributeError):
        before.control = after.control
