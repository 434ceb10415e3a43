"""The paper's 16 cases, a long Asian, and the path-dependent trades of the benchmark."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat import finance as fi

PAPER = json.loads(Path(__file__).with_name("paper.json").read_text(encoding="utf-8"))
CASES = {case["id"]: case for case in PAPER["cases"]}


class Trade(NamedTuple):
    """`price` is known without the library, where it is not None."""

    build: Callable[[], tuple[fi.Option, fi.Model]]
    price: float | None


def skew(time: Tensor, prices: Tensor) -> Tensor:
    return (prices.rsqrt() * 2).clamp(0.05, 1)  # 0.2 (S / 100)^-1/2


def three_assets() -> fi.Model:
    correlation = [[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]]
    return fi.BlackScholes([100] * 3, [0.2, 0.25, 0.3], 0.03, [0.02, 0.01, 0.03], correlation)


# The prices are by quadrature, by convolution and by Spitzer's identity.
PATH_DEPENDENT = {
    "barrier-125": Trade(
        lambda: (
            fi.Barrier(fi.European(100, 0.5), 95, "down-out", 125),
            fi.BlackScholes(100, 0.2, 0.1),
        ),
        6.1686372,
    ),
    "cliquet-36": Trade(
        lambda: (fi.Cliquet(3, 36, -0.03, 0.03), fi.BlackScholes(100, 0.25, 0.03)), 5.840484
    ),
    "lookback-252": Trade(
        lambda: (fi.Lookback(100, 1, 252), fi.BlackScholes(100, 0.2, 0.05)), 18.349753
    ),
    "autocall-3": Trade(
        lambda: (fi.Autocall(3, 12, [100] * 3, 0.02, 0.7, 0.6), three_assets()), None
    ),
    "local-vol-100": Trade(
        lambda: (fi.Asian(100, 1, 100), fi.LocalVol(100, skew, 0.05, steps=100)), None
    ),
}


def contract(name: str, scheme: str = "auto") -> tuple[fi.Option, fi.Model]:
    """Return a case's option and model. The paper's Heston `scheme` is `"alfonsi"`."""
    if name == "asian-252":
        return fi.Asian(100, 1, 252), fi.BlackScholes(100, 0.2, 0.05)
    if name in PATH_DEPENDENT:
        return PATH_DEPENDENT[name].build()
    kind, p = CASES[name]["kind"], CASES[name]["parameters"]
    strike, maturity = p["strike"], p["maturity"]
    if kind == "heston":
        numbers = (p[key] for key in ("spot", "v0", "kappa", "theta", "xi", "rho", "rate"))
        model = fi.Heston(*numbers, steps=p["steps"], scheme=scheme)
        return fi.Asian(strike, maturity, p["steps"], continuous=True), model
    if kind == "basket":
        spots = PAPER["basket_spots"]
        vols = torch.linspace(p["vol_from"], p["vol_to"], len(spots), dtype=torch.float64)
        model = fi.BlackScholes(spots, vols, p["rate"], correlation=p["correlation"])
        return fi.Basket(strike, maturity, [1 / len(spots)] * len(spots)), model
    option = fi.Asian(strike, maturity, p["fixings"])
    if kind == "barrier":
        option = fi.Barrier(option, p["barrier"], "up-out", 1)
    return option, fi.BlackScholes(p["spot"], p["vol"], p["rate"])


def payoff(name: str) -> fi.Payoff:
    """Return a case's integrand as the paper defines it."""
    return fi.Payoff(*contract(name, "alfonsi"))


def guess(name: str) -> Tensor:
    """Return the paper's simple guess of a direction, μ_l, for a Black-Scholes case."""
    option, model = contract(name)
    if CASES[name]["kind"] != "basket":
        direction = torch.arange(CASES[name]["parameters"]["fixings"], 0, -1, dtype=torch.float64)
    else:
        median = model.spot * ((model.rate - model.vol**2 / 2) * option.maturity).exp()
        matrix = model.correlation + (1 - model.correlation) * torch.eye(model.assets).double()
        direction = (option.weights * median * model.vol) @ torch.linalg.cholesky(matrix)
    return direction / direction.norm()


FIRST_ORDER = ("delta", "v0", "kappa", "theta", "xi", "model.rho", "rho", "dividend", "correlation")


def five_hestons(steps: int | None = None) -> tuple[fi.Option, fi.Model]:
    """A Bermudan put on the worst of five assets, in the spirit of the benchmark STAC-A2."""
    model = fi.Heston([100] * 5, 0.04, 2, 0.04, 0.3, -0.6, 0.03, steps=steps, correlation=0.5)
    return fi.Bermudan(fi.Rainbow(100, 1, "worst", put=True), 12), model
