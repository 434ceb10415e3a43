"""True errors at equal time under models that take time steps, the bias of the steps included."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

from studies.cases.smiles import Case, case
from studies.files import Results, progress, table
from studies.peers import stepping as stepping_peers
from torchstrat import finance as fi

PEERS = {"SciPy": stepping_peers.scipy_sobol, "QuantLib Sobol": stepping_peers.quantlib_sobol}
OURS = {"price": "model", "price, own process": "process"}
SHARES = (4, 1)  # of the time, at which errors are compared
MOST = 100  # a ratio counts as no more in the geometric mean
Point = list[float]  # seconds, the true error, and for ours the worst error in standard errors


def our_point(trade: Case, name: str, seconds: float, seeds: int, device: str) -> Point:
    call = partial(
        fi.price, trade.option, getattr(trade, OURS[name]), device=device, progress=False
    )
    call(max_seconds=0.1, seed=10**9)
    times, errors, worst = [], [], 0.0
    for seed in range(seeds):
        start = time.perf_counter()
        found = call(max_seconds=seconds, seed=seed)
        errors.append(float(found) - trade.price)
        times.append(time.perf_counter() - start)
        worst = max(worst, abs(errors[-1]) / math.hypot(found.stderr, trade.blur))
    # Running late is charged at Sobol's rate, and finishing early earns nothing.
    took = statistics.median(times)
    return [took, max(_root_mean_square(errors), trade.blur) * max(took / seconds, 1), worst]


def peer_point(trade: Case, name: str, seconds: float, seeds: int, device: str) -> Point:
    """Return that of the best number of steps, or nothing if the peer cannot price the trade."""
    runs = (PEERS[name](trade, steps, device) for steps in stepping_peers.STEPS)
    count = seeds if name == "SciPy" else 1
    points = [_in_time(run, trade.price, seconds, count) for run in runs if run]
    return min(points, key=lambda x: x[1], default=[])


def _in_time(run: Callable[[int, int], float], truth: float, seconds: float, seeds: int) -> Point:
    """Take the power of two of draws that is nearest the time, and bring the noise to that time."""
    size, took = 2**7, 0.0
    while took < seconds / 2**0.5:
        size, start = 2 * size, time.perf_counter()
        errors = [run(size, 0) - truth]
        took = time.perf_counter() - start
    errors += [run(size, seed) - truth for seed in range(1, seeds)]
    noise = statistics.variance(errors) if seeds > 1 else 0.0
    bias = max(_root_mean_square(errors) ** 2 - noise, 0)
    noise = _root_mean_square(errors) ** 2 - bias
    return [took, math.sqrt(bias + noise * (took / seconds) ** 1.5)]


def _root_mean_square(errors: list[float]) -> float:
    return math.sqrt(statistics.fmean(x * x for x in errors))


def report(names: list[str], seeds: int, args: argparse.Namespace, results: Results) -> str:
    """Measure the cases of these `names`, and return the tables."""
    methods, points = [*OURS, *(x for x in PEERS if x in args.peers)], {}
    for name in progress(names, unit="case"):
        trade = case(name, args.terms)
        for method in methods:
            for share in SHARES:
                measure = our_point if method in OURS else peer_point
                points[name, method, share] = results.get(
                    f"{name} {args.terms} {method} {share}",
                    partial(measure, trade, method, args.seconds / share, seeds, args.device),
                )
    errors, ratios = [], []
    for name in names:
        cells = [f"{x[1]:.1e}" if (x := points[name, method, 1]) else "" for method in methods]
        worst = max(points[name, method, share][2] for method in OURS for share in SHARES)
        errors.append([name, *cells, f"{worst:.1f}"])
    for method in OURS:
        for share in SHARES:
            gains = [points[x, "SciPy", share][1] / points[x, method, share][1] for x in names]
            mean = statistics.geometric_mean(min(x, MOST) for x in gains)
            cells = [f"{x:,.1f}" if x < MOST else f"{x:,.0f}" for x in (*gains, mean)]
            ratios.append([f"{method}, {args.seconds / share:g} s", *cells])
    return "\n\n".join(
        [
            f"### Error after {args.seconds:g} s, in continuous time",
            table(["case", *methods, "our worst error ÷ stderr"], errors),
            "### SciPy's error ÷ ours, in continuous time",
            table(["", *names, "geometric mean"], ratios),
        ]
    )
