"""Measure the bias and the coverage of 95% intervals over many seeds. It resumes by itself."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchstrat as ts
from studies.cases import integrands
from studies.cases.integrands import Known
from studies.cases.listed import contract
from studies.files import Results, progress, publish, table
from torchstrat import finance as fi

BUDGETS = {"small": 2**12, "usual": 2**16}
FIXED = 2**17  # evaluations with no tolerance: enough for a run to end on its fewest replicates
DTYPES = ("float32", "float64")
ESTIMATORS = ("MonteCarlo", "Stratified", "AdaptiveStratified", "LatinHypercube", "AdaptiveSobol")
LEAST_COVERAGE, MOST_BIAS, MOST_INFLATION = 0.92, 0.25, 1.5
SPARE_SEED = 10**9  # for references and tolerances, so that they share no draws with a row

GENERAL: dict[str, Callable[[], Known]] = {
    "smooth: Keister": partial(integrands.keister, 5),
    "smooth: Genz oscillatory": partial(integrands.genz, "oscillatory", 4),
    "smooth: NumPy wave": partial(integrands.in_numpy, 6),
    "kinked: ReLU network": partial(integrands.network, 8),
    "kinked: Genz continuous": partial(integrands.genz, "continuous", 6),
    "jump: one axis": partial(integrands.first_coordinate, 2, 0.7),
    "jump: orthant": partial(integrands.orthant, 4),
    "jump: Genz discontinuous": partial(integrands.genz, "discontinuous", 3),
    "heavy: lognormal σ=1": partial(integrands.lognormal, 4, 1.0),
    "heavy: lognormal σ=3": partial(integrands.lognormal, 4, 3.0),
    "rare: 1.3e-3": partial(integrands.first_coordinate, 3, 3.0),
    "rare: 2.9e-7": partial(integrands.half_space, 8, 5.0),
}
CONTRACTS: dict[str, Callable[[], tuple[fi.Option, fi.Model]]] = {
    "asian-0.5-65": partial(contract, "asian-0.5-65"),
    "barrier-60": partial(contract, "barrier-60"),
    "barrier on 5 dates": lambda: (
        fi.Barrier(fi.European(100, 0.2), 99, "down-out", 5),
        fi.BlackScholes(100, 0.3, 0.1),
    ),
    "spread": lambda: (
        fi.Basket(4, 1, [1, -1]),
        fi.BlackScholes([100, 96], [0.2, 0.1], 0.1, 0.05, 0.5),
    ),
    "Asian struck at 3 spots": lambda: (fi.Asian(300, 1, 6), fi.BlackScholes(100, 0.3, 0.05)),
    "Heston digital": lambda: (
        fi.Digital(100, 1),
        fi.Heston(100, 0.04, 1, 0.04, 0.6, -0.7, steps=4),
    ),
}


class Row(NamedTuple):
    name: str
    method: str
    budget: str
    dtype: str


@cache
def problem(name: str) -> Known:
    if name in GENERAL:
        return GENERAL[name]()
    f = fi.Payoff(*CONTRACTS[name]())
    reference = fi.price(f.option, f.model, max_evaluations=2**23, seed=SPARE_SEED)
    return Known(f, f.dim, float(reference.value))


def driver(row: Row) -> Callable[..., ts.Estimate]:
    f, dim, _ = problem(row.name)
    call = (
        partial(fi.price, f.option, f.model)
        if row.method == "price"
        else partial(ts.integrate, f, dim)
    )
    return partial(call, dtype=getattr(torch, row.dtype))


def stops_at_a_tolerance(row: Row) -> bool:
    return row.method not in ESTIMATORS and row.budget != "fixed"


@cache
def tolerance(row: Row) -> float:
    """Return a half-width that takes about the row's budget to reach."""
    runs = [
        driver(row)(max_evaluations=2 * BUDGETS[row.budget], seed=SPARE_SEED + k) for k in (1, 2, 3)
    ]
    return 1.5 * max(float(e.interval()[1].double() - e.value.double()) for e in runs)


def estimate(row: Row, seed: int) -> ts.Estimate:
    if row.budget == "fixed":
        return driver(row)(max_evaluations=FIXED, seed=seed)
    if row.method not in ESTIMATORS:
        return driver(row)(atol=tolerance(row), seed=seed)
    f, dim, _ = problem(row.name)
    steps = {"small": 4, "usual": 16}[row.budget] if "Stratified" in row.method else 2
    own = {"directions": torch.linspace(2, 1, dim)} if row.method == "Stratified" else {}
    draws, dtype = BUDGETS[row.budget] // steps, getattr(torch, row.dtype)
    sampler = getattr(ts, row.method)(dim, draws=draws, seed=seed, dtype=dtype, **own)
    for _ in range(steps):
        sampler.step(f)
    return sampler.estimate()


def sample(row: Row, seeds: range) -> list[list[float]]:
    """Return (error, standard error, covered, warned) for each seed."""
    truth, records = float(problem(row.name).value), []
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ts.AccuracyWarning)
            if stops_at_a_tolerance(row):
                tolerance(row)
            caught.clear()
            result = estimate(row, seed)
        low, high = map(float, result.interval())
        warned = any(warning.category is ts.AccuracyWarning for warning in caught)
        records.append(
            [float(result.value) - truth, float(result.stderr), low <= truth <= high, warned]
        )
    return records


def measure(results: Results, seeds: int, rounds: int, row: Row) -> tuple[Row, dict[str, Any]]:
    """Run blocks of seeds, in order, until the row is clear of its limits or `rounds` are used."""
    torch.set_num_threads(1)
    records: list[list[float]] = []
    for block in range(rounds):
        which = range(block * seeds, (block + 1) * seeds)
        records += results.get(
            f"{' '.join(row)} {which.start}-{which.stop}", partial(sample, row, which)
        )
        error, stderr, covered, warned = np.array(records, dtype=float).T
        spread = max(error.std(), 1e-300)
        figures = {
            "seeds": len(records),
            "coverage": covered.mean(),
            "warned": warned.mean(),
            "bias": error.mean() / max(np.sqrt(np.mean(stderr**2)), 1e-300),
            "inflation": stderr.mean() / spread,
            "rounding": results.get(f"{' '.join(row)} rounding", partial(set_by_rounding, row)),
        }
        noise = (LEAST_COVERAGE * (1 - LEAST_COVERAGE) / len(records)) ** 0.5
        if not faults(figures) and figures["coverage"] > LEAST_COVERAGE + noise:
            break
    return row, figures


def set_by_rounding(row: Row) -> bool:
    """Say whether the allowance for rounding makes up much of the row's error bar."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.AccuracyWarning)
        if not stops_at_a_tolerance(row):
            runs = [[estimate(row._replace(dtype=d), seed) for d in DTYPES] for seed in range(5)]
        else:
            budget = {"max_evaluations": 2 * BUDGETS[row.budget]}
            runs = [
                [driver(row._replace(dtype=d))(**budget, seed=seed) for d in DTYPES]
                for seed in range(5)
            ]
    single, double = np.array([[float(e.stderr) for e in pair] for pair in runs]).T
    if row.dtype == "float32":
        return bool(np.median(single / np.maximum(double, 1e-300)) > 1.3)
    return bool(0 < np.median(double) < 1e-14 * abs(problem(row.name).value))


def faults(figures: dict[str, Any]) -> list[str]:
    checks = {
        "coverage": figures["coverage"] < LEAST_COVERAGE,
        "bias": abs(figures["bias"]) > MOST_BIAS
        and figures["warned"] < 0.5
        and not figures["rounding"],
        "inflation": figures["inflation"] > MOST_INFLATION
        and not (figures["rounding"] or figures["warned"]),
    }
    return [name for name, failed in checks.items() if failed]


def cell(row: Row, figures: dict[str, Any]) -> str:
    # Float32 results can all round to the same number, and then have no spread.
    inflation = f"{figures['inflation']:.2f}" if figures["inflation"] < 1e6 else "∞"
    text = f"{100 * figures['coverage']:.1f}, {figures['bias']:+.2f}, {inflation}"
    text += f", warns {figures['warned']:.0%}" * bool(figures["warned"] >= 0.005)
    text += ", rounding" * figures["rounding"] + f", {figures['seeds']} seeds" * (
        figures["seeds"] != figures["first"]
    )
    return f"**{text}**" if faults(figures) else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seeds", type=int, default=400, help="seeds a row")
    add("--rounds", type=int, default=5, help="most blocks of seeds for a row that is in doubt")
    add("--only", default="", help="only rows whose integrand, method or budget holds this text")
    add("--all-dtypes", action="store_true", help="both dtypes at both budgets, at twice the cost")
    add("--jobs", type=int, default=multiprocessing.cpu_count(), help="processes")
    add(
        "--cache", type=Path, default=Path("runs/error_bars"), help="finished rows; delete to rerun"
    )
    add("--page", type=Path, help="the Markdown page to fill in; by default one in the cache")
    args = parser.parse_args()

    groups = [(list(GENERAL), [*ESTIMATORS, "integrate"]), (list(CONTRACTS), ["price"])]
    rows = []
    for names, methods in groups:
        for i, name in enumerate(names):
            rows += [
                Row(name, method, budget, dtype)
                for j, budget in enumerate(BUDGETS)
                for k, dtype in enumerate(DTYPES)
                for method in methods
                if args.all_dtypes or (i + j + k) % 2 == 0
            ]
            rows.append(Row(name, methods[-1], "fixed", "float64"))
    rows = [row for row in rows if args.only in " ".join(row)]
    work = partial(measure, Results(args.cache), args.seeds, args.rounds)
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        measured = dict(progress(pool.imap_unordered(work, rows), total=len(rows), unit="row"))

    tables = []
    for _, methods in groups:
        lines: dict[tuple[str, ...], dict[str, str]] = {}
        for row in (row for row in rows if row.method in methods):
            text = cell(row, measured[row] | {"first": args.seeds})
            lines.setdefault((row.name, row.budget, row.dtype), {})[row.method] = text
        body = [
            [*key, *(cells.get(method, "") for method in methods)] for key, cells in lines.items()
        ]
        tables.append(table(["integrand", "budget", "dtype", *methods], body))
    failing = sum(bool(faults(figures)) for figures in measured.values())
    text = "\n\n".join(
        [f"{len(rows) - failing} of {len(rows)} cells are within all three limits.", *tables]
    )
    print(text)
    publish(args.page or args.cache / "error-bars.md", "results", text)


if __name__ == "__main__":
    main()
