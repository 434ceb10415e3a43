"""Random trades on two correlated assets, for the sweep of derivatives."""

import numpy as np

from studies.cases.differenced import Combination, Numbers
from studies.cases.random_markets import Draw, Rng
from studies.oracles import trades as oracle
from studies.oracles.paths import Market
from torchstrat import finance as fi


def on_two_assets(rng: Rng) -> Combination:
    d, kind = (
        Draw(rng, ("flat",)),
        rng.choice(["basket", "spread", "rainbow", "barrier", "autocall", "Bermudan"]),
    )
    curved = kind != "Bermudan" and d.chance(0.4)
    spots, vols = (
        d.spot * np.exp([0, d.spread * rng.uniform(-0.5, 0.5)]),
        d.vol * rng.uniform(0.7, 1.3, 2),
    )
    pillars = d.maturity * np.array([[0.5, 1], [rng.choice([0.5, 0.52, 0.8]), 1.2]])
    vols = vols[:, None] * rng.uniform(0.92, 1.08, (2, 2)) if curved else vols
    d.numbers |= {"spot": spots, "vol": vols, "correlation": rng.uniform(-0.9, 0.9)}
    d.places = {"spot": int(rng.integers(2))}
    d.places["vol"] = int(rng.integers(4)) if curved else d.places["spot"]
    d.extras["correlation"] = 0.01
    best, unit = d.chance(0.5), d.spot if kind == "autocall" else 1.0
    d.level("strike", unit=unit)
    d.level("level", 1, unit)
    weights = {"spread": [1.6, -0.6], "Bermudan": [0.5, -0.5]}.get(kind, [0.5, 0.5])
    d.add("weights", np.array(weights), 0.01 * d.spread)
    d.places["weights"] = int(rng.integers(2))
    used = {"rainbow": ["strike"], "autocall": ["strike", "level"], "Bermudan": ["weights"]}
    d.own = {
        x: d.own[x] for x in used.get(kind, ["strike", "weights"] + ["level"] * (kind == "barrier"))
    }

    def build(n: Numbers) -> tuple[fi.Option, fi.Model]:
        vol = [fi.Curve(*x) for x in zip(pillars, n["vol"], strict=True)] if curved else n["vol"]
        model = fi.BlackScholes(n["spot"], vol, n["rate"], n["dividend"], n["correlation"])
        basket = fi.Basket(n["strike"], d.maturity, n["weights"], d.put)
        if kind == "rainbow":
            return fi.Rainbow(n["strike"], d.maturity, "best" if best else "worst", d.put), model
        if kind == "autocall":
            return fi.Autocall(d.maturity, 1, d.spot, 0.03, n["level"], n["strike"], 9), model
        if kind == "Bermudan":
            return fi.Bermudan(fi.Basket(0, d.maturity, n["weights"], d.put), d.times), model
        return (fi.Barrier(basket, n["level"], "up-out", 1) if kind == "barrier" else basket), model

    def price(n: Numbers, nodes: int, tolerance: float) -> float:
        rates, call = (n["rate"], n["dividend"]), oracle.vanilla(n["strike"], d.side, False)
        first, second = n["weights"]
        if kind == "Bermudan":
            return _exchange(d, n, nodes, tolerance)

        def pay(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            if kind == "autocall":
                worst = np.minimum(a, b) / unit
                return 3 * (worst >= n["level"]) + np.where(worst >= n["strike"], 100, 100 * worst)
            if kind == "rainbow":
                return call(np.maximum(a, b) if best else np.minimum(a, b))
            value = first * a + second * b
            return call(value) * ((value < n["level"]) | (kind != "barrier"))

        def bends(a: np.ndarray) -> list:
            levels = n["strike"] * unit, n["level"] * unit
            return [a, *levels] if kind in used else [(x - first * a) / second for x in levels]

        markets = [
            Market(
                spot, np.atleast_1d(vol), times if curved else d.pillars, *rates, today=n["today"]
            )
            for spot, vol, times in zip(n["spot"], n["vol"], pillars, strict=True)
        ]
        return oracle.price_on_two(
            pay, bends, markets, n["correlation"], d.maturity, nodes, tolerance
        )

    return d.combination(build, price, lambda n: [], 100 if kind == "autocall" else d.spot)


def _exchange(d: Draw, n: Numbers, nodes: int, tolerance: float) -> float:
    """In units of the second asset, an option to exchange is one on their ratio (Margrabe)."""
    (one, other), unit = n["vol"], -n["weights"][1] * n["spot"][1]
    vol = np.sqrt([one**2 + other**2 - 2 * n["correlation"] * one * other])
    ratio = Market(
        n["weights"][0] * n["spot"][0] / unit,
        vol,
        d.pillars,
        n["dividend"],
        n["dividend"],
        today=n["today"],
    )
    pay = oracle.vanilla(1.0, d.side, False)
    trade = oracle.at_maturity(lambda path: pay(path[d.maturity]), [1.0])._replace(
        exercise=(pay, d.times)
    )
    return unit * oracle.price(trade, ratio, d.times, nodes, tolerance / unit)
