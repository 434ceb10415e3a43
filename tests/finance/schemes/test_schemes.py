"""The schemes of the one time loop, and the tables that some of them read."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from helpers import assert_close, black_scholes
from studies.cases import processes
from studies.oracles.diffusions import Strip, by_differences
from studies.peers.note_baseline import Note
from torchstrat import finance as fi
from torchstrat.finance.plan import plan_of
from torchstrat.finance.schemes.gaussian import running_sums
from torchstrat.finance.schemes.log_euler import LogEuler
from torchstrat.finance.schemes.tabulated import Tabulated

F64 = torch.float64
LIKE, PUT = torch.zeros(0, dtype=F64), fi.European(95, 1, put=True)
POWER_LAW = partial(processes.power_law, 0.25, -0.7, 100)


def refined(vol, level=0, rate=0.03):
    """Return the equation and the grid of a put's paths."""
    plan = plan_of(PUT, fi.LocalVol(100, vol, rate), LIKE).at(level)
    return plan.terms.equation(), plan.simulation.grid(plan.terms)


def normal_rule(count):
    nodes = torch.linspace(-7, 7, count, dtype=F64)
    return nodes, (-nodes.square() / 2).softmax(0)


@torch.no_grad()
def put_by_quadrature(scheme, grid, like=LIKE):
    """Return the mean payoff on the scheme's own paths, by induction on even log-prices."""
    prepared, (nodes, weights) = scheme.prepare(grid, like), normal_rule(401)
    moves = torch.linspace(-3, 3, 1201, dtype=F64)
    logs, values = prepared.initial[0] + moves, None
    for constants in reversed(prepared.steps):
        law = scheme.increment(constants, logs[None].to(like.dtype))
        law = type(law)(*(x if x is None else x.double().expand(1, len(logs)).T for x in law))
        ends = law.added(logs[:, None], nodes)
        if values is None:
            values = (95 - (ends + prepared.origin).exp()).relu() @ weights
        else:  # taking off the mean error of straight lines leaves one of higher order
            values = values - np.pad(np.diff(values, 2), 1) / 12
            values = torch.from_numpy(np.interp(ends, logs, values)) @ weights
        values = values.numpy()
    return values[len(moves) // 2] * math.exp(-0.03)


@pytest.mark.parametrize(("kind", "holds"), [(Tabulated, True), (LogEuler, False)])
def test_tabulated_steps_have_weak_order_two_where_eulers_have_not(kind, holds):
    def vol(time, prices):
        return POWER_LAW(time, torch.from_numpy(prices)).numpy()

    truth = by_differences(Strip(95, 1, 1, -1), vol, 100, 0.03, 400)[0]
    grids = (refined(POWER_LAW, level) for level in (0, 1))
    coarse, fine = (put_by_quadrature(kind(equation), grid) - truth for equation, grid in grids)
    assert (abs(math.log2(coarse / fine) - 2) < 0.2) == holds


def test_the_small_cells_of_a_price_in_float32_add_no_bias():
    equation, grid = refined(POWER_LAW)
    exact = put_by_quadrature(Tabulated(equation), grid)
    quick = put_by_quadrature(Tabulated(equation), grid._replace(price_only=True), LIKE.float())
    assert 0 < abs(quick - exact) < 5e-5


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0.05, 0.8), st.floats(-1, 1), st.floats(0, 0.6), st.floats(1, 20))
def test_a_tabulated_step_is_a_martingale_under_any_surface(level, skew, ripple, pace):
    def vol(time, prices):
        logs = (prices / 100).log()
        return level * (skew * logs.tanh() + ripple * (pace * logs).sin() * time).exp()

    equation, grid = refined(vol, rate=0)
    scheme, (nodes, weights) = Tabulated(equation), normal_rule(201)
    starts = torch.linspace(-level, level, 41, dtype=F64)[None]
    law = scheme.increment(scheme.prepare(grid, LIKE).steps[-1], starts)
    growths = weights @ law.added(0 * starts, nodes[:, None]).exp()
    assert (law.deviation > 0).all() and ((growths - 1).abs() < 0.02 * law.deviation**2).all()


def test_a_surface_with_finer_detail_gets_more_cells():
    def bump(time, prices):
        return 0.2 + 0.3 * (-((prices - 85) / 2).square()).exp()

    smooth, bumpy = (refined(vol)[1].layout.table.cells for vol in (POWER_LAW, bump))
    assert 4 * smooth <= bumpy


def test_a_surface_that_refuses_far_prices_is_called_only_where_the_paths_land():
    def vol(time, prices):
        if prices.max() > 1000:
            raise ValueError("off the table")
        return 0.2 + 0 * prices

    assert refined(vol)[1].layout.table is None
    model = fi.LocalVol([100, 100], [vol, vol], 0.05, correlation=1)
    found = fi.price(fi.Rainbow(100, 1, "best"), model, max_evaluations=2**14, seed=0)
    assert_close(found, black_scholes(), 0.02)


def test_more_batches_call_the_surface_no_more_often():
    calls = []

    def vol(time, prices):
        calls[-1] += 1
        return POWER_LAW(time, prices)

    option, model = fi.Rainbow(100, 1, "worst", put=True), fi.LocalVol([100, 100], [vol, vol])
    for rows in (4096, 256):
        calls.append(0)
        fi.price(option, model, max_evaluations=2**13, batch_size=rows, seed=0)
    assert 0 < calls[1] <= calls[0]


def test_steering_gives_the_greeks_of_a_payoff_that_jumps():
    """Only the first of two correlated assets counts, so Black and Scholes give the answer."""

    class Digital(fi.Option):
        def forward(self, prices):
            return (prices[:, -1, 0] > 100).to(prices.dtype)

    model = fi.LocalVol([100, 90], [lambda t, s: 0.2, POWER_LAW], correlation=0.5, steps=8)
    found = fi.greeks(Digital(1), model, which=["delta", "vega"], max_evaluations=2**14, seed=0)
    density = norm.pdf(0.1)
    assert_close(found["delta"], [density / 20, 0], 3e-4)
    assert_close(found["vega"], [-density / 2, 0], 0.04)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fi.Heston(100, 0.04, 1, 0.04, 1, -0.7, steps=40),
        lambda: fi.LocalVol([100, 90], [POWER_LAW, POWER_LAW], correlation=0.5, steps=40),
        lambda: processes.SteinStein(100, 0.03, 2, 40, vol=0.2, kappa=1, xi=0.2, rho=-0.5),
        lambda: fi.LocalVol(100, fi.VolSurface([1], [80, 100, 120], [[0.25, 0.2, 0.18]]), steps=40),
    ],
)
def test_a_compiled_process_fuses_one_step_and_moves_the_same(make):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    paths = fi.Paths(make(), [1])
    normals = torch.linspace(-2, 2, 9 * paths.dim, dtype=F64).view(9, -1)
    eager = paths(normals)
    paths.model.compile(backend=backend, fullgraph=True)
    assert torch.allclose(paths(normals), eager) and 1 <= len(graphs) <= 2
    assert len(graphs[0].graph.nodes) < 200


def test_a_compiled_model_prices_a_note_as_an_eager_one_does():
    runs = []

    def backend(graph, inputs):
        return lambda *tensors: runs.append(1) or graph(*tensors)

    torch.compiler.reset()
    note, model = Note(monitoring=4).contract()
    eager = fi.price(note, model, max_evaluations=2**12, seed=0)
    model.compile(backend=backend)
    fused = fi.price(note, model, max_evaluations=2**12, seed=0)
    assert runs and abs(fused.value - eager.value) < 1e-4


def test_a_compiled_step_serves_all_levels_budgets_and_numbers():
    graphs = []

    def backend(graph, inputs):
        return graphs.append(graph) or graph

    torch.compiler.reset()
    for spot, evaluations in ((100, 2**11), (105, 2**13)):
        model = fi.Heston(spot, 0.04, 1.5, 0.04, spot / 200, -0.7)
        model.compile(backend=backend)
        fi.price(fi.Asian(100, 1, 3), model, max_evaluations=evaluations, seed=0)
    assert len(graphs) == 1


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 300), st.data())
def test_running_sums_are_those_of_cumsum(count, data):
    ends = sorted(data.draw(st.sets(st.integers(-1, count - 1), min_size=1, max_size=count)))
    ends = data.draw(st.sampled_from([ends, list(range(count))]))
    terms = torch.arange(3.0 * count, dtype=F64).sin().view(count, 3)
    sums = torch.cat([torch.zeros(1, 3), terms.cumsum(0)])
    assert torch.allclose(running_sums(terms, ends), sums[[x + 1 for x in ends]])
