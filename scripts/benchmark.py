"""True error against time, for torchstrat and its peers. Needs the `bench` extra.

Run it on an idle machine. It resumes by itself.
"""

import argparse
import itertools
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import torchstrat as ts
from studies.cases import smiles as smile_cases
from studies.cases.listed import PATH_DEPENDENT, contract
from studies.files import Results, progress, publish, table
from studies.peers import libraries as peers
from studies.peers import note_race, smile_race
from studies.peers import quantlib as quantlib_peers
from torchstrat import finance as fi

SHORT = ("asian-0.1-45", "asian-0.5-65", "asian-1-65", "barrier-60", "basket-0.1", "basket-0.9")
CASES = (*SHORT, "heston-0.04-100", "asian-252", *PATH_DEPENDENT, *smile_cases.NAMES, "notes")
FIXED_GRIDS = ("heston-0.04-100", "local-vol-100")  # they leave out the bias, so run only if named
PEERS = {
    "plain torch": peers.plain_torch,
    "SciPy": peers.scipy_sobol,
    "QMCPy": peers.qmcpy_net,
    "QuantLib Sobol": quantlib_peers.sobol_engine,
    "QuantLib Choi": quantlib_peers.choi_engine,
    "vegas": peers.vegas_map,
    "torchquad": peers.torchquad_sobol,
}
OPAQUE = "integrate, opaque f"  # a plain function, into which no rotation can be folded
OURS = ("price", "integrate", OPAQUE)
CLOSE = 3  # times the seeds, for our methods and for SciPy, whose ratios are tabled
NOTE_TIME = 3  # times the seconds, for the notes
Curve = list[list[float]]  # (seconds, root mean square error), shortest first


def timed(run: Callable[[int], Any], truth: float, seeds: int, blur: float = 0.0) -> list[float]:
    """Return the median time and the true error, which cannot be told below the truth's `blur`."""
    times, errors = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        errors.append(float(run(seed)) - truth)
        times.append(time.perf_counter() - start)
    error = math.sqrt(statistics.fmean(e * e for e in errors))
    return [statistics.median(times), max(error, blur)]


def our_curve(case: str, name: str, truth: float, blur: float, args: argparse.Namespace) -> Curve:
    if name == OPAQUE and case not in SHORT:
        return []
    f = fi.Payoff(*contract(case)).to(args.device)
    call = {
        "price": partial(fi.price, f.option, f.model),
        "integrate": partial(ts.integrate, f),
        OPAQUE: partial(ts.integrate, lambda y: f(y), f.dim),
    }[name]

    def run(seconds: float, seed: int) -> float:
        return float(
            call(
                max_seconds=seconds,
                seed=seed,
                dtype=torch.float64,
                device=args.device,
                progress=False,
            ).value
        )

    run(0.1, 0)
    seeds = CLOSE * args.seeds
    return [timed(partial(run, args.seconds / share), truth, seeds, blur) for share in (4, 1)]


def peer_curve(case: str, name: str, truth: float, blur: float, args: argparse.Namespace) -> Curve:
    run = PEERS[name](*contract(case), args.device)
    if run is None:
        return []
    size = 2**10
    run(size, 0)
    while (
        seconds := timed(partial(run, size), truth, 1)[0]
    ) < 0.65 * args.seconds and size < 2**30:
        size *= 4 if seconds < args.seconds / 16 else 2
    seeds = 1 if name.startswith("QuantLib") else args.seeds * (CLOSE if name == "SciPy" else 1)
    return [timed(partial(run, size // share), truth, seeds, blur) for share in (4, 1)]


def order(curve: Curve) -> float:
    """Return how fast the error falls with time, kept between Monte Carlo's and Sobol's rates."""
    (early, coarse), (late, fine) = curve
    return min(max(math.log(coarse / fine) / max(math.log(late / early), 0.1), 0.5), 1.0)


def error_at(curve: Curve, seconds: float) -> float:
    """Go from the nearer measurement. One that stopped early is exact, and gains no more."""
    if curve[-1][0] < 1.5 * curve[0][0]:
        return curve[-1][1]
    took, error = min(curve, key=lambda point: abs(math.log(point[0] / seconds)))
    return error * (took / seconds) ** order(curve)


def report(curves: dict[str, dict[str, Curve]], truths: dict[str, Any], seconds: float) -> str:
    names, errors = list(next(iter(curves.values()))), []
    for case, row in curves.items():
        at = {name: error_at(curve, seconds) for name, curve in row.items() if curve}
        best_peer = min(at[name] for name in PEERS if name in at)
        cells = [f"{at[name]:.1e}" if name in at else "" for name in names]
        errors.append([case, *cells, f"{best_peer / at['price']:,.1f}"])
    parts = [f"### Error after {seconds:g} s", table(["case", *names, "best peer ÷ price"], errors)]

    for title, group in (
        ("the paper's cases", SHORT),
        ("path-dependent trades", PATH_DEPENDENT),
        ("the others", CASES[6:8]),
    ):
        cases, ratios = [case for case in curves if case in group], []
        for name, share in itertools.product(OURS, (4, 1)):
            if cases and all(curves[case][name] for case in cases):
                gains = [
                    error_at(curves[x]["SciPy"], seconds / share)
                    / error_at(curves[x][name], seconds / share)
                    for x in cases
                ]
                cells = (
                    f"{x:,.1f}" if x < 100 else f"{x:,.0f}"
                    for x in (*gains, statistics.geometric_mean(gains))
                )
                ratios.append([f"{name}, {seconds / share:g} s", *cells])
        if ratios:
            parts += [
                f"### SciPy's error ÷ ours: {title}",
                table(["", *cases, "geometric mean"], ratios),
            ]
    references = [[case, f"{truths[case][0]:.11f}", f"{truths[case][1]:.0e}"] for case in curves]
    return "\n\n".join(
        [*parts, "### Reference prices", table(["case", "price", "uncertainty"], references)]
    )


def plot(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    figure = Figure(figsize=(11, 1 + 2.5 * math.ceil(len(curves) / 3)), layout="constrained")
    lines = {}
    for index, (case, row) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(math.ceil(len(curves) / 3), 3, index)
        for colour, (name, curve) in enumerate(row.items()):
            if curve:
                (lines[name],) = axes.loglog(
                    *zip(*curve, strict=True),
                    "o-",
                    color=f"C{colour}",
                    linewidth=3 if name in OURS else 1,
                    markersize=4,
                )
        axes.set(title=case, xlabel="seconds", ylabel="true error")
        axes.set_xticks([0.25, 0.5, 1], ["0.25", "0.5", "1"])
        axes.set_xticks([], minor=True)
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=5, fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def reference(case: str, args: argparse.Namespace) -> list[float]:
    """Return the price and how far it may be off."""
    if case in PATH_DEPENDENT and PATH_DEPENDENT[case].price is not None:
        return [
            PATH_DEPENDENT[case].price,
            5 * 10.0 ** -(len(str(PATH_DEPENDENT[case].price).partition(".")[2]) + 1),
        ]
    estimate = fi.price(
        *contract(case),
        max_seconds=6 * args.seconds,
        seed=10**9,
        device=args.device,
        progress=False,
    )
    return [float(estimate.value), float(estimate.stderr)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    usual = [case for case in CASES if case not in FIXED_GRIDS]
    add("--case", nargs="+", choices=CASES, default=usual, help="only these cases")
    add("--terms", type=int, default=0, help="a seed for other terms of the stepping models' cases")
    add(
        "--seeds",
        type=int,
        default=8,
        help="runs behind each error; ours and SciPy get 3 times more",
    )
    add(
        "--peers", nargs="+", choices=PEERS, default=list(PEERS), help="only these; SciPy is needed"
    )
    add("--threads", type=int, default=1, help="for torch")
    add("--seconds", type=float, default=1.0, help="the time at which errors are compared")
    add("--device", default="cpu", help="for torchstrat and the peers' torch integrands")
    add(
        "--cache",
        type=Path,
        default=Path("runs/benchmark"),
        help="finished curves; delete to rerun",
    )
    add("--page", type=Path, help="the Markdown page to fill in; by default one in the cache")
    args = parser.parse_args()
    args.peers = [name for name in PEERS if name in (*args.peers, "SciPy")]
    torch.set_num_threads(args.threads)

    results = Results(
        args.cache
        / f"{torch.device(args.device).type}-{args.seeds}-{args.seconds:g}-{args.threads}"
    )
    page = args.page or args.cache / "benchmark.md"
    if stepping := [case for case in args.case if case in smile_cases.NAMES]:
        text = smile_race.report(stepping, CLOSE * args.seeds, args, results)
        print(text)
        publish(page, "stepping", text)
    if "notes" in args.case:
        text = note_race.report(NOTE_TIME * args.seconds, CLOSE * args.seeds, args, results)
        print(text)
        publish(page, "notes", text)
    if others := [case for case in args.case if case not in (*stepping, "notes")]:
        compare(others, args, results, page)


def compare(cases: list[str], args: argparse.Namespace, results: Results, page: Path) -> None:
    """Measure the `cases` in which every method prices the same dates and steps."""
    curves: dict[str, dict[str, Curve]] = {case: {} for case in cases}
    truths = {}
    for case, name in progress(
        [(case, name) for case in curves for name in (*OURS, *args.peers)], unit="curve"
    ):
        truths[case] = results.get(f"{case} reference", partial(reference, case, args))
        measure = our_curve if name in OURS else peer_curve
        curves[case][name] = results.get(
            f"{case} {name}", partial(measure, case, name, *truths[case], args)
        )
    text = report(curves, truths, args.seconds)
    print(text)
    plot(curves, page.parent / "figures/benchmark.png")
    publish(page, "peers", f"![True error against time](figures/benchmark.png)\n\n{text}")


if __name__ == "__main__":
    main()
