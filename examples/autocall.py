"""From three tables of quotes to a memory autocall's price, deltas, and vegas by quote."""

import torch

from torchstrat import finance as fi

SPOTS, MATURITIES, MONEYNESS = [4200.0, 5900.0, 38000.0], [0.5, 1, 2], [0.6, 0.8, 1, 1.2]
TABLES = [  # made-up implied vols, with a row for each maturity; None is no quote
    [[None, 0.262, 0.185, 0.152], [0.308, 0.245, 0.188, 0.156], [0.279, 0.232, 0.191, 0.164]],
    [[None, 0.251, 0.168, 0.139], [0.301, 0.236, 0.174, 0.141], [0.272, 0.225, 0.182, 0.151]],
    [[None, 0.274, 0.212, 0.194], [0.309, 0.254, 0.208, 0.188], [0.281, 0.239, 0.206, 0.187]],
]
surfaces = [
    fi.VolSurface(MATURITIES, [spot * x for x in MONEYNESS], table)
    for spot, table in zip(SPOTS, TABLES, strict=True)
]
rate = fi.Curve([1, 2], [0.03, 0.028])
model = fi.LocalVol(SPOTS, surfaces, rate, dividend=[0.03, 0.015, 0.02], correlation=0.6)
note = fi.Autocall(
    *(2, 4, SPOTS),  # two years, half-yearly dates, and the reference prices
    coupon=0.04,
    coupon_level=0.75,
    knock_in=0.65,
    call_level=[1.0, 0.95, 0.9, 0.85],
    memory=True,
    knock_in_monitoring=24,
)

if __name__ == "__main__":
    greeks = fi.greeks(note, model, which=["delta", "vega"], seed=0)
    print("price:", greeks["price"])
    print("deltas:", greeks["delta"])
    print("vegas for a point of vol, by asset, maturity and strike:")
    print(torch.round(greeks["vega"].value / 100, decimals=3))
