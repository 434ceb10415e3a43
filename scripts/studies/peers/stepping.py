"""Peers under models that take time steps. Each maps a case and a number of steps to
`run(size, seed) -> price`, or to None if it cannot price the case."""

import math
from collections.abc import Callable

import numpy as np
import QuantLib as ql
import torch
from torch import Tensor

from studies.cases.smiles import SPOT, Case
from studies.peers import libraries as peers
from torchstrat import finance as fi

STEPS = (16, 64, 256)  # each peer gets whichever of these turns out best
_ROWS = 4096  # paths at once; fewer leave Python's time in view, and more leave the cache
_SWITCH = 1.5  # Andersen's critical ψ
_TABLE = (120, 600)  # times and prices at which QuantLib is given the surface


def scipy_sobol(case: Case, steps: int, device: str) -> peers.Run:
    """Sobol points on a Brownian bridge, with log-Euler or quadratic-exponential steps."""
    from scipy.stats import qmc

    option, model = case.option, case.model
    times, maturity = option.times(), float(option.maturity)
    dates = int((times > 0).sum())
    each = max(round(steps / dates), 1)
    factors, move = (2, _heston) if isinstance(model, fi.Heston) else (1, _local_vol)
    bridge = peers.motions(each * dates, 1, "Brownian bridge").T.to(device)
    advance, discount = move(model, maturity / len(bridge)), math.exp(-model.rate * maturity)

    def paid(normals: Tensor) -> Tensor:
        noise = [bridge @ normals[:, factor::factors].T for factor in range(factors)]
        start = normals.new_full((len(normals),), math.log(SPOT))
        state, logs = (start, getattr(model, "v0", start).to(start).expand_as(start)), [start]
        for step, shocks in enumerate(zip(*noise, strict=True)):
            state = advance(step, *state, *shocks)
            logs += [state[0]] * ((step + 1) % each == 0)
        return option(torch.stack(logs[-len(times) :], 1).exp()[:, :, None])

    def run(size: int, seed: int) -> float:
        rng, rows, total = np.random.default_rng(seed), min(_ROWS, size // peers.REPLICATES), 0.0
        for _ in range(peers.REPLICATES):
            engine = qmc.Sobol(factors * len(bridge), rng=rng)
            for _ in range(size // peers.REPLICATES // rows):
                total += float(paid(peers.normals_of(engine.random(rows), device)).sum())
        return discount * total / size

    return run


def _local_vol(model: fi.LocalVol, length: float) -> Callable[..., tuple[Tensor, Tensor]]:
    carry = float(model.rate) * length

    def advance(step: int, logs: Tensor, unused: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        deviation = model.vol(logs.new_tensor((step + 0.5) * length), logs.exp()) * length**0.5
        return torch.addcmul(logs + carry, deviation, z.sub(deviation, alpha=0.5)), unused

    return advance


def _heston(model: fi.Heston, length: float) -> Callable[..., tuple[Tensor, Tensor]]:
    """Andersen (2008), with the trapezoid rule for the integral of the variance."""
    _, kappa, theta, xi, rho = map(float, model.variance_dynamics())
    decay = math.exp(-kappa * length)
    slope, base = xi**2 * decay * (1 - decay) / kappa, theta * (xi * (1 - decay)) ** 2 / (2 * kappa)
    carry = (float(model.rate) - rho * kappa * theta / xi) * length
    half, own = (kappa * rho / xi - 0.5) * length / 2, (1 - rho**2) * length / 2

    def advance(_: int, logs: Tensor, v: Tensor, zv: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        mean = theta * (1 - decay) + decay * v
        psi = (base + slope * v) / mean.square()
        twice = 2 / psi.clamp(max=_SWITCH)
        b2 = twice - 1 + (twice * (twice - 1)).sqrt()
        quadratic = mean / (1 + b2) * (b2.sqrt() + zv).square()
        stretch = (psi + 1) / 2
        exponential = -mean * stretch * (stretch / 2 * (zv * 0.5**0.5).erfc()).log().clamp(max=0)
        after = torch.where(psi <= _SWITCH, quadratic, exponential)
        logs = logs + carry + (half - rho / xi) * v + (half + rho / xi) * after
        return torch.addcmul(logs, (own * (v + after)).sqrt(), z), after

    return advance


def quantlib_sobol(case: Case, steps: int, device: str) -> peers.Run | None:
    """Its engines for Europeans, barriers on dates and geometric Asians. It has none for a cliquet
    under Heston. They are deterministic, so the seed is ignored."""
    if case.strip is None:
        return None
    strip, model, today = case.strip, case.model, ql.Settings.instance().evaluationDate
    # QuantLib wants whole days. Any whole number a date, with time rescaled, is the same contract.
    each = max(round(steps / strip.dates), 1)
    speed, days = strip.maturity * 360 / (each * strip.dates), ql.Actual360()
    dates, rate = [today + each * (x + 1) for x in range(strip.dates)], float(model.rate)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, x * speed, days)) for x in (rate, 0)
    ]
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    payoff = ql.PlainVanillaPayoff(strip.side, strip.strike)
    if isinstance(model, fi.Heston):
        *scaled, rho = map(float, model.variance_dynamics())
        process = ql.HestonProcess(*curves, spot, *(x * speed for x in scaled), rho)
    else:
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
        handles = ql.BlackVolTermStructureHandle(flat), _surface(case, speed)
        process = ql.GeneralizedBlackScholesProcess(spot, *curves[::-1], *handles)

    def priced(instrument: ql.Instrument, engine: ql.PricingEngine) -> float:
        instrument.setPricingEngine(engine)
        return instrument.NPV()

    def run(size: int, seed: int) -> float:
        last, draws = ql.EuropeanExercise(dates[-1]), {"requiredSamples": size - 1}
        if isinstance(model, fi.Heston):
            return priced(
                ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, payoff, last),
                ql.MCDiscreteGeometricAPHestonEngine(process, "ld", timeSteps=steps, **draws),
            )
        draws["brownianBridge"] = True
        if strip.barrier is not None:  # it watches on every step, so there is one step a date
            return priced(
                ql.BarrierOption(ql.Barrier.DownOut, strip.barrier, 0.0, payoff, last),
                ql.MCBarrierEngine(process, "ld", timeSteps=strip.dates, isBiased=True, **draws),
            )
        values = [
            priced(
                ql.VanillaOption(payoff, ql.EuropeanExercise(date)),
                ql.MCEuropeanEngine(process, "ld", timeSteps=date - today, **draws),
            )
            for date in dates
        ]
        return float(np.mean(values * np.exp(-rate * (strip.maturity - strip.times()))))

    return run


def _surface(case: Case, speed: float) -> ql.LocalVolTermStructureHandle:
    times = torch.linspace(0.01, 1, _TABLE[0], dtype=peers.F64) ** 2 * float(case.option.maturity)
    prices = SPOT * (0.05 * torch.linspace(-5, 4.5, _TABLE[1], dtype=peers.F64).sinh()).exp()
    vols = torch.stack([case.model.vol(time, prices) for time in times], 1) * speed**0.5
    table = (times / speed).tolist(), prices.tolist(), ql.Matrix(vols.tolist())
    today = ql.Settings.instance().evaluationDate
    return ql.LocalVolTermStructureHandle(ql.FixedLocalVolSurface(today, *table, ql.Actual360()))
