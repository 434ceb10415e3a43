"""Double barriers, continuous and seasoned lookbacks, and the terms of real notes."""

import math
import weakref

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import assert_close
from studies.oracles import notes as note_oracles
from studies.oracles import quantlib as quantlib_oracle
from torchstrat import finance as fi
from torchstrat.finance.schemes.grid import Bridges
from torchstrat.finance.simulation import brownian_bridge
from torchstrat.finance.simulation.brownian_bridge import extreme, touch

CALL, MARKET = fi.European(100, 0.5), (100, 0.25, 0.04, 0.0)
MODEL, LOCAL = fi.BlackScholes(*MARKET), fi.LocalVol(100, lambda *_: 0.25, 0.04, steps=8)
QUICK = {"max_evaluations": 2**14, "seed": 0}


@pytest.mark.parametrize(("model", "stderr"), [(MODEL, 1e-3), (LOCAL, 0.03)])
@pytest.mark.parametrize(("kind", "truth"), [("out", 2.509393), ("in", 5.498603)])
def test_a_continuous_double_barrier_and_its_rebate(model, stderr, kind, truth):
    book = [fi.DoubleBarrier(CALL, 80, 125, kind, "continuous", x) for x in (0, 5)]
    rebate = 5 * note_oracles.double_rebate(0.5, 80, 125, kind == "out", *MARKET)
    assert_close(fi.price(book, model, **QUICK), [truth, truth + rebate], stderr, 5e-7)


def test_a_narrow_corridor_pays_its_rebate_early():
    narrow, market = fi.DoubleBarrier(CALL, 97, 104, "out", "continuous", 1), (100, 0.25, 0.5, 0)
    truth = note_oracles.double_rebate(0.5, 97, 104, True, *market)
    assert_close(fi.price(narrow, fi.BlackScholes(*market), **QUICK), truth, 2e-4)
    outside = fi.DoubleBarrier(CALL, 101, 104, "out", "continuous", 2)
    assert float(fi.price(outside, MODEL, **QUICK)) == pytest.approx(2)


@pytest.mark.parametrize("width", [0.003, 0.01, 0.03])
def test_a_bridge_leaves_a_corridor_of_any_width_at_the_right_time(width):
    levels, market = (100 - 100 * width, 100 + 150 * width), (100, 0.4, 0.05, 0)
    worthless = fi.European(200, 1)
    option = fi.DoubleBarrier(worthless, *levels, "out", "continuous", rebate=1)
    # A product rule, whose nodes gather where the normal that times the touch is near 0.
    places = torch.linspace(-1, 1, 201, dtype=torch.float64)
    nodes = 7 * (8 * places).sinh() / math.sinh(8), 7 * (2 * places).sinh() / math.sinh(2)
    points = torch.cartesian_prod(*nodes)
    weights = torch.outer((8 * places).cosh(), (2 * places).cosh()).flatten()
    weights = weights * (-points.square().sum(1) / 2).exp()
    found = weights @ fi.Payoff(option, fi.BlackScholes(*market))(points) / weights.sum()
    truth = note_oracles.double_rebate(1, *levels, True, *market)
    assert float(found) == pytest.approx(truth, abs=5e-7)


@pytest.mark.parametrize("rebate", [0, 2])
def test_a_double_barrier_on_dates(rebate):
    book = [fi.DoubleBarrier(CALL, 85, 120, kind, 5, rebate) for kind in ("out", "in")]
    truths = note_oracles.double_on_dates(100, 0.5, 5, [85, 120], rebate, *MARKET)
    assert_close(fi.price(book, MODEL, max_evaluations=2**17, seed=0), truths, 0.03, 1e-9)


def test_continuous_lookbacks():
    seasoned = fi.Lookback(None, 0.5, "continuous", past=92)
    found = fi.price(seasoned, fi.BlackScholes(100, 0.3, 0.1), max_evaluations=2**17, seed=0)
    assert_close(found, 19.353345, 2e-3)
    for strike, put, past in ((None, True, 100), (105, False, 110), (95, True, 100)):
        option = fi.Lookback(strike, 0.5, "continuous", put, None if past == 100 else past)
        truth = quantlib_oracle.lookback(strike, 180, put, past, *MARKET)
        assert_close(fi.price(option, LOCAL, **QUICK), truth, 0.02)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 999), st.integers(1, 300), st.booleans())
def test_a_bridges_extreme_is_the_quantile_that_its_normal_names(seed, steps, highest):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(3, steps, dtype=torch.float64, generator=generator)
    variances = noise[:1].exp() / steps / 20
    logs, normal = (variances.sqrt() * noise[1]).cumsum(1), 1.5 * noise[2:, :1]
    bridges, spot = Bridges(logs.exp()[:, :, None], logs, variances), torch.ones(()).double()
    with torch.no_grad():
        level = extreme(bridges, spot, normal, highest)[0]
    levels = (None, level) if highest else (level, None)
    chance = touch(bridges, spot, torch.ones(steps + 1), normal, [steps], levels, False)[0][0, -1]
    assert chance.item() == pytest.approx(torch.special.ndtr(normal).item(), rel=1e-7)


@pytest.mark.parametrize(
    ("strike", "put", "past"), [(None, False, 92), (105, False, 110), (95, True, 99)]
)
def test_a_seasoned_lookback_on_the_mesh_and_on_paths(strike, put, past):
    option = fi.Lookback(strike, 0.5, 8, put, past)
    mesh = fi.price(option, MODEL)
    assert mesh.method == "mesh"
    assert_close(fi.price(option, LOCAL, **QUICK), mesh.value, 0.02)


def test_an_autocalls_cash_flows_by_hand():
    note = fi.Autocall(3, 3, 100, 0.05, 0.8, 0.6, [1.2, 1.1, 1], 100, True, [0.5, 2.5])
    paths = [
        [90, 70, 75, 90, 85],  # the last coupon brings two more
        [50, 90, 70, 90, 70],  # knocked in
        [50, 115, 110, 50, 50],  # called on the second date
        [70, 70, 70, 70, 50],  # never below the level when it was watched
    ]
    flows = note.cash_flows(torch.tensor(paths).double()[:, :, None])
    expected = [[0, 0, 0, 0, 115], [0, 5, 0, 0, 70], [0, 5, 105, 0, 0], [0, 0, 0, 0, 100]]
    assert torch.allclose(flows, torch.tensor(expected).double())


@pytest.mark.parametrize("model", [MODEL, LOCAL])
def test_a_memory_autocall_and_its_greeks(model):
    def price(spot=100.0, vol=0.25):
        return note_oracles.autocall(2, [1.1, 1, 0.9], 2, 0.04, [0.85, 0.7], spot, vol, 0.04, 0)

    note = fi.Autocall(
        2, 3, 100, 0.04, 0.85, 0.7, [1.1, 1, 0.9], memory=True, knock_in_monitoring=6
    )
    found = fi.greeks(note, model, which=["delta", "gamma", "vega"], **QUICK)
    assert_close(found["price"], price(), 0.1)
    assert_close(found["delta"], (price(100.1) - price(99.9)) / 0.2, 0.02)
    assert_close(found["gamma"], (price(100.1) - 2 * price() + price(99.9)) / 0.01, 0.02)
    assert_close(found["vega"], (price(vol=0.251) - price(vol=0.249)) / 2e-3, 3)


def test_a_cliquet_with_a_global_cap():
    truth = note_oracles.capped_cliquet(1, [-0.1, 0.12], [-0.05, 0.15], *MARKET)
    cliquet = fi.Cliquet(1, 2, -0.1, 0.12, -0.05, global_cap=0.15)
    assert_close(fi.price(cliquet, MODEL, **QUICK), truth, 5e-3)


def test_terms_that_are_left_out_add_no_keys():
    options = fi.Cliquet(1, 2, 0, 1), fi.Lookback(100, 1, 2), fi.Autocall(1, 2, 100, 0, 1, 1)
    keys = {key.split(".")[0] for option in options for key in option.state_dict()}
    assert not keys & {"global_cap", "past", "monitoring"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fi.DoubleBarrier(CALL, 120, 80, "out", 4), "lower must be below upper"),
        (lambda: fi.DoubleBarrier(CALL, 80, math.nan, "out", 4), "upper"),
        (lambda: fi.DoubleBarrier(CALL, 80, 120, "up-out", 4), "kind"),
        (lambda: fi.DoubleBarrier(fi.American(CALL), 80, 120, "out", 4), "early exercise"),
        (lambda: fi.Lookback(100, 1, 4, past=-1), "past"),
        (lambda: fi.Cliquet(1, 2, 0, 1, 0.1, global_cap=0), "at most global_cap"),
        (lambda: fi.Autocall(1, 3, 100, 0, 1, 1, [1, 1]), "call_level .* each of the 3 dates"),
        (lambda: fi.Autocall(1, 3, 100, 0, 1, 1, knock_in_monitoring=[2]), "knock_in_monitoring"),
        (lambda: fi.Autocall(1, 3, 100, 0, 1, 1, knock_in_monitoring=0), "knock_in_monitoring"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_corridor_holds_few_of_its_images_at_once(monkeypatch):
    made, alive, images = [], [], brownian_bridge._images

    def watched(*arguments):
        for image in images(*arguments):
            made.append(weakref.ref(image[0]))
            alive.append(sum(x() is not None for x in made))
            yield image

    monkeypatch.setattr(brownian_bridge, "_images", watched)
    monkeypatch.setattr(brownian_bridge, "_NUMBERS", {True: 1})
    option = fi.DoubleBarrier(CALL, 99, 101, "out", "continuous", rebate=1)
    payoff = fi.Payoff(option, LOCAL)
    assert payoff(torch.zeros(4, payoff.dim, dtype=torch.float64)).sub(1).abs().max() < 0.01
    assert len(made) > 20 and max(alive) <= 3
