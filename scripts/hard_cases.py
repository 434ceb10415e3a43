"""Run the hard inputs whose right values are known, over many seeds."""

import argparse
import warnings
from pathlib import Path

import torch

import torchstrat as ts
from studies.cases.hard import HARD
from studies.files import publish, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="runs of each input")
    parser.add_argument("--only", default="", help="only the inputs whose name holds this text")
    parser.add_argument("--page", type=Path, help="a Markdown page to put the table in")
    args = parser.parse_args()

    torch.set_num_threads(1)  # on a busy machine, more are several times slower
    rows = []
    for name in (name for name in HARD if args.only in name):
        found, warned = [], 0
        for seed in range(args.seeds):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ts.AccuracyWarning)
                found += HARD[name].errors(seed).values()
            warned += any(x.category is ts.AccuracyWarning for x in caught)
        errors, widths = zip(*found, strict=True)
        rows.append([name, f"{max(errors):.1f}", f"{max(widths):.0e}", warned])
        print(*rows[-1], sep=", ", flush=True)
    if args.page:
        header = ["input", "worst error ÷ stderr", "largest stderr ÷ value", "warned"]
        publish(args.page, "hard cases", table(header, rows))


if __name__ == "__main__":
    main()
