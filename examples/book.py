"""Forty notes on five underlyings, from quotes: the book's risk, and a ladder of spots."""

import argparse
import random

import matplotlib.pyplot as plt
import torch

from torchstrat import finance as fi

SPOTS = {"Europe": 4200.0, "America": 5900.0, "Japan": 38000.0, "Britain": 8100.0, "China": 3900.0}
MATURITIES, MONEYNESS = [0.5, 1, 3], [0.6, 0.8, 1, 1.2]
SMILE = [[None, 0.262, 0.185, 0.152], [0.308, 0.245, 0.188, 0.156], [0.268, 0.227, 0.193, 0.169]]
SURFACES = [  # made-up implied vols: one smile, at another level for each underlying
    fi.VolSurface(
        MATURITIES,
        [spot * x for x in MONEYNESS],
        [[vol and vol + level for vol in row] for row in SMILE],
    )
    for spot, level in zip(SPOTS.values(), [0, -0.01, 0.02, -0.02, 0.05], strict=True)
]


def market(shift=0.0):
    spots = [spot * (1 + shift) for spot in SPOTS.values()]
    return fi.LocalVol(spots, SURFACES, rate=0.03, dividend=0.02, correlation=0.6)


def random_note(rng):
    assets, years = rng.sample(range(len(SPOTS)), rng.choice([2, 3, 3])), rng.choice([1, 2, 3])
    note = fi.Autocall(
        years,
        dates=years * rng.choice([2, 4]),
        reference=[list(SPOTS.values())[x] * rng.uniform(0.95, 1.05) for x in assets],
        coupon=rng.uniform(0.015, 0.04),
        coupon_level=rng.uniform(0.7, 0.85),
        knock_in=rng.uniform(0.55, 0.7),
        memory=rng.random() < 0.5,
        knock_in_monitoring=rng.choice([None, 12 * years]),
    )
    return fi.OnAssets(note, assets)


BOOK = [random_note(random.Random(seed)) for seed in range(40)]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=2**16, help="for each call")
    parser.add_argument("--notes", type=int, default=len(BOOK), help="only the first so many")
    args = parser.parse_args()
    book, base = BOOK[: args.notes], market()
    goal = {"max_evaluations": args.evaluations, "seed": 0, "progress": True}

    greeks = fi.greeks(book, base, which=["delta", "gamma", "vega"], **goal)
    moves = base.spot / 100
    columns = {
        "delta for 1%": greeks["delta"].map(lambda x: x.sum(0) * moves),
        "gamma for 1%": greeks["gamma"].map(lambda x: x.sum(0) * moves**2),
        "vega for a point": greeks["vega"].map(lambda x: x.sum((0, 2, 3)) / 100),
    }
    print(f"The book is worth {greeks['price'].map(torch.sum):.2f}.")
    print(f"{'':10}", *(f"{name:>20}" for name in columns))
    for asset, name in enumerate(SPOTS):
        print(f"{name:10}", *(f"{column[asset]:.3f}".rjust(20) for column in columns.values()))

    # Scenarios share their draws, so the error of a difference is far below that of a price.
    shifts = [-0.15, -0.1, -0.05, 0, 0.05, 0.1, 0.15]
    prices = fi.price(book, [market(shift) for shift in shifts], **goal)
    ladder = prices.map(lambda x: x.sum(1) - x[shifts.index(0)].sum())
    percents = [100 * shift for shift in shifts]
    plt.fill_between(percents, *ladder.interval(), alpha=0.4, label="95% interval")
    plt.plot(percents, ladder.value, ".-", linewidth=0.7)
    plt.xlabel("Move of all the spots, in %")
    plt.ylabel("Change in the book's value")
    plt.legend()
    plt.savefig("ladder.png")
    print("The ladder is in ladder.png.")
