"""Black-Scholes prices from QuantLib's analytic and finite-difference engines.

Days are of a 360-day year.
"""

from typing import Any

import QuantLib as ql

_GRID = 800  # steps in time and in price


def _today() -> Any:
    return ql.Settings.instance().evaluationDate


def _process(spot: float, vol: float, rate: float, dividend: float = 0.0) -> Any:
    days = ql.Actual360()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_today(), x, days)) for x in (dividend, rate)
    )
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_today(), ql.NullCalendar(), vol, days)
    )
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, surface)


def _payoff(strike: float, put: bool) -> Any:
    return ql.PlainVanillaPayoff(ql.Option.Put if put else ql.Option.Call, strike)


def barrier(
    strike: float, days: int, put: bool, level: float, kind: str, rebate: float, *market: float
) -> float:
    """A continuous barrier. `market` is the spot, the vol, the rate and the dividend yield."""
    which = getattr(ql.Barrier, kind.title().replace("-", ""))
    option = ql.BarrierOption(
        which, level, rebate, _payoff(strike, put), ql.EuropeanExercise(_today() + days)
    )
    option.setPricingEngine(ql.AnalyticBarrierEngine(_process(*market)))
    return option.NPV()


def bermudan(strike: float, years: int, dates: int, put: bool, *market: float) -> dict[str, float]:
    """The price, delta and gamma. `dates` must divide the days."""
    exercise = ql.BermudanExercise(
        [_today() + 360 * years * k // dates for k in range(1, dates + 1)]
    )
    option = ql.VanillaOption(_payoff(strike, put), exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(_process(*market), _GRID, _GRID))
    return {"price": option.NPV(), "delta": option.delta(), "gamma": option.gamma()}


def with_cash(
    strike: float, days: int, put: bool, paid: list[tuple[int, float]], *market: float
) -> float:
    """A European on a price that drops by each amount on its day."""
    dividends = ql.DividendVector(
        [_today() + day for day, _ in paid], [amount for _, amount in paid]
    )
    option = ql.VanillaOption(_payoff(strike, put), ql.EuropeanExercise(_today() + days))
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(_process(*market), dividends, _GRID, _GRID)
    )
    return option.NPV()
