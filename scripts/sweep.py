"""Compare results on random terms with exact values found without the library.

Each case depends only on the seed and its number, so `--case` runs one again.
"""

import argparse
import dataclasses
import math
import multiprocessing
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchstrat as ts
from studies.cases.differenced import Combination, Judged
from studies.cases.integrands import Known
from studies.cases.known import Derived
from studies.cases.random_batches import BATCHES, Rows
from studies.cases.random_combinations import COMBINATIONS
from studies.cases.random_contracts import CONTRACTS, GREEKS, TRADES
from studies.cases.random_derived import DERIVED
from studies.cases.random_exercise import EXERCISE, WithSlack
from studies.cases.random_integrands import FAMILIES as INTEGRANDS
from studies.cases.random_integrands import FAR_PARTS, SHAPES
from studies.cases.random_jumps import JUMPS, Jumping
from studies.cases.random_notes import NOTES, OnQuote
from studies.cases.random_payoffs import PAYOFFS
from studies.cases.random_processes import STEPPING, WITH_GREEKS, Stepped
from studies.cases.random_term_sheets import TERM_SHEETS
from studies.files import progress, publish, table
from studies.parallel import in_parallel
from torchstrat import finance as fi

KINDS: dict[str, dict[str, Any]] = {
    "contracts": CONTRACTS,
    "trades": TRADES,
    "integrands": INTEGRANDS,
    "payoffs": PAYOFFS,
    "shapes": SHAPES,
    "far-parts": FAR_PARTS,
    "derivatives": COMBINATIONS,
    "stepping": STEPPING,
    "stepping-greeks": WITH_GREEKS,
    "notes": NOTES,
    "exercise": EXERCISE,
    "jumps": JUMPS,
    "derived": DERIVED,
    "batches": BATCHES,
    "term-sheets": TERM_SHEETS,
}


class Verdict(NamedTuple):
    number: int
    family: str
    worst: float  # the largest error beyond rounding, in standard errors
    where: str
    widened: bool  # some result is not converged
    covered: int  # intervals that hold the truth, among the outputs that are not exact
    inexact: int
    stderr: float = math.nan  # of the first result, and its true error
    error: float = math.nan


def results(case: Any, options: dict[str, Any]) -> Judged:
    """Return each of the library's estimates, with the truth and how far that may be off."""
    if isinstance(case, Combination | Derived | Jumping | OnQuote | Rows | Stepped | WithSlack):
        return case.judged(options)
    if isinstance(case, Known):
        # The constants of f are on the host.
        estimate = ts.integrate(lambda y: case.f(y.cpu()), case.dim, dtype=torch.float64, **options)
        truth = torch.tensor(case.value, dtype=torch.float64)
        return {"value": (estimate, truth, 1e-10 * abs(case.value))}
    found, truths = dict(fi.greeks(case.option, case.model, which=GREEKS, **options)), case.truths()
    found["price alone"] = fi.price(case.option, case.model, **options)
    return {name: (x, *truths[name.removesuffix(" alone")]) for name, x in found.items()}


def on_host(estimate: ts.Estimate) -> ts.Estimate:
    return dataclasses.replace(estimate, value=estimate.value.cpu(), stderr=estimate.stderr.cpu())


def judge(
    kind: str, seed: int, evaluations: int | None, number: int, device: str = "cpu"
) -> Verdict:
    family = list(KINDS[kind])[number % len(KINDS[kind])]
    case = KINDS[kind][family](np.random.default_rng([seed, number]))
    options = {"max_evaluations": evaluations, "seed": seed * 10**6 + number, "progress": False}
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        try:
            found = results(case, options | {"device": device})
        except Exception as error:  # it counts as infinitely far off
            return Verdict(number, family, math.inf, repr(error), False, 0, 0)
    found = {name: (on_host(x), truth.cpu(), slack) for name, (x, truth, slack) in found.items()}
    worst, where, covered, inexact = 0.0, "", 0, 0
    for name, (estimate, truth, slack) in found.items():
        off = float(
            (((estimate.value - truth).abs() - slack) / estimate.stderr)
            .nan_to_num(0.0, torch.inf)
            .max()
        )
        worst, where = max((worst, where), (off, name))
        low, high = estimate.interval()
        sampled = estimate.stderr > 10 * slack
        covered += int((sampled & (low <= truth) & (truth <= high)).sum())
        inexact += int(sampled.sum())
    widened = not all(x.converged for x, *_ in found.values())
    first, truth, _ = next(iter(found.values()))
    sizes = first.stderr.max().item(), (first.value - truth).abs().max().item()
    return Verdict(number, family, worst, where, widened, covered, inexact, *sizes)


def row(name: str, verdicts: list[Verdict]) -> list[Any]:
    inexact = sum(x.inexact for x in verdicts)
    coverage = (
        f"{sum(x.covered for x in verdicts) / inexact:.1%} of {inexact:,}"
        if inexact
        else "all exact"
    )
    worst = max((x.worst for x in verdicts), default=0.0)
    counts = [sum(x.worst > limit for x in verdicts) for limit in (6, 10)]
    return [
        name,
        f"{len(verdicts):,}",
        *counts,
        f"{worst:.1f}",
        sum(x.widened for x in verdicts),
        coverage,
    ]


def report(verdicts: list[Verdict]) -> str:
    families = dict.fromkeys(x.family for x in verdicts)
    rows = [row(name, [x for x in verdicts if x.family == name]) for name in families]
    header = ["family", "cases", "over 6", "over 10", "worst", "widened", "covered"]
    return table(header, [*rows, row("**all**", verdicts)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--kind", choices=KINDS, default="contracts", help="what to draw")
    add("--seed", type=int, default=0, help="of the terms and of the runs")
    add("--count", type=int, default=200, help="cases")
    add("--evaluations", type=int, help="the budget of each run; by default the library's")
    add("--only", default="", help="only the families whose name holds this text")
    add("--case", type=int, nargs="+", help="only the cases with these numbers")
    add("--jobs", type=int, default=multiprocessing.cpu_count(), help="processes")
    add("--device", default="cpu", help="a torch device, for the library's runs")
    add("--page", type=Path, help="a Markdown page to put the table in")
    args = parser.parse_args()

    names = list(KINDS[args.kind])
    numbers = args.case or [i for i in range(args.count) if args.only in names[i % len(names)]]
    work = partial(judge, args.kind, args.seed, args.evaluations, device=args.device)
    verdicts = []
    for verdict in progress(in_parallel(work, numbers, args.jobs), total=len(numbers)):
        verdicts.append(verdict)
        if verdict.worst > 5 or verdict.widened:
            number, family, worst, where, widened, *_ = verdict
            print(
                f"case {number}, {family}: {where} {worst:.3g} off{', widened' * widened}",
                flush=True,
            )
    text = report(verdicts)
    print(text)
    stderr, error = np.nanmedian([x[-2:] for x in verdicts], 0)
    print(f"The median standard error is {stderr:.1e}, and the median true error {error:.1e}.")
    if args.page:
        publish(args.page, f"sweep {args.kind} {args.evaluations or 'default'}", text)


if __name__ == "__main__":
    main()
