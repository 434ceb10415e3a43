"""The shortcuts of `finance/`, each with a switch and the trades that it serves."""

import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import torchstrat as ts
from studies.cases import processes
from torchstrat import finance as fi

Rng = np.random.Generator


def black_scholes(rng: Rng, assets: int = 1, **terms: Any) -> fi.Model:
    vols = rng.uniform(0.15, 0.45, assets).squeeze()
    return fi.BlackScholes(100 + 0 * vols, vols, 0.03, correlation=rng.uniform(0.2, 0.7), **terms)


def with_cash(rng: Rng) -> fi.Model:
    return black_scholes(rng, cash_dividends=[(rng.uniform(0.1, 0.4), 2), (0.7, 2)])


def heston(rng: Rng, steps: int | None = None) -> fi.Model:
    return fi.Heston(
        100, 0.04, rng.uniform(1.5, 3), 0.05, rng.uniform(0.2, 0.6), -0.6, 0.03, 0, steps
    )


def local_vol(rng: Rng, assets: int = 1, steps: int | None = None) -> fi.Model:
    vols = [partial(processes.power_law, rng.uniform(0.2, 0.3), -0.6, 100) for _ in range(assets)]
    return fi.LocalVol([100] * assets, vols, 0.03, steps=steps, correlation=0.5)


def own_process(rng: Rng) -> fi.Model:
    numbers = {"vol": 0.2, "kappa": 2, "theta": 0.05, "xi": rng.uniform(0.2, 0.5), "rho": -0.6}
    return processes.TruncatedHeston(100, 0.03, 2, **numbers)


class Spread(fi.Option):
    def forward(self, prices: torch.Tensor) -> torch.Tensor:
        return (prices[:, :, 0].mean(1) - 95).clamp(0, 20)


class Strip(fi.Option):
    def cash_flows(self, prices: torch.Tensor) -> torch.Tensor:
        return (97 - prices[:, :, 0]).relu()


class Accrual(fi.Option):
    def forward(self, prices: torch.Tensor) -> torch.Tensor:
        return ((prices[:, :, 0] - 100).abs() < 12).to(prices.dtype).mean(1)


TRADES: dict[str, Callable[[Rng], fi.Option]] = {
    "call": lambda rng: fi.European(rng.uniform(85, 120), 1),
    "digital": lambda rng: fi.Digital(rng.uniform(85, 120), 1),
    "Asian": lambda rng: fi.Asian(rng.uniform(85, 125), 1, int(rng.integers(8, 60))),
    "basket": lambda rng: fi.Basket(rng.uniform(85, 120), 1, rng.dirichlet([4] * 8)),
    "cliquet": lambda rng: fi.Cliquet(1, int(rng.integers(4, 13)), -0.04, rng.uniform(0.03, 0.06)),
    "note": lambda rng: fi.Autocall(2, 8, 100, 0.02, 0.8, rng.uniform(0.55, 0.7)),
    "spread": lambda rng: Spread(1, int(rng.integers(8, 60))),
    "accrual": lambda rng: Accrual(1, int(rng.integers(12, 250))),
    "barrier": lambda rng: fi.Barrier(
        fi.European(rng.uniform(90, 110), 1), rng.uniform(75, 90), "down-out", 48
    ),
    "strip": lambda rng: Strip(1, int(rng.integers(3, 9))),
}
MODELS: dict[str, Callable[[Rng], fi.Model]] = {
    "Black-Scholes": black_scholes,
    "3 assets": partial(black_scholes, assets=3),
    "8 assets": partial(black_scholes, assets=8),
    "cash": with_cash,
    "Heston": heston,
    "Heston on 48 steps": partial(heston, steps=48),
    "local vol": local_vol,
    "local vol on 48 steps": partial(local_vol, steps=48),
    "3 local vols": partial(local_vol, assets=3),
    "own process": own_process,
}
CALLS: dict[str, Callable[..., list[ts.Estimate]]] = {
    "price": lambda *terms, **goal: [fi.price(*terms, **goal)],
    "vega": lambda *terms, **goal: [*fi.greeks(*terms, which=["vega"], **goal).values()],
    "greeks": lambda *terms, **goal: [
        *fi.greeks(*terms, which=["delta", "gamma"], **goal).values()
    ],
}


def nothing(*_: Any) -> None:
    return None


def declined(*_: Any) -> str:
    return "it is switched off"


LOGNORMAL = ["price, Asian, Black-Scholes", "price, basket, 8 assets"]
# Each part's place and stand-in, and the calls on which it acts.
PARTS: dict[str, tuple[str, Any, list[str]]] = {
    "the series for the root": ("numerics.root_finding._SERIES_ERROR", 0, LOGNORMAL),
    "turning the direction to the strike": ("engines.preintegration._AIMS", 1, LOGNORMAL),
    "Greeks by the heat equation": (
        "risk.analytic._MOST_NUMBERS",
        0,
        ["greeks, Asian, Black-Scholes", "greeks, basket, 8 assets"],
    ),
    "integrating out the last Euler step": (
        "schemes.log_euler.LogEuler.gaussian_increments",
        nothing,
        [
            f"{call}, {trade}, local vol on 48 steps"
            for call in ("price", "greeks")
            for trade in ("call", "digital")
        ],
    ),
    "pre-integration with cash dividends": (
        "engines.cash_average.CashAverage.of",
        declined,
        ["price, Asian, cash"],
    ),
    "a note's own formula": (
        "engines.own_formula.OwnFormula.of",
        declined,
        ["price, note, 3 assets", "greeks, note, 3 assets"],
    ),
    "the geometric control": (
        "controls.choice._geometric_average",
        nothing,
        ["price, Asian, Heston"],
    ),
    "replication by calls": (
        "controls.replication._MOST_LEFT",
        0,
        ["price, cliquet, Heston", "price, strip, local vol"],
    ),
    "calls on a payoff's kinks": (
        "controls.replication._on_kinks",
        lambda *x: x,
        ["price, cliquet, Heston", "greeks, strip, local vol"],
    ),
    "moments from a grid": (
        "controls.prices.factor_axis",
        declined,
        ["price, call, own process", "price, cliquet, own process"],
    ),
    "sorted paths": (
        "engines.plain.sorting_key_of",
        nothing,
        ["price, cliquet, Black-Scholes", "price, cliquet, local vol on 48 steps"],
    ),
    "keeping the variance's path under a bump": (
        "risk.bumped.Bumped._memo_at",
        nothing,
        ["greeks, Asian, Heston on 48 steps", "greeks, spread, Heston on 48 steps"],
    ),
    "bumping all the spots on one set of paths": (
        "risk.spot_bumps.SpotBumps.serves",
        nothing,
        ["greeks, note, 3 local vols", "greeks, spread, Heston on 48 steps"],
    ),
    "tables that are linear in the numbers": (
        "risk.linear_tables.LinearTables.of",
        nothing,
        ["greeks, Asian, local vol", "vega, Asian, local vol", "vega, note, 3 local vols"],
    ),
    "the trial of differences against likelihood ratios": (
        "risk.comparison._MOST_ENTRIES",
        0,
        ["greeks, accrual, Black-Scholes", "greeks, accrual, local vol on 48 steps"],
    ),
    "balancing a stencil across jumps": (
        "risk.steps.balanced_stencil",
        nothing,
        ["greeks, accrual, Black-Scholes", "greeks, accrual, local vol on 48 steps"],
    ),
    "sorted paths under a process": (
        "schemes.log_euler.LogEuler.path_steps",
        nothing,
        ["price, cliquet, local vol", "price, barrier, local vol on 48 steps"],
    ),
    "smoothing a note": (
        "plan._SMOOTHING",
        0,
        ["price, note, 3 local vols", "greeks, note, 3 local vols"],
    ),
    "float32 paths": (
        "running.spending.Rounding.admits",
        nothing,
        ["price, note, 3 local vols", "price, spread, Heston"],
    ),
    "the study's directions for the run": (
        "running.study.lifted",
        nothing,
        ["price, note, 3 local vols", "price, spread, Heston"],
    ),
    "the shortcut for a mild variance": (
        "models.heston.Heston.is_mild",
        nothing,
        ["price, Asian, Heston on 48 steps"],
    ),
}


def cost(call: str, switch: AbstractContextManager[Any], seed: int, evaluations: int) -> float:
    """Return the log of the standard error that one second would leave, at Monte Carlo's rate."""
    how, trade, model = call.split(", ")
    rng = np.random.default_rng(seed)
    terms = TRADES[trade](rng), MODELS[model](rng)
    with switch, warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        start = time.process_time()
        estimates = CALLS[how](*terms, max_evaluations=evaluations, seed=seed, progress=False)
        seconds = time.process_time() - start
    errors = torch.cat([x.stderr.flatten() for x in estimates])
    return float(errors.log().mean()) + np.log(seconds) / 2


def row(seeds: range, evaluations: int, name: str) -> list[str]:
    """Return the error at equal time without one part, over that with it, for each of its calls."""
    place, stand_in, calls = PARTS[name]
    cells = []
    for call in calls:
        cost(call, nullcontext(), seeds[0], 2**11)  # the first run of a kind is slow
        losses = [
            cost(call, patch(f"torchstrat.finance.{place}", stand_in), seed, evaluations)
            - cost(call, nullcontext(), seed, evaluations)
            for seed in seeds
        ]
        cells.append(f"{np.exp(np.mean(losses)):,.2f} ({call})")
    return [name, "; ".join(cells)]
