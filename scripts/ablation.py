"""Switch off each part of the pilot in turn, and measure what `integrate` loses without it.

Every run sees the same integrands and seeds. Importance sampling is judged on rare and peaked
integrands, its guards on those whose mass is easily hidden, the probe for far parts on smooth ones
with a faint jump or ramp, and the other parts on ordinary ones.
With `--kind finance`, the same is done for the shortcuts of `price` and `greeks`, on random trades.
"""

import argparse
import math
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import chi2

import torchstrat as ts
from studies import finance_parts
from studies.cases.integrands import Known, general_suite
from studies.cases.listed import contract
from studies.cases.random_integrands import FAMILIES, FAR_PARTS, SHAPES
from studies.cases.random_payoffs import PAYOFFS
from studies.files import progress, publish, table
from studies.parallel import in_parallel
from torchstrat import finance as fi
from torchstrat.learning import candidates, exploration, pilot, rotation, selection, stein
from torchstrat.learning.importance import (
    chains,
    clustering,
    cross_entropy,
    defensive_mixture,
    subspace,
)
from torchstrat.learning.importance.partition import Clusters

Switch = Callable[[], AbstractContextManager[Any]]
Family = Callable[[np.random.Generator], Known]


def replaced(module: Any, **values: Any) -> Switch:
    return partial(patch.multiple, module, **values)


def without(stage: Any) -> Switch:
    name = "IMPORTANCE_SAMPLING" if stage in pilot.IMPORTANCE_SAMPLING else "VARIANCE_REDUCTION"
    return replaced(pilot, **{name: [x for x in getattr(pilot, name) if x is not stage]})


def nothing(*_: Any) -> None:
    return None


def no_clusters(points: torch.Tensor, _: Any) -> Clusters:
    return Clusters(points[:1], points[:, 0].long() * 0, points[:, 0] - math.inf)


def not_inflated(*arguments: Any) -> list[Any]:
    return [x for x in candidates.candidates(*arguments) if x[0].stretch is None]


PARTS: dict[str, dict[str, Switch]] = {
    "rare": {
        "the search for more hits": replaced(pilot, search=lambda _, state: state),
        "Markov chains": without(pilot.run_chains),
        "their preconditioner": replaced(chains, _preconditioner=lambda x: (None, x[0] * 0 + 1)),
        "dimension reduction": without(pilot.reduce_dimension),
        "the normal of an event's boundary": replaced(subspace, _boundary_normal=nothing),
        "the hill-valley test": replaced(clustering, _CELLS=1),
        "Gaussian clusters": replaced(clustering, gaussian_clusters=no_clusters),
        "probes along the axes": replaced(clustering, _on_axes=nothing),
        "cross-entropy": without(pilot.cross_entropy),
        "its memory of earlier draws": replaced(cross_entropy, _MEMORY=0, _ARRIVED=math.inf),
        "new components for chains left out": replaced(cross_entropy, _STRAY=math.inf),
    },
    "hidden": {
        "the test for a heavy tail": replaced(
            exploration, _in_one_dimension=lambda x, _: (x * 0 + 1, x * 0 + 1)
        ),
        "hard outputs found by the trial": replaced(selection, _SCARCE=0),
        "Newton steps to peaks": without(pilot.climb),
        "a wide copy of each component": replaced(defensive_mixture, _COVER_SHARE=0),
    },
    "ordinary": {
        "the drift": without(pilot.fit_drift),
        "gradients": without(pilot.differentiate),
        "finite differences": replaced(rotation, _differences=nothing),
        "directions from values alone": replaced(stein, directions=nothing),
        "the test for a flat f": replaced(rotation, _FLAT=0),
        "jump detection": without(pilot.detect_jumps),
        "the rotation": without(pilot.rotate),
        "variance inflation": replaced(selection, candidates=not_inflated),
        "the trial": replaced(selection, _LEAST_SIZE=math.inf),
    },
    "far": {"the probe for far parts": without(pilot.probe_far_parts)},
}


@cache
def priced(name: str) -> Known:
    f = fi.Payoff(*contract(name))
    return Known(f, f.dim, float(fi.price(f.option, f.model, seed=0)))


def bare(family: Any, rng: np.random.Generator) -> Known:
    case = family(rng)
    f = fi.Payoff(case.option, case.model)
    return Known(f, f.dim, float(case.truths()["price"][0]))


@cache
def families(kind: str) -> dict[str, Family]:
    if kind == "rare":
        return FAMILIES | SHAPES
    if kind == "far":
        return FAR_PARTS
    if kind == "hidden":
        names = ("heavy", "powers", "peaks of unlike widths", "ridges")
        sphere = Known(lambda y: y.square().sum(1) > 45, 4, float(chi2.sf(45, 4)))
        return {name: families("rare")[name] for name in names} | {"sphere": lambda _: sphere}
    cases = ("asian-0.1-45", "asian-1-65", "barrier-60", "basket-0.1", "barrier-125")
    fixed = general_suite() | {"stairs": Known(lambda y: y.sum(1).floor(), 8, -0.5)}
    return (
        {name: lambda _, known=known: known for name, known in fixed.items()}
        | {name: lambda _, name=name: priced(name) for name in cases}
        | {f"own {name}": partial(bare, PAYOFFS[name]) for name in ("butterfly", "knock-out")}
    )


class Result(NamedTuple):
    family: str
    stderr: float
    missed: bool  # by over 6 standard errors, with no warning
    warned: bool


def run_case(kind: str, args: argparse.Namespace, number: int) -> dict[str, Result]:
    """Integrate one case with the whole pilot, under the name "", and then without each part."""
    names = [name for name in families(kind) if args.family in name]
    family = names[number % len(names)]
    case, results = families(kind)[family](np.random.default_rng([args.seed, number])), {}
    options = {"max_evaluations": args.evaluations, "dtype": torch.float64, "progress": False}
    for name, switch in {"": nullcontext, **PARTS[kind]}.items():
        if name and args.only not in name:
            continue
        with switch(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ts.AccuracyWarning)
            found = ts.integrate(case.f, case.dim, seed=args.seed * 10**6 + number, **options)
        warned = any(x.category is ts.AccuracyWarning for x in caught)
        off = abs(float(found) - case.value) - 1e-7 * abs(case.value)
        stderr = float(found.stderr)
        results[name] = Result(family, stderr, off > 6 * stderr and not warned, warned)
    return results


def row(name: str, cases: list[dict[str, Result]]) -> list[Any]:
    """Standard errors are compared only where both runs can be believed."""
    logs: dict[str, list[float]] = {}
    for whole, own in ((x[""], x[name]) for x in cases):
        if whole.stderr and own.stderr and not any(x.missed or x.warned for x in (whole, own)):
            logs.setdefault(own.family, []).append(math.log(own.stderr / whole.stderr))
    ratios = {family: math.exp(statistics.fmean(x)) for family, x in logs.items()}
    worst = max(ratios, key=ratios.__getitem__)
    return [
        name or "nothing",
        f"{statistics.geometric_mean(ratios.values()):.2f}",
        f"{ratios[worst]:,.1f}, {worst}" if name else "",
        sum(x[name].missed for x in cases),
        sum(x[name].warned for x in cases),
    ]


def pilot_table(args: argparse.Namespace) -> str:
    work, numbers = partial(run_case, args.kind, args), range(args.count)
    cases = list(progress(in_parallel(work, numbers, args.jobs), total=args.count))
    header = ["switched off", "stderr ÷ the whole pilot's", "worst family", "over 6", "warned"]
    return table(header, [row(name, cases) for name in cases[0]])


def finance_table(args: argparse.Namespace) -> str:
    names = [name for name in finance_parts.PARTS if args.only in name]
    work = partial(finance_parts.row, range(args.seed, args.seed + args.count), args.evaluations)
    rows = list(progress(in_parallel(work, names, args.jobs), total=len(names)))
    return table(["switched off", "error at equal time, over that with it"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--kind", choices=[*PARTS, "finance"], default="rare", help="the integrands")
    add("--count", type=int, default=280, help="cases")
    add("--seed", type=int, default=0, help="of the terms and of the runs")
    add("--evaluations", type=int, default=2**17, help="the budget of each run")
    add("--only", default="", help="only the parts whose name holds this text")
    add("--family", default="", help="only the integrands whose name holds this text")
    add("--jobs", type=int, default=multiprocessing.cpu_count(), help="processes")
    add("--page", type=Path, help="a Markdown page to put the table in")
    args = parser.parse_args()

    text = finance_table(args) if args.kind == "finance" else pilot_table(args)
    print(text)
    if args.page:
        publish(args.page, f"ablation {args.kind}", text)


if __name__ == "__main__":
    main()
