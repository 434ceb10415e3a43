"""Path-dependent trades beyond their prices: Greeks against bumped Sobol runs, the luck of the
pilot, and bare functions against the best Sobol construction. Run it on an idle machine."""

import argparse
import copy
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchstrat as ts
from benchmark import SHORT
from studies.cases.listed import PATH_DEPENDENT, contract, skew
from studies.files import progress, publish, table
from studies.peers import libraries as peers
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


class Sabr(fi.Model):
    """SABR as a user might write it, so that the library sees only a function of normals."""

    STEPS, VOL, BETA, NU, RHO = 48, 0.25, 0.7, 0.6, -0.5

    def dim(self, dates: int) -> int:
        return 2 * self.STEPS

    def forward(self, normals: torch.Tensor, times: torch.Tensor) -> torch.Tensor:
        length, logs, vols = times[-1] / self.STEPS, normals.new_zeros(len(normals)), self.VOL
        for own, of_vol in (normals * length.sqrt()).T.reshape(self.STEPS, 2, -1):
            local = vols * ((self.BETA - 1) * logs).exp().clamp(max=5)
            shock = self.RHO * of_vol + (1 - self.RHO**2) ** 0.5 * own
            logs = logs + local * shock - local**2 * length / 2
            vols = vols * (self.NU * of_vol - self.NU**2 * length / 2).exp()
        return self.spot * logs.exp()[:, None]


def bare_row(name: str, evaluations: int, seeds: int = 5) -> list[str]:
    """Return our standard error over that of the best construction, at equal draws."""
    if name == "SABR":
        f = fi.Payoff(fi.European([70, 80, 90, 100, 110, 125, 140], 1), Sabr(100))
        axes = peers.motions(Sabr.STEPS, 1, peers.CONSTRUCTIONS[0]).contiguous()
        rotation = torch.kron(axes, torch.eye(2, dtype=torch.float64))
        rivals, ours = [lambda y: f(y @ rotation)], partial(fi.price, f.option, f.model)
    else:
        f = fi.Payoff(*contract(name))
        rivals = [peers.principal(f.option, f.model, "cpu", x)[0] for x in peers.CONSTRUCTIONS]
        ours = partial(ts.integrate, lambda y: f(y), f.dim, dtype=torch.float64)
    # The spread of 32 replicates, each as long as one of the peer's 8.
    spreads = (peers.sobol_means(g, f.dim, 4 * evaluations, 0, replicates=32) for g in rivals)
    best = min(x.std(0).max() for x in spreads) / peers.REPLICATES**0.5
    errors = [ours(max_evaluations=evaluations, seed=seed).stderr.max() for seed in range(seeds)]
    ratios = torch.stack(errors) / best
    return [name, f"{ratios.square().mean().sqrt():.2f}", f"{ratios.max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=("greeks", "luck", "bare"), help="one of the tables")
    add("--seeds", type=int, default=40, help="runs behind each figure of luck")
    add("--evaluations", type=int, default=2**17, help="of each of them")
    add("--page", type=Path, help="a Markdown page to put the tables in")
    args = parser.parse_args()
    torch.set_num_threads(1)

    tables = {}
    if args.only in (None, "greeks"):
        header = ["trade", "delta: `greeks`", "bumped Sobol", "vega: `greeks`", "bumped Sobol"]
        tables["greeks"] = table(header, map(greek_row, progress(PATH_DEPENDENT)))
    if args.only in (None, "luck"):
        rows = [
            luck_row(x, args.seeds, args.evaluations) for x in progress((*SHORT, *PATH_DEPENDENT))
        ]
        tables["luck"] = table(["case", "`price`", "`integrate`"], rows)
    if args.only in (None, "bare"):
        names = (*SHORT, "heston-0.04-100", "asian-252", *PATH_DEPENDENT, "SABR")
        rows = [bare_row(x, args.evaluations) for x in progress(names)]
        tables["bare"] = table(["case", "over five seeds", "the worst seed"], rows)
    for section, text in tables.items():
        print(text)
        if args.page:
            publish(args.page, section, text)


if __name__ == "__main__":
    main()
