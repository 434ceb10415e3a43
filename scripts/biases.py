"""Measure what error bars leave out: time steps, and a Bermudan's learned rule."""

import argparse
import statistics
from pathlib import Path

import torch

from studies.cases import skew
from studies.files import progress, publish, table
from torchstrat import finance as fi

CALL, DOWN_OUT = fi.European(100, 1), fi.Barrier(fi.European(100, 1), 90, "down-out", "continuous")
# By finite differences, and by quadrature on a grid.
BERMUDANS = {
    "put on 12 dates": (
        fi.Bermudan(fi.European(40, 1, True), 12),
        fi.Merton(36, 0.2, 0, 0, 0, 0.06),  # Black-Scholes, but off the mesh
        4.45017,
    ),
    "call on the better of two assets, 9 dates": (
        fi.Bermudan(fi.Rainbow(100, 3, "best"), 9),
        fi.BlackScholes([100] * 2, 0.2, 0.05, 0.1),
        13.9018,
    ),
}


def local_vol(steps: int) -> fi.Model:
    return fi.LocalVol(100, skew, 0.05, steps=steps)


def heston(steps: int) -> fi.Model:
    return fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.05, steps=steps)


def merton(steps: int) -> fi.Model:
    class Bridged(fi.Merton):
        def bridge_times(self, horizon, today, length):
            return horizon * torch.arange(1, steps + 1) / steps

    return Bridged(100, 0.2, 1, -0.1, 0.15, 0.05)


STEPPED = {  # with the default steps
    "`LocalVol`, a call": (CALL, local_vol, 100),
    "`LocalVol`, a continuous barrier": (DOWN_OUT, local_vol, 100),
    "`Heston`, a continuous barrier": (DOWN_OUT, heston, 64),
    "`Merton`, a continuous barrier": (DOWN_OUT, merton, 64),
}


def stepped_row(name: str, evaluations: int) -> list[str]:
    """The bias falls like 1/steps, so two coarse runs, where it stands out, give its size."""
    option, model, default = STEPPED[name]
    coarse, fine = (
        fi.price(option, model(n), max_evaluations=evaluations, seed=n) for n in (4, 16)
    )
    scale = 100 * (16 / 3) / default / float(fine)
    bias, noise = float(coarse) - float(fine), float(coarse.stderr.hypot(fine.stderr))
    return [
        name,
        f"{coarse:.4f}",
        f"{fine:.4f}",
        str(default),
        f"{scale * bias:+.3f}% ± {scale * noise:.3f}%",
    ]


def bermudan_row(name: str, seeds: int) -> list[str]:
    option, model, truth = BERMUDANS[name]
    errors = [100 * (float(fi.price(option, model, seed=s)) / truth - 1) for s in range(seeds)]
    mean, noise = statistics.fmean(errors), statistics.stdev(errors) / seeds**0.5
    return [name, str(truth), f"{mean:+.3f}% ± {noise:.3f}%", f"{max(errors, key=abs):+.3f}%"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="runs of each Bermudan")
    parser.add_argument("--evaluations", type=int, default=2**19, help="of each stepped price")
    parser.add_argument("--page", type=Path, help="a Markdown page to put the tables in")
    args = parser.parse_args()
    tables = {
        "steps": table(
            ["case", "4 steps", "16 steps", "default steps", "implied bias there"],
            [stepped_row(name, args.evaluations) for name in progress(STEPPED)],
        ),
        "bermudans": table(
            ["Bermudan", "reference", "mean error", f"worst of {args.seeds} seeds"],
            [bermudan_row(name, args.seeds) for name in progress(BERMUDANS)],
        ),
    }
    for section, text in tables.items():
        print(text)
        if args.page:
            publish(args.page, section, text)


if __name__ == "__main__":
    main()
