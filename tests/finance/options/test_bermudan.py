"""Early exercise, by backward induction and by learned rules."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve
from scipy.stats import norm

from helpers import assert_close
from studies.cases.processes import Lognormal
from studies.cases.random_contracts import Own
from torchstrat import finance as fi
from torchstrat.finance.numerics import regression

BS = fi.BlackScholes
SMALL = {"max_evaluations": 2**15, "seed": 0}


def put(strike, dates):
    return fi.Bermudan(fi.European(strike, 1, put=True), dates)


def sampled(spot, vol, rate):
    """The same market, but with no mesh."""
    return fi.Merton(spot, vol, 1e-12, 0, 0, rate)


def on_a_fine_grid(strike, dates, vol, rate):
    logs, deviation = np.linspace(-3, 3, 2**16 + 1), vol / dates**0.5
    kernel = norm.pdf(-logs, (rate - vol**2 / 2) / dates, deviation) * (logs[1] - logs[0])
    paid, waiting = np.maximum(strike - 100 * np.exp(logs), 0), 0
    for _ in range(dates):
        waiting = np.exp(-rate / dates) * fftconvolve(np.maximum(paid, waiting), kernel, "same")
    return waiting[2**15]


def test_the_mesh_gives_the_price_vega_and_volga_of_a_fine_grid():
    down, middle, up = (on_a_fine_grid(105, 12, 0.25 + x, 0.06) for x in (-2e-3, 0, 2e-3))
    greeks = fi.greeks(put(105, 12), BS(100, 0.25, 0.06), which=["vega", "volga"])
    assert_close(greeks["price"], middle, 1e-7, slack=1e-6)
    assert_close(greeks["vega"], (up - down) / 4e-3, 1e-6, slack=1e-3)
    assert_close(greeks["volga"], (up - 2 * middle + down) / 4e-6, 1e-3, slack=0.02)


def test_a_learned_rule_follows_the_vol_and_shows_its_own_error():
    which = ["delta", "rho", "vega", "volga"]
    exact = fi.greeks(put(105, 3), BS(100, 0.25, 0.06), which=which)
    for name, greek in fi.greeks(
        put(105, 3), sampled(100, 0.25, 0.06), which=which, max_evaluations=2**16, seed=0
    ).items():
        assert_close(
            greek, exact[name].value, 12 if name == "volga" else 0.02 * exact[name].value.abs()
        )


@pytest.mark.parametrize(("model", "precision"), [(BS, 2e-4), (sampled, 0.06)])
def test_the_strike_of_a_digital(model, precision):
    strike = torch.tensor(110.0, requires_grad=True)
    option = fi.Bermudan(fi.Digital(strike, 1), 4)
    fi.price(option, model(100, 0.2, 0.05), max_evaluations=2**14, seed=0).value.backward()
    assert strike.grad.item() == pytest.approx(-0.02500, rel=precision)


@pytest.mark.parametrize("model", [BS, sampled])
@pytest.mark.parametrize("own", [False, True])
def test_far_out_of_the_money(model, own):
    option = fi.Bermudan(Own(1, 1, lambda s: (62 - s[:, 0, 0]).relu()), 12) if own else put(62, 12)
    for seed in range(2):  # the European's own short run may hit the money once, and lie far above
        found = fi.price(option, model(100, 0.15, 0.02), max_evaluations=2**16, seed=seed)
        assert_close(found, 0.0013802, 2e-5, slack=5e-8)


@given(st.floats(55, 160), st.booleans(), st.sampled_from([BS, sampled]), st.integers(0, 99))
def test_never_below_the_european(strike, is_put, model, seed):
    european = fi.European(strike, 1, is_put)
    options = {"max_evaluations": 2**13, "seed": seed}
    found = fi.price([european, fi.Bermudan(european, 3)], model(100, 0.25, 0.01), **options).value
    assert found[1] >= found[0] > 0


def test_today_may_be_a_date_of_exercise():
    greeks = fi.greeks(put([150, 100], [0, 0.5, 1]), BS(100, 0.2, 0.05), which=["delta"])
    later = fi.greeks(put(100, 2), BS(100, 0.2, 0.05), which=["delta"])
    assert greeks["price"].value.tolist() == pytest.approx([50, float(later["price"])])
    assert greeks["delta"].value.tolist() == pytest.approx([-1, float(later["delta"])])


def test_a_step_with_no_variance_gets_no_hedge():
    vols = torch.tensor([0.48, 0.48 * 0.5**0.5], dtype=torch.float64, requires_grad=True)
    model = BS(36, fi.Curve([0.035, 0.07], vols), 0.047, 0.046)
    fi.price(
        fi.Bermudan(fi.European(30, 0.07), 2), model, max_evaluations=4096, seed=0
    ).value.backward()
    european = fi.greeks(fi.European(30, 0.07), model)["vega"].value
    # Exercise is worth next to nothing here, so the vegas add up to about the European's.
    assert vols.grad.sum().item() == pytest.approx(european.sum().item(), abs=0.1)


def test_the_max_call_on_five_assets():
    """Becker, Cheridito and Jentzen (2019) bound it by 26.138 and 26.174."""
    option, model = fi.Bermudan(fi.Rainbow(100, 3, "best"), 9), BS([100] * 5, 0.2, 0.05, 0.1, 0)
    assert_close(fi.price(option, model, seed=0), 26.159, 0.02)


def test_a_put_on_the_geometric_mean_of_many_assets():
    option = fi.Bermudan(Own(1, 1, lambda s: (100 - s[:, 0].log().mean(1).exp()).relu()), 10)
    found = fi.price(option, BS([100] * 50, 0.3, 0.05, 0, 0.3), **SMALL)
    assert_close(found, 5.75542, 0.04)  # it reduces to one asset


class Backwards(Lognormal):
    """Its first normal is that of the last date."""

    def forward(self, normals, times):
        return super().forward(normals.flip(1), times)


class Rotated(Lognormal):
    """Every normal moves every date."""

    def forward(self, normals, times):
        return super().forward(normals - 2 * normals.mean(1, keepdim=True), times)


@pytest.mark.parametrize(("kind", "precision"), [(Backwards, 0.02), (Rotated, 2)])
def test_an_own_model_gets_a_bound_whatever_its_normals_are(kind, precision):
    exact = fi.price(put(105, 6), BS(100, 0.2, 0.05)).value
    assert_close(fi.price(put(105, 6), kind(100, 0.05), **SMALL), exact, precision)


def test_a_poor_rule_shows_in_the_error_bar(monkeypatch):
    monkeypatch.setattr(regression, "_USUAL_UNITS", 0)
    monkeypatch.setattr(regression, "_PATHS_A_UNIT", (2**20, 2**20))
    exact = fi.price(put(105, 12), BS(100, 0.2, 0.05)).value
    found = fi.price(put(105, 12), sampled(100, 0.2, 0.05), **SMALL)
    assert found.stderr > 0.05
    assert_close(found, exact, 1)
