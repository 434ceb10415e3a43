"""True errors at equal time on worst-of notes under local volatility, against compiled code."""

import argparse
import math
import statistics
import time
from functools import partial

import numpy as np

from studies.files import Results, progress, table
from studies.peers import note_baseline
from studies.peers.note_baseline import Note
from torchstrat import finance as fi

SPLITS = (8, 12, 16, 24, 32, 48)  # the baseline's steps between two dates of the knock-in
_REFERENCE = 8  # times the seconds, for the finer of the two runs behind a true price
_LEAST_PATHS = 2048


def random_note(rng: np.random.Generator, assets: int) -> Note:
    years, each_year = int(rng.integers(1, 4)), int(rng.choice([2, 4]))
    first, fall = rng.uniform(0.95, 1.05), rng.uniform(0, 0.08) / each_year

    def uniform(low: float, high: float) -> tuple[float, ...]:
        return tuple(rng.uniform(low, high, assets).tolist())

    return Note(
        maturity=years,
        call_levels=tuple(first - fall * date for date in range(years * each_year)),
        coupon=rng.uniform(0.05, 0.12) / each_year,
        coupon_level=rng.uniform(0.65, 0.8),
        knock_in=rng.uniform(0.55, 0.7),
        monitoring=12 * years,
        rate=rng.uniform(0, 0.05),
        dividends=uniform(0, 0.04),
        correlation=rng.uniform(0.3, 0.8),
        levels=uniform(0.15, 0.3),
        skews=uniform(0.3, 1),
    )


def notes(seed: int) -> dict[str, Note]:
    """Return the fixed note, and a random one on each number of assets."""
    rng = np.random.default_rng(seed)
    return {"fixed": Note()} | {f"random {x}": random_note(rng, x) for x in range(2, 6)}


def _in_time(note: Note, steps: int, seconds: float, seed: int) -> tuple[float, float, float]:
    """Run the baseline on the power of two of paths that is nearest the time."""
    paths = _LEAST_PATHS
    while (took := note_baseline.price(note, steps, paths, seed)[2]) < seconds / 16:
        paths *= 4
    paths = max(2 ** round(math.log2(paths * seconds / took)), _LEAST_PATHS)
    return note_baseline.price(note, steps, paths, seed)


def reference(note: Note, seconds: float) -> list[float]:
    """Return the true price, its standard error, and the baseline's bias times its steps. They come
    from the baseline alone, by Richardson's extrapolation of order 1."""
    steps = 2 * note.monitoring
    coarse, coarse_error, _ = _in_time(note, steps, _REFERENCE * seconds / 4, 10**3)
    fine, fine_error, _ = _in_time(note, 4 * steps, _REFERENCE * seconds, 10**3 + 1)
    error = math.hypot(4 * fine_error, coarse_error) / 3
    return [(4 * fine - coarse) / 3, error, (coarse - fine) * steps * 4 / 3]


def baseline_point(note: Note, bias: float, seconds: float) -> list[float]:
    """Return its least error in the time, and the steps that give it."""
    points = []
    for split in SPLITS:
        steps = split * note.monitoring
        _, stderr, took = _in_time(note, steps, seconds, split)
        points.append([math.hypot(stderr * (took / seconds) ** 0.5, bias / steps), steps])
    return min(points)


def our_runs(note: Note, seconds: float, seeds: int, device: str) -> list[list[float]]:
    """Return the price, the standard error and the seconds of each run."""
    call, runs = partial(fi.price, *note.contract(), device=device, progress=False), []
    call(max_seconds=0.1, seed=10**9)
    for seed in range(seeds):
        start = time.perf_counter()
        found = call(max_seconds=seconds, seed=seed)
        runs.append([float(found), float(found.stderr), time.perf_counter() - start])
    return runs


def report(seconds: float, seeds: int, args: argparse.Namespace, results: Results) -> str:
    """Measure each note, and return the table."""
    rows, ratios = [], []
    for name, note in progress(notes(args.terms).items(), unit="note"):
        key = f"note {name} {args.terms}"
        truth, blur, bias = results.get(f"{key} reference", partial(reference, note, seconds))
        theirs, steps = results.get(f"{key} C", partial(baseline_point, note, bias, seconds))
        runs = results.get(f"{key} price", partial(our_runs, note, seconds, seeds, args.device))
        values, stderrs, times = np.array(runs).T
        # Running late is charged, and finishing early earns nothing.
        ours = (np.mean((values - truth) ** 2) * max(np.median(times) / seconds, 1)) ** 0.5
        worst = np.max(np.abs(values - truth) / np.hypot(stderrs, blur))
        ratios.append(theirs / ours)
        terms = [name, len(note.levels), note.maturity, f"{truth:.4f} ± {blur:.4f}"]
        errors = [f"{ours:.4f}", f"{theirs:.4f}", steps, f"{ratios[-1]:.2f}", f"{worst:.1f}"]
        rows.append([*terms, *errors])
    rows.append(
        ["**geometric mean**", *[""] * 6, f"**{statistics.geometric_mean(ratios):.2f}**", ""]
    )
    header = ["note", "assets", "years", "true price", "price", "C", "its steps", "C ÷ price"]
    return f"### Error after {seconds:g} s\n\n{table([*header, 'our worst error ÷ stderr'], rows)}"
