"""Record the prices and Greeks of seeded cases, or hold the code to an earlier record.

The cases are those of the sweep. Record before a change that should leave results alone, and
compare after it.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sweep
import torchstrat as ts
from studies.files import progress, table
from studies.parallel import in_parallel

KINDS = [x for x in sweep.KINDS if x not in ("integrands", "shapes", "far-parts", "derived")]
_SAME = 1e-12  # a relative difference that rounding can make

Row = dict[str, Any]


def recorded(evaluations: int, place: tuple[str, int]) -> Row:
    """Return one case's values, errors, methods and seconds. The time includes its oracle's."""
    kind, number = place
    family = list(sweep.KINDS[kind])[number % len(sweep.KINDS[kind])]
    case = sweep.KINDS[kind][family](np.random.default_rng([0, number]))
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        start = time.perf_counter()
        found = sweep.results(case, {"max_evaluations": evaluations, "seed": number})
    estimates = [estimate for estimate, *_ in found.values()]
    return {
        "case": f"{kind} {number}, {family}",
        "values": [x for estimate in estimates for x in estimate.value.flatten().tolist()],
        "errors": [x for estimate in estimates for x in estimate.stderr.flatten().tolist()],
        "methods": [estimate.method for estimate in estimates],
        "seconds": time.perf_counter() - start,
    }


def compared(before: list[Row], after: list[Row]) -> str:
    """Return a table of what has changed."""
    moves, costs, methods = [], [], 0
    for old, new in zip(before, after, strict=True):
        values, errors = (np.array([old[name], new[name]]) for name in ("values", "errors"))
        change = (np.abs(values[1] - values[0]) - _SAME * np.abs(values[0])).clip(min=0)
        moves.append((np.max(change / (np.hypot(*errors) + 1e-300)), new["case"]))
        known = errors[:, (np.isfinite(errors) & (errors > 0)).all(0)]
        ratio = np.log(known[1] / known[0]).mean() if known.size else 0.0
        costs.append(ratio + np.log(new["seconds"] / old["seconds"]) / 2)
        methods += old["methods"] != new["methods"]
    rows = [
        ["cases", len(moves)],
        ["with other values", sum(move > 0 for move, _ in moves)],
        ["with another method", methods],
        ["largest move, in standard errors", "{:.1f} ({})".format(*max(moves))],
        ["error at equal time, over the record's", f"{np.exp(np.mean(costs)):.2f}"],
    ]
    return table(["measure", "result"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("file", type=Path, help="the record: it is written, or compared with if it exists")
    add("--rounds", type=int, default=4, help="cases of each family")
    add("--evaluations", type=int, default=2**13, help="the budget of each run")
    add("--jobs", type=int, default=multiprocessing.cpu_count(), help="processes")
    args = parser.parse_args()

    places = [(x, i) for x in KINDS for i in range(args.rounds * len(sweep.KINDS[x]))]
    work = in_parallel(partial(recorded, args.evaluations), places, args.jobs)
    rows = sorted(progress(work, total=len(places)), key=lambda row: row["case"])
    if args.file.exists():
        print(compared(json.loads(args.file.read_text(encoding="utf-8")), rows))
    else:
        args.file.write_text(json.dumps(rows), encoding="utf-8")


if __name__ == "__main__":
    main()
