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
    quotes: list[tuple[float, float, float]], spot: float, start: list[float], order: int = 144
) -> list[float]:
    """Fit Heston to these (maturity, strike, vol) at a rate of 0, by QuantLib's Levenberg-Marquardt
    on errors in vol. `start` is v0, kappa, theta, xi and rho, and `order` is the quadrature's."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))] * 2
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *start))
    engine, helpers = ql.AnalyticHestonEngine(model, order), []
    for maturity, strike, vol in quotes:
        life, quote = ql.Period(round(365 * maturity), ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
        terms = life, ql.NullCalendar(), spot, strike, quote, *curves
        helpers.append(ql.HestonModelHelper(*terms, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]
