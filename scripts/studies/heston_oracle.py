"""Analytic Heston prices, from QuantLib."""

import math

import QuantLib as ql


def heston_european(
    strike: float,
    maturity: float,
    spot: float,
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    rate: float = 0.0,
    dividend: float = 0.0,
) -> float:
    """Return a call's price. `maturity` is rounded to a day of a 360-day year."""
    today = ql.Settings.instance().evaluationDate
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual360()))
        for level in (rate, dividend)
    )
    # QuantLib's model refuses the ends of the ranges of xi and rho.
    numbers = (v0, kappa, theta, max(xi, 1e-6), min(max(rho, -1 + 1e-7), 1 - 1e-7))
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *numbers)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike),
        ql.EuropeanExercise(today + round(360 * maturity)),
    )
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-9, 10**7))
    return float(option.NPV())


def heston_barrier(
    strike: float, maturity: float, level: float, spot: float, *numbers: float
) -> float:
    """Return a continuous down-and-out call by finite differences. The `numbers` are those of
    `heston_european`, from `v0` to `rate`."""
    today, (*dynamics, rate) = ql.Settings.instance().evaluationDate, numbers
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (rate, 0)
    )
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *dynamics)
    exercise = ql.EuropeanExercise(today + round(360 * maturity))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.BarrierOption(ql.Barrier.DownOut, level, 0, payoff, exercise)
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), 100, 400, 60))
    return float(option.NPV())


def calibrated(
    terms: list[tuple[float, float]],
    quotes: list[float],
    spot: float,
    rate: float,
    start: list[float],
) -> list[float]:
    """Fit Heston to calls of these (strike, maturity) by QuantLib's Levenberg-Marquardt. `start`
    is v0, kappa, theta, xi and rho."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (rate, 0.0)]
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *start))
    engine, helpers = ql.AnalyticHestonEngine(model), []
    for (strike, maturity), quote in zip(terms, quotes, strict=True):
        growth = math.exp(rate * maturity)
        deviation = ql.blackFormulaImpliedStdDev(
            ql.Option.Call, strike, spot * growth, quote * growth
        )
        vol, life = (
            ql.SimpleQuote(deviation / maturity**0.5),
            ql.Period(round(360 * maturity), ql.Days),
        )
        helpers.append(
            ql.HestonModelHelper(
                life, ql.NullCalendar(), spot, strike, ql.QuoteHandle(vol), *curves
            )
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]
