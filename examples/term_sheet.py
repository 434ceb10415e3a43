"""From a term sheet in dates and a history of fixings to the price and the risk of a seasoned,
callable, quanto worst-of note, under local vol and under stochastic local vol."""

import argparse

from torchstrat import finance as fi

STRUCK, TODAY, SETTLEMENT_DAYS = "2026-03-20", "2026-12-31", 5
REFERENCE, SPOTS = [4200.0, 5900.0], [3950.0, 6150.0]
SCHEDULE = [  # a date, its coupon, any level that calls the note, and whether the issuer may
    ("2026-06-19", 0.020, None, False),
    ("2026-09-18", 0.020, None, False),
    ("2026-12-18", 0.020, None, False),
    ("2027-03-19", 0.025, 1.10, True),
    ("2027-06-18", 0.025, 1.05, True),
    ("2027-09-17", 0.025, 1.05, True),
    ("2027-12-17", 0.030, 1.00, True),
    ("2028-03-17", 0.030, None, False),
]
FIXINGS = [[4080, 6010], [3310, 5420], [3290, 5980]]  # the last two coupons were missed
TABLES = [  # made-up implied vols, for half a year and two years, at 70%, 100% and 120% of the spot
    [[0.295, 0.185, 0.152], [0.254, 0.191, 0.164]],
    [[0.283, 0.168, 0.139], [0.247, 0.182, 0.151]],
]

dates, coupons, call_levels, issuers = zip(*SCHEDULE, strict=True)
times = fi.years(dates, since=STRUCK)
note = fi.Autocall(times[-1], times, REFERENCE, coupons, 0.8, 0.6, call_levels, memory=True)
note = fi.Cancellable(
    note, [x for x, may in zip(times, issuers, strict=True) if may], redemption=100
)
note = fi.Seasoned(fi.Delayed(note, SETTLEMENT_DAYS / 365), fi.years(TODAY, since=STRUCK), FIXINGS)


def models() -> dict[str, fi.Model]:
    """The assets are quoted in euros, and the note pays in dollars."""
    surfaces = [
        fi.VolSurface([0.5, 2], [0.7 * spot, spot, 1.2 * spot], table)
        for spot, table in zip(SPOTS, TABLES, strict=True)
    ]
    market = {"rate": 0.02, "dividend": [0.03, 0.015], "correlation": 0.6}
    heston = fi.Heston(SPOTS, v0=0.035, kappa=2, theta=0.04, xi=0.4, rho=-0.6, **market)
    in_euros = {
        "local vol": fi.LocalVol(SPOTS, surfaces, **market),
        "stochastic local vol": fi.StochasticLocalVol(heston, surfaces),
    }
    return {
        name: fi.Quanto(x, rate=0.04, fx_vol=0.08, correlation=-0.2) for name, x in in_euros.items()
    }


def main(words: list[str] | None = None) -> dict[str, dict]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=2**16, help="for each model")
    parser.add_argument("--greeks", nargs="*", default=["delta", "vega", "rho", "fx_vol"])
    args, risks = parser.parse_args(words), {}
    for name, model in models().items():
        goal = {"max_evaluations": args.evaluations, "seed": 0}
        risks[name] = fi.greeks(note, model, which=args.greeks, **goal)
        print(f"Under {name}:", risks[name], "", sep="\n")
    return risks


if __name__ == "__main__":
    main()
