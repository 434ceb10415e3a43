"""Derivatives where the shortcuts do not hold, against values found another way."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchstrat as ts
from helpers import assert_close
from studies.random_markets import OwnModel, OwnOption
from torchstrat import finance as fi
from torchstrat.finance.risk.stencils import Stencil
from torchstrat.finance.risk.steps import StepTrial
from torchstrat.learning import pilot

BS, Curve = fi.BlackScholes, fi.Curve
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**14, "seed": 0}
CLOSE_PILLARS = [0.5, 11 / 12, 1]


def leaf(number):
    return torch.tensor(number, dtype=torch.float64, requires_grad=True)


def gradient(option, model, number, **options):
    return torch.autograd.grad(fi.price(option, model, **SMALL | options).value, number)[0].item()


def own_model(spot=100.0):
    return OwnModel(spot, *torch.tensor([0.2, 0.05, 0.0], dtype=torch.float64))


def test_a_continuous_level_that_a_dividend_can_leap_over():
    level = leaf(80.0)
    option = fi.Barrier(fi.European(100, 1, put=True), level, "down-out", "continuous")
    found = gradient(option, BS(100, 0.25, 0.04, cash_dividends=[(1, 3)]), level)
    assert found == pytest.approx(-0.243499, rel=5e-3)


def test_a_bump_keeps_to_one_side_of_todays_kink():
    option = fi.Lookback(100, 1, [0, 0.25, 0.5, 0.75, 1])
    model = fi.Heston(100.1, 0.04, 2, 0.04, 0.3, -0.7, 0.05)
    assert_close(fi.greeks(option, model, which=["gamma"], **SMALL)["gamma"], 0, 1e-3)


@pytest.mark.parametrize("own", [False, True])
def test_vegas_where_there_is_no_forward_variance(own):
    option = fi.Asian(100, 1, 4, average="geometric")
    if own:
        option = OwnOption(1, 4, lambda s, k: (s.log().mean(1).exp() - k).relu(), leaf(100.0))
    model = BS(100, Curve([0.25, 1], [0.4, 0.2]), 0.03)
    vega = fi.greeks(option, model, which=["vega"], max_evaluations=2**16, seed=0)["vega"]
    assert_close(vega, [14.89961, 8.91520], 1.0 if own else 1e-10, slack=5e-6)


def test_a_price_that_goes_like_a_root_warns():
    with pytest.warns(ts.AccuracyWarning, match="not smooth in vol"):
        fi.greeks(fi.Lookback(100, 1, 2), BS(100, Curve([0.5, 1], [0.4, 0.08**0.5])), **SMALL)


def test_a_volga_for_each_of_some_close_pillars():
    def model(shift):
        vols = torch.tensor([0.2, 0.2, 0.2 + shift], dtype=torch.float64)
        return BS(100, Curve(CLOSE_PILLARS, vols), 0.05, cash_dividends=[(0.95, 1)])

    volga = fi.greeks(CALL, model(0), which=["volga"], max_evaluations=2**16, seed=0)["volga"]
    down, middle, up = fi.price(CALL, [model(x) for x in (-2e-3, 0, 2e-3)], seed=1).value
    assert_close(volga[2], (up - 2 * middle + down) / 4e-6, 2)
    assert volga.value[0].abs() < 1e-9  # only the variance up to the dividend, and after it, counts
    barrier = fi.greeks(fi.Barrier(CALL, 85, "down-out", 2), model(0), which=["volga"], **SMALL)
    assert barrier["volga"].value.shape == (3,) and barrier["volga"].stderr.isfinite().all()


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


def test_a_level_on_dates_by_differences_agrees_with_the_mesh():
    level = leaf(90.0)
    option = fi.Barrier(CALL, level, "down-out", 3, rebate=2)
    exact = gradient(option, BS(100, 0.2, 0.05), level)
    for options in ({}, {"method": "sobol"}):  # a run of its own, and the price's points again
        options["max_evaluations"] = 2**16
        found = np.array(
            [gradient(option, own_model(), level, seed=s, **options) for s in range(8)]
        )
        stderr = found.std(ddof=1) / 8**0.5
        assert abs(found.mean() - exact) < 4 * stderr and stderr < 0.015 * abs(exact)


def test_the_bias_of_a_difference_falls_as_the_run_grows():
    level = leaf(90.0)
    option = fi.Barrier(CALL, level, "down-out", 3, rebate=2)
    found = gradient(option, own_model(), level, max_evaluations=2**20)
    assert found == pytest.approx(gradient(option, BS(100, 0.2, 0.05), level), rel=0.01)


@pytest.mark.parametrize("name", ["coupon_level", "knock_in", "call_level"])
def test_an_autocalls_levels_by_differences_agree_with_pre_integration(name):
    terms = {"coupon_level": 0.9, "knock_in": 0.8, "call_level": 1.05}
    terms[name] = leaf(terms[name])
    option = fi.Autocall(1, 2, 100, 0.05, **terms)
    found = gradient(option, own_model(), terms[name], max_evaluations=2**16)
    assert found == pytest.approx(gradient(option, BS(100, 0.2, 0.05), terms[name]), rel=0.05)


@pytest.mark.parametrize(
    "option", [fi.Barrier(CALL, 90, "down-out", 2), fi.Autocall(1, 2, 100, 0.05, 0.9, 0.8)]
)
def test_cash_amounts_of_a_trade_that_jumps(option):
    models = [BS(100, 0.2, 0.05, cash_dividends=[(0.3, x)]) for x in (3, 2.5, 3.5)]
    found = fi.greeks(option, models[0], which=["cash_amounts"], **SMALL)["cash_amounts"]
    down, up = fi.price(option, models[1:], max_evaluations=2**17, seed=1).value
    assert_close(found, up - down, 0.1 * (down - up))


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


def test_the_weight_of_a_basket_of_one():
    weight, spot = leaf([1.0]), leaf(100.0)
    option, model = fi.Barrier(fi.Basket(100, 1, weight), 90, "down-out", 2), BS(spot, 0.2)
    delta = gradient(fi.Barrier(CALL, 90, "down-out", 2), model, spot)
    assert gradient(option, model, weight) == pytest.approx(100 * delta, rel=2e-3)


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


def test_a_date_that_cannot_move_is_named():
    time = leaf(0.5)
    with pytest.raises(ValueError, match="no derivative in cash_times"):
        gradient(fi.Asian(100, 1, 2), BS(100, 0.2, cash_dividends=[(time, 3)]), time)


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
    found = fi.greeks(option, model(0.03), which=["rho"], **SMALL)["rho"]
    assert_close(found, exact.value, 0.1 * exact.value, slack=4 * exact.stderr)


def test_a_bermudan_at_maturity():
    delta = fi.greeks(fi.Bermudan(fi.European(110, 0, put=True), 1), BS(100, 0.2))["delta"]
    assert_close(delta, -1, 1e-6)


def test_a_derivative_that_no_draw_shows_is_not_called_exact():
    class Capped(OwnModel):
        def forward(self, normals, times):
            return super().forward(normals, times).minimum(self.cap)

    model = Capped(100, *torch.tensor([0.2, 0.05, 0.0], dtype=torch.float64))
    model.cap = torch.tensor(300.0, dtype=torch.float64)
    cap = fi.greeks(CALL, model, which=["cap"], method="plain", **SMALL)["cap"]
    assert cap.value == 0
    assert_close(cap, fi.price(fi.Digital(300, 1), BS(100, 0.2, 0.05)).value, 1e-3)


@pytest.mark.parametrize("rounding", [0, 4e-16])
def test_a_forward_variance_that_is_only_rounding_counts_as_none(rounding):
    model = BS(100, Curve([0.25, 1], [0.4, 0.2 * (1 + rounding)]), 0.05)
    option = OwnOption(1, [0.25, 1], lambda s, k: (s[:, 1] > k).double(), torch.tensor(100.0))
    low = (0.05 - 0.02) / 0.2
    truth = np.exp(-0.05) * (norm.pdf(low) / 0.2 - norm.cdf(low))
    assert_close(fi.greeks(option, model, which=["rho"], **SMALL)["rho"], truth, 0.05)


def test_a_step_too_short_for_any_path_to_cross_a_kink_shows_in_the_error_bar(monkeypatch):
    shrunk = StepTrial.stencil
    monkeypatch.setattr(
        StepTrial, "stencil", lambda *x: (y := shrunk(*x))._replace(step=np.sign(y.step) * 1e-6)
    )
    first, last, vol = 2.74, 3.5, 0.26
    model = BS(100, Curve([first, last], [vol, vol * (first / last) ** 0.5]), 0.09, 0.05)
    option = OwnOption(last, [first, last], lambda s, k: (k - s.amin(1)).relu(), leaf(100.0))
    vanna = fi.greeks(option, model, which=["vanna"], max_evaluations=2**15, seed=0)["vanna"][0]
    # The second price is surely the higher, so it is a put on the first.
    low = (0.04 / vol - vol / 2) * first**0.5
    truth = -np.exp(0.04 * first - 0.09 * last) * norm.pdf(low + vol * first**0.5) * low / vol
    assert_close(vanna, truth, 5)


def test_a_delta_by_differences_is_as_precise_alone_as_beside_other_greeks():
    note = fi.Autocall(1.3, [0.3, 1.3], 100, 0.03, 0.7, 0.98, 1.17)
    option = fi.Barrier(note, 83, "down-out", [0, 0.3, 1.3])
    model, options = fi.LocalVol(100, lambda *_: 0.16, steps=2), SMALL | {"max_evaluations": 2**16}
    alone, beside = (
        fi.greeks(option, model, which=["delta", *x], **options)["delta"] for x in ([], ["vanna"])
    )
    assert_close(alone, beside.value, 1.5 * beside.stderr, slack=4 * beside.stderr)


def test_a_gradient_lengthens_the_sequences_of_greeks_and_adds_no_others():
    """With this seed, the next scramble has over a hundred times the error of those in use."""
    spot = torch.tensor([1.456, 1.723], dtype=torch.float64, requires_grad=True)
    terms = fi.Basket(1.41, 0.69, [1.6, -0.6]), fi.BlackScholes(spot, [0.42, 0.5], 0.07, 0.057, 0)
    options = {"max_evaluations": 2**15, "seed": 16}
    fi.price(*terms, **options).value.backward()
    delta = fi.greeks(*terms, **options)["delta"]
    # That is the sweeps' limit for a gradient, whose own error adds to the delta's.
    assert ((spot.grad - delta.value).abs() < 6 * delta.stderr).all() and delta.stderr.max() < 1e-7


def test_a_volga_whose_vega_changes_within_the_smallest_bump():
    """With no forward variance, only the drift carries a path over the level in the second period.
    Differences of a quadrature give the true volga, but only to within 16,000."""
    dates, levels = [0.0657755, 0.199085], (1.08362, 0.801487)
    cliquet = fi.Cliquet(dates[1], dates, -0.0776297, 0.108713, global_floor=-0.0681109)
    option = fi.Barrier(
        fi.Barrier(cliquet, levels[0], "up-in", dates), levels[1], "down-out", dates[:1]
    )
    vol = fi.Curve(dates, [0.476459, 0.476459 * (dates[0] / dates[1]) ** 0.5])
    model = fi.BlackScholes(1.07669, vol, 0.0210196, 0.00949672)
    volga = fi.greeks(option, model, which=["volga"], max_evaluations=2**15, seed=0)["volga"]
    assert_close(volga[0], -24_600, 20_000, slack=16_000)


def test_a_delta_that_is_only_rounding_does_not_mislead_the_pilot():
    """A cliquet does not depend on the spot. Where it pays little, rounding is no rare event."""
    option, model = fi.Cliquet(1, 4, -0.05, 0.03, 0.0), own_model()

    def error(*which):
        runs = (
            fi.greeks(option, model, which=which, max_evaluations=2**15, seed=x) for x in range(6)
        )
        return np.mean([x["vega"].stderr for x in runs])

    assert error("delta", "vega") < 1.4 * error("vega")


def test_a_gradient_has_the_steps_and_the_pilot_of_greeks(monkeypatch):
    stencils, changes = [], []

    def recording(function, found):
        return lambda *arguments: found.append(function(*arguments)) or found[-1]

    monkeypatch.setattr(StepTrial, "stencil", recording(StepTrial.stencil, stencils))
    monkeypatch.setattr(pilot, "learn", recording(pilot.learn, changes))
    spot, note = leaf(100.0), fi.Autocall(1, [0, 0.5, 1], 100, 0.03, 0.9, 0.7, 1.02)
    delta = fi.greeks(note, BS(spot, 0.25), which=["delta"], **SMALL)["delta"]
    assert abs(gradient(note, BS(spot, 0.25), spot) - delta.value) < 4 * delta.stderr
    (first, second), (of_greeks, *_, of_gradient) = stencils, changes
    assert first == second and torch.equal(of_greeks.centre, of_gradient.centre)


def test_a_jump_that_the_trial_misses_before_a_stencils_farthest_point(monkeypatch):
    """Today's coupon level lies 3.5 steps below the spot. Above it, today adds no gamma."""
    monkeypatch.setattr(StepTrial, "stencil", lambda *_: Stencil(-4.0, central=False))
    notes = (fi.Autocall(1, x, 100, 0.03, 0.86, 0.5, 1.08) for x in ([0, 0.5, 1], 2))
    gamma, truth = (fi.greeks(x, BS(100, 0.6), which=["gamma"], **SMALL)["gamma"] for x in notes)
    assert_close(gamma, truth.value, 0.25, slack=4 * truth.stderr)
