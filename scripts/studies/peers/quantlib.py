"""QuantLib's engines as peers. Both are deterministic, so they ignore the seed."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql

from studies.peers.libraries import Run
from torchstrat import finance as fi

_CHOI_LAMBDA = 200.0  # so large that the limit on nodes, our `size`, sets the accuracy


def sobol_engine(option: fi.Option, model: fi.Model, device: str) -> Run | None:
    """Sobol points with a Brownian bridge and, on Asians, the geometric control variate."""

    def engine(processes: list[Any], correlation: Any, size: int) -> Any:
        common = {"brownianBridge": True, "requiredSamples": size - 1}
        if isinstance(option, fi.Asian):
            return ql.MCDiscreteArithmeticAPEngine(
                processes[0], "ld", controlVariate=True, **common
            )
        if isinstance(option, fi.Barrier):
            return ql.MCBarrierEngine(
                processes[0], "ld", timeSteps=len(option.times()), isBiased=True, **common
            )
        joint = ql.StochasticProcessArray(processes, correlation)
        return ql.MCEuropeanBasketEngine(joint, "ld", timeSteps=1, requiredSamples=size - 1)

    return _pricer(option, model, engine)


def choi_engine(option: fi.Option, model: fi.Model, device: str) -> Run | None:
    """Choi's Gauss-Hermite quadrature, for Asians and baskets."""

    def engine(processes: list[Any], correlation: Any, size: int) -> Any:
        if isinstance(option, fi.Asian):
            return ql.ChoiAsianEngine(processes[0], _CHOI_LAMBDA, size)
        return ql.ChoiBasketEngine(processes, correlation, _CHOI_LAMBDA, size, True, True)

    return None if isinstance(option, fi.Barrier) else _pricer(option, model, engine)


def _pricer(option: fi.Option, model: fi.Model, engine: Callable[..., Any]) -> Run | None:
    core = option.option if isinstance(option, fi.Barrier) else option
    if not isinstance(core, fi.Asian | fi.Basket | fi.European):
        return None  # its Monte Carlo engines have no such payoff, or only a continuous one
    if not isinstance(model, fi.BlackScholes) or (
        core is not option and isinstance(core, fi.Asian)
    ):
        return None
    # QuantLib wants whole days. One day a date, with rates rescaled, is the same contract.
    today, days, dates = ql.Settings.instance().evaluationDate, ql.Actual360(), len(option.times())
    speed = float(option.maturity) * 360 / dates

    def curve(rate: float) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate * speed, days))

    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            curve(0.0),
            curve(float(model.rate)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), vol * speed**0.5, days)
            ),
        )
        for spot, vol in zip(
            model.spot.reshape(-1).tolist(), model.vol.reshape(-1).tolist(), strict=True
        )
    ]
    assets = range(len(processes))
    correlation = ql.Matrix(
        [[1.0 if i == j else float(model.correlation) for i in assets] for j in assets]
    )
    payoff, exercise = (
        ql.PlainVanillaPayoff(ql.Option.Call, float(core.strike)),
        ql.EuropeanExercise(today + dates),
    )

    def run(size: int, seed: int) -> float:
        if isinstance(option, fi.Asian):
            fixings = [today + day for day in range(1, dates + 1)]
            instrument = ql.DiscreteAveragingAsianOption(
                ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise
            )
        elif isinstance(option, fi.Barrier):
            instrument = ql.BarrierOption(
                ql.Barrier.DownOut, float(option.level), 0.0, payoff, exercise
            )
        else:
            instrument = ql.BasketOption(ql.AverageBasketPayoff(payoff, len(processes)), exercise)
        instrument.setPricingEngine(engine(processes, correlation, size))
        return instrument.NPV()

    return run
