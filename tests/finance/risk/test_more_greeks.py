"""`which`, second derivatives, time decay, and the choice of a method."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy.stats import norm

from helpers import assert_close, black_scholes
from studies.cases.listed import skew
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

F64 = torch.float64
BS = fi.BlackScholes
MODEL = BS(100, 0.2, 0.05, 0.01)
OPTIONS = {"max_evaluations": 2**15, "seed": 0}
EXTRA = ["vanna", "volga", "time_decay", "cross_gamma"]
CALL = Own(1, 1, lambda s: (s[:, -1, 0] - 100).relu())
DIGITAL = Own(1, 2, lambda s: (s[:, -1, 0] > 100).to(s.dtype))


class Bachelier(fi.Model):
    def __init__(self):
        super().__init__(100)
        self.vol = torch.tensor(20.0, dtype=F64)

    def forward(self, normals, times):
        return self.spot + self.vol * (normals * times.diff(prepend=times[:1] * 0).sqrt()).cumsum(1)


def test_which_names_what_is_paid_for():
    assert list(fi.greeks(CALL, MODEL, which=["vega"], max_evaluations=512)) == ["price", "vega"]
    assert list(fi.greeks(fi.Asian(100, 1, 3), MODEL, which=[], max_evaluations=512)) == ["price"]
    with pytest.raises(ValueError, match="'theta'; time decay is 'time_decay'"):
        fi.greeks(CALL, MODEL, which=["theta"])


def test_the_further_greeks_of_a_call():
    greeks, d1 = fi.greeks(fi.European(100, 1), MODEL, which=EXTRA), 0.3
    density, decay = (
        math.exp(-0.01) * norm.pdf(d1),
        [black_scholes(dividend=0.01, maturity=1 + x) for x in (-1e-5, 1e-5)],
    )
    truths = [
        -density * 0.1 / 0.2,
        100 * density * d1 * 0.1 / 0.2,
        (decay[0] - decay[1]) / 2e-5,
        density / 20,
    ]
    assert [float(greeks[name]) for name in EXTRA] == pytest.approx(truths, rel=1e-7)


@pytest.mark.parametrize(
    ("option", "model", "twin"),
    [
        (CALL, MODEL, fi.European(100, 1)),
        (DIGITAL, MODEL, fi.Digital(100, 1)),
        (DIGITAL, fi.LocalVol(100, lambda t, s: 0.2, 0.05, 0.01, steps=2), fi.Digital(100, 1)),
        (
            fi.European(100, 1),
            fi.Heston(100, 0.04, 0, 0, 0, 0, 0.05, 0.01, steps=2),
            fi.European(100, 1),
        ),
        (DIGITAL, fi.Heston(100, 0.04, 0, 0, 0, 0, 0.05, 0.01, steps=2), fi.Digital(100, 1)),
    ],
)
def test_every_method_gives_them_too(option, model, twin):
    exact = fi.greeks(twin, MODEL, which=EXTRA)
    for name, greek in fi.greeks(option, model, which=EXTRA, max_evaluations=2**15, seed=0).items():
        assert_close(
            greek,
            exact[name].value,
            0.25 * exact[name].value.abs() + 2e-3 * (name != "cross_gamma"),
            slack=1e-7,
        )


def test_cross_gammas_agree_between_engines():
    model = BS([100, 95], [0.2, 0.3], 0.03, 0, 0.5)
    own = Own(1, 1, lambda s: (s[:, 0, 0] - s[:, 0, 1] - 3).relu())
    quick = fi.greeks(
        fi.Basket(3, 1, [1, -1]), model, which=["cross_gamma", "time_decay"], **OPTIONS
    )
    assert quick["cross_gamma"].value.shape == (2, 2)
    for name, greek in fi.greeks(own, model, which=list(quick), **OPTIONS).items():
        assert_close(
            greek, quick[name].value, 0.01 * quick[name].value.abs(), 4 * quick[name].stderr
        )


@pytest.mark.parametrize(
    "build",
    [
        lambda h: fi.Asian(100, 1 - h, [0, 0.4 - h, 1 - h], past=[97]),
        lambda h: fi.Barrier(fi.European(100, 1 - h), 90, "down-out", [0.5 - h, 1 - h], rebate=2),
        lambda h: fi.Lookback(None, 1 - h, [0.3 - h, 1 - h]),
        lambda h: fi.Asian(100, 1 - h, [0.5 - h], continuous=True, past=[100], elapsed=h),
    ],
)
def test_time_decay_leaves_every_date_and_pillar_put(build):
    def market(h):
        def shifted(values, power):  # the first slope has been run down for h
            totals = [
                x**power * t - h * values[0] ** power for x, t in zip(values, (0.7, 2), strict=True)
            ]
            return fi.Curve(
                [0.7 - h, 2 - h],
                [(x / (t - h)) ** (1 / power) for x, t in zip(totals, (0.7, 2), strict=True)],
            )

        return BS(100, shifted([0.3, 0.25], 2), shifted([0.01, 0.05], 1))

    options = {"method": "latin", "max_evaluations": 2**14, "seed": 0}
    now, later = (fi.price(build(h), market(h), **options).value for h in (0, 1e-5))
    decay = fi.greeks(build(0), market(0), which=["time_decay"], **OPTIONS)["time_decay"]
    assert_close(decay, (later - now) / 1e-5, 1e-3, slack=2e-3)


def test_each_pillar_has_its_greek():
    def price(vols):
        model = BS(
            [100, 90], [fi.Curve([0.5, 2], vols), fi.Curve([1, 2], [0.2, 0.3])], correlation=0.3
        )
        return fi.Rainbow(100, 1, "worst"), model

    vols = torch.tensor([0.3, 0.25], dtype=F64)
    vega = fi.greeks(*price(vols), which=["vega"], **OPTIONS)["vega"]
    assert vega.value.shape == (2, 2) and vega.value[1, 1].abs() < 1e-9
    for pillar, bump in enumerate(1e-4 * torch.eye(2, dtype=F64)):
        both = fi.price(price(vols)[0], [price(vols + x)[1] for x in (bump, -bump)], **OPTIONS)
        slope = both.map(lambda x: (x[0] - x[1]) / 2e-4)
        assert_close(slope, vega.value[0, pillar], 0.01, slack=4 * vega.stderr[0, pillar])
        assert vega.stderr[0, pillar] < 1e-3


def test_mertons_intensity_through_a_jump():
    model = fi.Merton(100, 0.2, 1, -0.1, 0.15, 0.05)
    assert_close(fi.greeks(fi.European(100, 1), model)["delta"], 0.649660, 1e-12, slack=5e-7)
    exact = fi.greeks(fi.Digital(100, 1), model)
    for name, greek in fi.greeks(DIGITAL, model, max_evaluations=2**17, seed=0).items():
        assert_close(greek, exact[name].value, 0.15 * exact[name].value.abs())


def test_a_digital_under_a_skew_against_bumped_models():
    def model(spot):
        return fi.LocalVol(spot, skew, 0.05, steps=8)

    option = fi.Digital(100, 1)
    down, middle, up = fi.price(
        option, [model(100 + x) for x in (-1, 0, 1)], max_evaluations=2**16, seed=1
    ).value
    greeks = fi.greeks(option, model(100), which=["delta", "gamma"], **OPTIONS)
    assert_close(greeks["delta"], (up - down) / 2, 1e-4, slack=3e-5)
    assert_close(greeks["gamma"], up - 2 * middle + down, 4e-5, slack=2e-5)


def test_a_surface_trains_through_price():
    class Flat(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)
            self.load_state_dict(
                {"layer.weight": torch.zeros(1, 1), "layer.bias": torch.tensor([0.2])}
            )

        def forward(self, time, prices):
            return self.layer(prices[:, None] / 100)[:, 0]

    model, exact = (
        fi.LocalVol(100, Flat(), 0.05, 0.01, steps=4),
        fi.greeks(fi.European(100, 1), MODEL),
    )
    fi.price(fi.European(100, 1), model, **OPTIONS).value.backward()
    assert model.vol.layer.bias.grad.item() == pytest.approx(float(exact["vega"]), rel=2e-3)
    assert fi.greeks(CALL, model, max_evaluations=1024, seed=0).keys() == exact.keys()


def test_a_bumps_bias_stays_inside_its_error_bar():
    gamma = fi.greeks(fi.European(100, 1), Bachelier(), max_evaluations=2**18, seed=0)["gamma"]
    assert_close(gamma, norm.pdf(0) / 20, 0.005 * norm.pdf(0) / 20)


def test_a_model_with_many_numbers_gets_them_all():
    class Blend(Bachelier):
        def forward(self, normals, times):
            return self.spot + self.vol.mean() * normals

    model = Blend()
    model.vol = torch.full((50,), 20.0, dtype=F64)
    assert_close(fi.greeks(fi.European(100, 1), model, **OPTIONS)["vega"], norm.pdf(0) / 50, 1e-5)


@pytest.mark.parametrize("own", [False, True])
def test_a_tolerance_is_met_when_a_greek_is_zero(own):
    option = (
        Own(1, 1, lambda s: (s[:, 0, 0] - s[:, 0, 1]).relu()) if own else fi.Basket(0, 1, [1, -1])
    )
    greeks = fi.greeks(option, BS([100, 95], [0.2, 0.3], 0.03, 0, 0.5), rtol=1e-3, seed=0)
    assert greeks["rho"].converged and greeks["rho"].evaluations < 2**22  # of a budget of 2^28
    assert_close(greeks["rho"], 0, 0.02)


def test_two_threads_may_share_a_model():
    model = BS(torch.nn.Parameter(torch.tensor(100.0)), torch.nn.Parameter(torch.tensor(0.2)))
    versions = [x._version for x in model.parameters()]

    def work(_):
        found = fi.greeks(CALL, model, which=["gamma", "volga"], max_evaluations=2**12, seed=0)
        return [float(x) for x in found.values()]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(4))) == [work(0)] * 4
    assert [x._version for x in model.parameters()] == versions and model.spot.grad is None
