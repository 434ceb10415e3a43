"""The Greeks of own payoffs that jump, against a Sobol script that bumps."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from studies.cases.random_jumps import GREEKS, JUMPS, LISTED, Jumping
from torchstrat import finance as fi

_BATCH = 2**18  # numbers, which stay in cache


def script(case: Jumping, draws: int, seed: int) -> list[float]:
    """One scrambled sequence on principal components. The spot moves by 1% on the same paths, and
    the vol by one point."""
    spot, vol, rate, dividend, maturity, dates = case.market
    times = torch.arange(1, dates + 1, dtype=torch.float64) * (maturity / dates)
    sizes, axes = torch.linalg.eigh(times.minimum(times[:, None]))
    loadings, discounts = (axes * sizes.sqrt()).flip(1).T, (-rate * times).exp()
    sobol, totals = torch.quasirandom.SobolEngine(dates, scramble=True, seed=seed), 0.0
    rows = min(1 << (_BATCH // dates).bit_length(), draws)

    def paths(motions: Tensor, vol: float) -> Tensor:
        return spot * torch.add((rate - dividend - vol**2 / 2) * times, motions, alpha=vol).exp()

    for _ in range(draws // rows):
        levels = sobol.draw(rows, dtype=torch.float64).clamp(1e-12, 1 - 1e-12)
        motions = torch.erfinv(2 * levels - 1) * 2**0.5 @ loadings
        base = paths(motions, vol)
        each = (
            base,
            base * 1.01,
            base * 0.99,
            paths(motions, vol + 0.01),
            paths(motions, vol - 0.01),
        )
        totals = totals + torch.stack([case.paid(x).sum(0) @ discounts for x in each]) / draws
    middle, up, down, higher, lower = totals.tolist()
    step = 0.01 * spot
    return [(up - down) / (2 * step), (up - 2 * middle + down) / step**2, (higher - lower) / 0.02]


def ours(case: Jumping, draws: int, seed: int) -> list[float]:
    greeks = fi.greeks(
        *case.trade(), which=GREEKS, max_evaluations=draws, seed=seed, progress=False
    )
    return [float(greeks[name]) for name in GREEKS]


def errors(
    method: Callable[..., list[float]], case: Jumping, draws: int, seeds: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the squared biases and the variances of the three Greeks, and the seconds of a run."""
    truths, start = case.truths(), time.process_time()
    misses = np.array([method(case, draws, x) for x in range(seeds)]) - [truths[x] for x in GREEKS]
    variances = misses.var(0, ddof=1)
    biases = (misses**2).mean(0) - variances
    return biases, variances, (time.process_time() - start) / seeds


def jump_greeks(draws: int = 2**17, seeds: int = 8) -> Iterator[tuple[str, str]]:
    """The script runs for about our time, and its noise is scaled to exactly that."""
    rng = np.random.default_rng(31)
    cases = LISTED | {f"{name}, random terms": draw(rng) for name, draw in JUMPS.items()}
    for name, case in cases.items():
        *own, seconds = errors(ours, case, draws, seeds)
        pace = errors(script, case, draws // 8, 2)[2] / (draws // 8)
        biases, variances, theirs = errors(script, case, 1 << round(np.log2(seconds / pace)), seeds)
        ratios = (sum(own) / (biases.clip(0) + variances * theirs / seconds)) ** 0.5
        yield (
            f"True error of delta, gamma and vega ÷ a bumped Sobol script's: {name}, "
            f"{case.market.dates} dates",
            "{:.2f}, {:.2f}, {:.2f}".format(*ratios) + f" (in {seconds:.1f} s)",
        )
