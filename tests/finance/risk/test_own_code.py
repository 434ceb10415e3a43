"""Derivatives of a user's own models, surfaces and payoffs."""

import numpy as np
import pytest
import torch
from derivatives import BS, CALL, SMALL, gradient, leaf, own_model
from scipy.stats import norm

import torchstrat as ts
from helpers import assert_close
from studies.cases.random_markets import OwnModel, OwnOption
from torchstrat import finance as fi


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["rho"], ["correlation"]),
        (["rho", "correlation"], ["model.rho", "correlation"]),
        (["gamma", "delta", "price"], ["model.gamma", "model.delta", "model.price"]),
        (["vol", "vega"], ["vega", "model.vega"]),
    ],
)
def test_each_number_of_an_own_model_has_its_greek(names, keys):
    class Shifted(fi.Model):
        def forward(self, normals, times):
            return self.spot + normals + sum(i * getattr(self, x) for i, x in enumerate(names, 2))

    model = Shifted(100)
    for name in names:
        setattr(model, name, torch.tensor(1.0, dtype=torch.float64))
    greeks = fi.greeks(fi.European(0, 1), model, max_evaluations=1024, seed=0)
    assert set(greeks) == {"price", "delta", "gamma", "rho", *keys}
    assert [float(greeks[x]) for x in ["delta", *keys]] == pytest.approx(range(1, len(keys) + 2))


def test_a_surface_in_numpy_has_greeks():
    surface = fi.LocalVol(100, lambda t, s: np.full_like(s.numpy(), 0.2), 0.05, steps=2)
    exact = fi.greeks(CALL, BS(100, 0.2, 0.05))
    for name, greek in fi.greeks(CALL, surface, **SMALL).items():
        assert_close(greek, exact[name].value, 0.05 * exact[name].value.abs())


def test_a_digital_under_an_own_model():
    greeks = fi.greeks(fi.Digital(100, 1), own_model(), max_evaluations=2**16, seed=0)
    exact = fi.greeks(fi.Digital(100, 1), BS(100, 0.2, 0.05))
    for name, share in (("delta", 0.01), ("vega", 0.05), ("gamma", 0.25)):
        assert_close(greeks[name], exact[name].value, share * exact[name].value.abs())


def test_a_ramp_too_steep_for_any_draw_counts_as_a_jump():
    ramp = OwnOption(1, 1, lambda s, k: (1e7 * (s[:, 0] - k)).clamp(0, 1), leaf(100.0))
    assert_close(fi.greeks(ramp, BS(100, 0.2, 0.05), **SMALL)["delta"], 0.018762, 1e-4)
    assert gradient(ramp, BS(100, 0.2, 0.05), ramp.number) == pytest.approx(-0.018762, rel=0.02)


def test_an_own_conditional_mean_need_not_be_differentiable():
    class Binary(fi.Option):
        def forward(self, prices):
            return (prices[:, 0, 0] > 100).double()

        def value_on_line(self, logs, slopes, discounts):
            distance = ((logs - np.log(100)) / slopes)[0, 0]
            return discounts[-1] * torch.from_numpy(norm.cdf(distance.detach().numpy()))

    assert_close(fi.greeks(Binary(1), BS(100, 0.2, 0.05), **SMALL)["delta"], 0.018762, 1e-4)


def test_many_numbers_behind_a_comparison_rest_on_a_probe():
    class Blend(fi.Model):
        def forward(self, normals, times):
            move = self.vol.mean() * normals
            return self.spot + torch.where(move > 0, move, move / 2)

    model = Blend(100)
    model.vol = torch.full((300,), 20.0, dtype=torch.float64)
    with pytest.warns(ts.AccuracyWarning, match="No probe found a jump"):
        vega = fi.greeks(CALL, model, which=["vega"], **SMALL)["vega"]
    assert_close(vega, norm.pdf(0) / 300, 1e-5)
    with pytest.raises(ValueError, match="at most 256 numbers"):
        fi.greeks(fi.Digital(110, 1), model, which=["vega"], **SMALL)


@pytest.mark.parametrize("module", ["desk", "torchstrat.finance.options.digital"])
def test_where_a_class_claims_to_live_changes_nothing(module):
    source = "def forward(self, prices): return (prices[:, 0, 0] > self.strike).double()"
    methods = {"__module__": module}
    exec(compile(source, fi.Payoff.forward.__code__.co_filename, "exec"), methods)
    option = type("Binary", (fi.Option,), {x: methods[x] for x in ("forward", "__module__")})(1)
    option.strike = leaf(100.0)
    assert_close(fi.greeks(option, BS(100, 0.2, 0.05), **SMALL)["delta"], 0.018762, 1e-4)
    assert gradient(option, BS(100, 0.2, 0.05), option.strike) == pytest.approx(-0.018762, rel=0.02)


def test_heston_on_steps_too_long_for_a_density():
    def model(rate):
        return fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate, steps=8)

    option = OwnOption(1, 4, lambda s, k: (s[:, -1] > k).double(), leaf(100.0))
    exact = fi.greeks(fi.Digital(100, 1), model(0.03), which=["rho"], **SMALL)["rho"]
    found = fi.greeks(option, model(0.03), which=["rho"], max_evaluations=2**16, seed=0)["rho"]
    assert_close(found, exact.value, 0.1 * exact.value, slack=4 * exact.stderr)


def test_a_derivative_that_no_draw_shows_is_not_called_exact():
    class Capped(OwnModel):
        def forward(self, normals, times):
            return super().forward(normals, times).minimum(self.cap)

    model = Capped(100, *torch.tensor([0.2, 0.05, 0.0], dtype=torch.float64))
    model.cap = torch.tensor(300.0, dtype=torch.float64)
    cap = fi.greeks(CALL, model, which=["cap"], method="plain", **SMALL)["cap"]
    assert cap.value == 0
    assert_close(cap, fi.price(fi.Digital(300, 1), BS(100, 0.2, 0.05)).value, 1e-3)
