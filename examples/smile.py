"""Fit a local volatility to 155 quotes of the Euro Stoxx 50, and plot it beside them."""

import json
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchstrat import finance as fi

MARKET = json.loads(Path(__file__).with_name("sx5e.json").read_text(encoding="utf-8"))


def plot(model: fi.Model, path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    rows = zip(figure.subplots(3, 4).flat, MARKET["maturities"], MARKET["vols"], strict=True)
    for axes, maturity, row in rows:
        quotes = {x: vol for x, vol in zip(MARKET["strikes"], row, strict=True) if vol is not None}
        calls = fi.European(torch.linspace(min(quotes), max(quotes), 60), maturity)
        axes.plot(calls.strike, fi.implied_vol(fi.price(calls, model), calls, model), label="fit")
        axes.plot(quotes.keys(), quotes.values(), ".", label="quotes")
        axes.set(title=f"{maturity} years", xlabel="strike", ylabel="implied vol")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    # This warns of one quote, which is an arbitrage.
    surface = fi.VolSurface(MARKET["maturities"], MARKET["strikes"], MARKET["vols"])
    plot(fi.LocalVol(MARKET["spot"], surface), Path("smile.png"))
    print("Wrote smile.png")
