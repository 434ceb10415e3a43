"""Measure two biases: that of fixed steps, and what is left of a Bermudan's learned rule."""

import argparse
import statistics
from pathlib import Path

from studies.cases.listed import skew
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
    "put on 12 dates under Heston": (
        fi.Bermudan(fi.European(105, 1, True), 12),
        fi.Heston(100, 0.09, 1, 0.09, 1, -0.6, 0.08),
        9.4259,
    ),
}


def local_vol(steps: int | None) -> fi.Model:
    return fi.LocalVol(100, skew, 0.05, steps=steps)


def heston(steps: int | None) -> fi.Model:
    return fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.05, steps=steps)


STEPPED = {
    "`LocalVol`, a call": (CALL, local_vol),
    "`LocalVol`, a continuous barrier": (DOWN_OUT, local_vol),
    "`Heston`, a call": (CALL, heston),
    "`Heston`, a continuous barrier": (DOWN_OUT, heston),
}


def stepped_row(name: str, evaluations: int) -> list[str]:
    option, model = STEPPED[name]
    found = (
        fi.price(option, model(n), max_evaluations=evaluations, seed=0) for n in (4, 16, 64, None)
    )
    return [name, *(f"{x:.4f}" for x in found)]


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
            ["case", "4 steps", "16 steps", "64 steps", "`steps=None`"],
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
