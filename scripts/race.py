"""Path-dependent trades beyond their prices: Greeks against bumped Sobol runs, and the luck of the
pilot. Run it on an idle machine."""

import argparse
import copy
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import torchstrat as ts
from benchmark import SHORT
from studies import peers
from studies.cases import PATH_DEPENDENT, contract, skew
from studies.files import progress, publish, table
from torchstrat import finance as fi

SPOT_BUMP, VOL_BUMP = 1.0, 0.01  # each way, of the first asset


def bumped(model: Any, spot: float, vol: float) -> fi.Model:
    if isinstance(model, fi.LocalVol):
        return fi.LocalVol(
            model.spot + spot, lambda t, s: skew(t, s) + vol, model.rate, steps=model.steps
        )
    model = copy.deepcopy(model)
    model.spot.view(-1)[0] += spot
    model.vol.view(-1)[0] += vol
    return model


def per_second(work: Callable[[], torch.Tensor]) -> torch.Tensor:
    """Return the standard errors that `work` gives, scaled to one second at Monte Carlo's rate."""
    start = time.perf_counter()
    return work() * (time.perf_counter() - start) ** 0.5


def greek_row(name: str) -> list[str]:
    option, model = contract(name)
    moves = [(SPOT_BUMP, 0), (-SPOT_BUMP, 0), (0, VOL_BUMP), (0, -VOL_BUMP)]
    construction = peers.best_construction(option, model)
    payoffs = [peers.principal(option, bumped(model, *x), "cpu", construction) for x in moves]

    def differences(normals: torch.Tensor) -> torch.Tensor:
        up, down, more, less = (f(normals) for f, _ in payoffs)
        return torch.stack([(up - down) / (2 * SPOT_BUMP), (more - less) / (2 * VOL_BUMP)], 1)

    def ours() -> torch.Tensor:
        found = fi.greeks(option, model, which=["delta", "vega"], max_evaluations=2**16, seed=0)
        return torch.stack([found[x].stderr.flatten()[0] for x in ("delta", "vega")])

    theirs = per_second(
        lambda: peers.sobol_means(differences, payoffs[0][1], 2**16, 0, replicates=16).std(0) / 4
    )
    return [
        name,
        *(f"{x:.1e}" for pair in zip(per_second(ours), theirs, strict=True) for x in pair),
    ]


def luck_row(name: str, seeds: int, evaluations: int) -> list[str]:
    f, options = (
        fi.Payoff(*contract(name)),
        {"max_evaluations": evaluations, "dtype": torch.float64},
    )
    calls = (
        lambda s: fi.price(f.option, f.model, seed=s, **options),
        lambda s: ts.integrate(f, seed=s, **options),
    )
    cells = []
    for call in calls:
        first = call(0)
        errors = [float(call(s).stderr) for s in range(1, seeds if first.evaluations > 1 else 1)]
        errors.append(float(first.stderr))
        cells.append(
            f"{max(errors) / statistics.median(errors):.1f}" if len(errors) > 1 else "exact"
        )
    return [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=("greeks", "luck"), help="one of the two tables")
    add("--seeds", type=int, default=40, help="runs behind each figure of luck")
    add("--evaluations", type=int, default=2**17, help="of each of them")
    add("--page", type=Path, help="a Markdown page to put the tables in")
    args = parser.parse_args()
    torch.set_num_threads(1)

    tables = {}
    if args.only != "luck":
        header = ["trade", "delta: `greeks`", "bumped Sobol", "vega: `greeks`", "bumped Sobol"]
        tables["greeks"] = table(header, map(greek_row, progress(PATH_DEPENDENT)))
    if args.only != "greeks":
        rows = [
            luck_row(x, args.seeds, args.evaluations) for x in progress((*SHORT, *PATH_DEPENDENT))
        ]
        tables["luck"] = table(["case", "`price`", "`integrate`"], rows)
    for section, text in tables.items():
        print(text)
        if args.page:
            publish(args.page, section, text)


if __name__ == "__main__":
    main()
