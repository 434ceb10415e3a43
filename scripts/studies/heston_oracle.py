"""Analytic Heston prices, from QuantLib."""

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
