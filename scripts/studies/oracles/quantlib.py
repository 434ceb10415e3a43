"""Prices from QuantLib's analytic and finite-difference engines.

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


def american(strike: float, days: int, put: bool, *market: float) -> float:
    """By Andersen, Lake and Offengenden's fixed point."""
    option, engine = _american(strike, days, put), ql.QdFpAmericanEngine
    option.setPricingEngine(engine(_process(*market), engine.highPrecisionScheme()))
    now = (market[0] - strike) * (-1 if put else 1)
    # Where it is exercised at once, the engine is off by 1e-8 or so of the strike, which
    # differences magnify.
    return now if option.NPV() - now < 1e-7 * strike else option.NPV()


def american_on_grid(
    strike: float,
    days: int,
    put: bool,
    paid: list[tuple[int, float]],
    grid: tuple[int, int],
    *market: float,
) -> Any:
    """Return the option, priced on a `grid` of steps in time and in price, with cash dividends."""
    option = _american(strike, days, put)
    dividends = ql.DividendVector([_today() + x for x, _ in paid], [x for _, x in paid])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(_process(*market), dividends, *grid))
    return option


def double_barrier(
    strike: float, days: int, put: bool, lower: float, upper: float, out: bool, *market: float
) -> float:
    """By Ikeda and Kunitomo's series, which needs the strike between the levels."""
    kind = ql.DoubleBarrier.KnockOut if out else ql.DoubleBarrier.KnockIn
    exercise = ql.EuropeanExercise(_today() + days)
    option = ql.DoubleBarrierOption(kind, lower, upper, 0, _payoff(strike, put), exercise)
    option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(_process(*market), 20))
    return option.NPV()


def lookback(strike: float | None, days: int, put: bool, past: float, *market: float) -> float:
    """A continuous one, with a floating strike if that is None."""
    exercise, process = ql.EuropeanExercise(_today() + days), _process(*market)
    if strike is None:
        payoff = ql.FloatingTypePayoff(ql.Option.Put if put else ql.Option.Call)
        option = ql.ContinuousFloatingLookbackOption(past, payoff, exercise)
        option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
    else:
        option = ql.ContinuousFixedLookbackOption(past, _payoff(strike, put), exercise)
        option.setPricingEngine(ql.AnalyticContinuousFixedLookbackEngine(process))
    return option.NPV()


def bates(strike: float, days: int, put: bool, spot: float, rate: float, *numbers: float) -> float:
    """A European. The `numbers` are those of `fi.Bates`, from v0 to jump_std."""
    option = ql.VanillaOption(_payoff(strike, put), ql.EuropeanExercise(_today() + days))
    model = ql.BatesModel(ql.BatesProcess(*_market(spot, rate), *numbers))
    option.setPricingEngine(ql.BatesEngine(model, 1e-13, 10**6))
    return option.NPV()


def heston_american(
    strike: float, days: int, size: int, spot: float, rate: float, *numbers: float
) -> float:
    """A put, on `size` time steps. The `numbers` are those of `fi.Heston`, from v0 to rho."""
    option = _american(strike, days, True)
    model = ql.HestonModel(ql.HestonProcess(*_market(spot, rate), *numbers))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, size, 2 * size, size // 2))
    return option.NPV()


def heston_with_cash(
    strike: float, days: int, paid: list[tuple[int, float]], size: int, *numbers: float
) -> float:
    """A call, on `size` time steps. The `numbers` are the spot, the rate, and from v0 to rho."""
    dividends = ql.DividendVector([_today() + day for day, _ in paid], [x for _, x in paid])
    option = ql.VanillaOption(_payoff(strike, False), ql.EuropeanExercise(_today() + days))
    model = ql.HestonModel(ql.HestonProcess(*_market(*numbers[:2]), *numbers[2:]))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, dividends, size, 2 * size, size // 2))
    return option.NPV()


def quanto(
    strike: float,
    days: int,
    put: bool,
    rate: float,
    fx_vol: float,
    correlation: float,
    *market: float,
) -> float:
    """A European that is paid in the currency of this `rate`. `market` is the asset's own."""
    spot, vol, own_rate, dividend = market
    option = ql.QuantoVanillaOption(_payoff(strike, put), ql.EuropeanExercise(_today() + days))
    foreign = _process(1, fx_vol, own_rate)
    terms = (
        foreign.riskFreeRate(),
        foreign.blackVolatility(),
        ql.QuoteHandle(ql.SimpleQuote(correlation)),
    )
    option.setPricingEngine(ql.QuantoEuropeanEngine(_process(spot, vol, rate, dividend), *terms))
    return option.NPV()


def _american(strike: float, days: int, put: bool) -> Any:
    return ql.VanillaOption(_payoff(strike, put), ql.AmericanExercise(_today(), _today() + days))


def _market(spot: float, rate: float) -> tuple[Any, ...]:
    flat = (ql.FlatForward(_today(), x, ql.Actual360()) for x in (rate, 0.0))
    return *map(ql.YieldTermStructureHandle, flat), ql.QuoteHandle(ql.SimpleQuote(spot))
