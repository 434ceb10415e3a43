"""True errors of quantiles and shortfalls, beside plain and Sobol points given the same time. Run
it on an idle machine."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

import torchstrat as ts
from studies.cases.random_losses import LOSSES, Loss, loss
from studies.files import progress, publish, table

LEVELS, EVALUATIONS = (0.999, 0.9999), 2**18
_ROWS = 2**14  # in a batch, which then stays in cache
Draw = Callable[[int, int], Callable[[], Tensor]]  # a dim and a seed, to what gives each batch


def plain(dim: int, seed: int) -> Callable[[], Tensor]:
    generator = torch.Generator().manual_seed(seed)
    return lambda: torch.randn(_ROWS, dim, generator=generator)  # float32 is the quicker


def sobol(dim: int, seed: int) -> Callable[[], Tensor]:
    points = qmc.Sobol(dim, seed=seed)
    return lambda: (torch.from_numpy(points.random(_ROWS)) * 2 - 1 + 2**-30).erfinv() * 2**0.5


def peer(draw: Draw, f: Loss, level: float, seconds: float, seed: int) -> list[float]:
    """Return the quantile and the shortfall of as many draws as the time allows. Picking the
    largest is left off the clock."""
    start, batch, values = time.perf_counter(), draw(len(f.axes), seed), []
    while time.perf_counter() - start < seconds:
        values.append(f(batch()))
    largest = torch.cat(values).topk(math.ceil((1 - level) * _ROWS * len(values))).values
    return [largest[-1].item(), largest.mean().item()]


def row(kind: str, level: float, shortfall: bool, seeds: int) -> list[str]:
    """Each seed has a loss of its own, and errors are in its distance from the median."""
    estimator, errors, times = ts.expected_shortfall if shortfall else ts.quantile, [], []
    for seed in range(seeds):
        f, options = loss(np.random.default_rng(seed), kind), {"max_evaluations": EVALUATIONS}
        start = time.perf_counter()
        found = [
            float(estimator(f, len(f.axes), level=level, seed=seed, progress=False, **options))
        ]
        times.append(time.perf_counter() - start)
        found += [peer(x, f, level, times[-1], seed)[shortfall] for x in (plain, sobol)]
        truth = f.exact(level, 2**15)[shortfall]
        errors.append((np.array(found) - truth) / (truth - f.exact(0.5, 2**10)[0]))
    ours, *others = np.square(errors).mean(0) ** 0.5
    name = f"{kind}, {'shortfall' if shortfall else 'quantile'} at {level:.2%}"
    return [
        name,
        f"{statistics.median(times):.2f}",
        f"{ours:.1e}",
        *(f"{x / ours:.1f}" for x in others),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=24, help="losses and runs behind each error")
    parser.add_argument("--page", type=Path, help="a Markdown page to put the table in")
    args = parser.parse_args()
    torch.set_num_threads(1)
    ts.quantile(lambda y: y[:, 0], 2, level=0.999)  # the first call pays for imports
    cases = [(x, y, z) for x in LOSSES for z in (False, True) for y in LEVELS]
    header = ["loss", "seconds", "relative error", "plain ÷ ours", "Sobol ÷ ours"]
    text = table(header, [row(*case, args.seeds) for case in progress(cases)])
    print(text)
    if args.page:
        publish(args.page, "tails", text)


if __name__ == "__main__":
    main()
