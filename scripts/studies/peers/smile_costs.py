"""What Greeks, training, calibration and Americans cost, beside a price or a peer."""

import itertools
import math
import runpy
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from studies.cases.processes import power_law
from studies.files import ROOT
from studies.oracles import quantlib as quantlib_oracle
from studies.oracles.heston import calibrated
from studies.timing import Line, ratio
from torchstrat import finance as fi

F64 = torch.float64


def stepping_greeks() -> Iterator[Line]:
    options = {
        "an Asian": fi.Asian(100, 1, 4),
        "a barrier": fi.Barrier(fi.European(100, 1), 85, "down-out", 8),
        "a cliquet": fi.Cliquet(2, 8, -0.05, 0.05, global_floor=-10),
    }
    models = {
        "local vol": partial(fi.LocalVol, 100, partial(power_law, 0.25, -0.7, 100), 0.03),
        "Heston": partial(fi.Heston, 100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03),
    }
    for (name, model), steps, trade in itertools.product(models.items(), (64, None), options):
        calls = (
            partial(call, options[trade], model(steps=steps), seed=0)
            for call in (fi.greeks, fi.price)
        )
        yield f"`greeks` ÷ `price` of {trade} under {name}, `steps={steps}`", ratio(*calls, 3)


class Network(torch.nn.Module):
    """A local vol with hidden layers of these `widths`."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        sizes = itertools.pairwise((2, *widths))
        hidden = [x for size in sizes for x in (torch.nn.Linear(*size), torch.nn.Tanh())]
        self.layers = torch.nn.Sequential(*hidden, torch.nn.Linear(widths[-1], 1))

    def forward(self, time: torch.Tensor, prices: torch.Tensor) -> torch.Tensor:
        inputs = torch.stack([time.expand_as(prices), (prices / 100).log()], 1)
        return 0.05 + 0.3 * self.layers(inputs)[:, 0].sigmoid()


def calibration() -> Iterator[Line]:
    names = runpy.run_path(str(ROOT / "examples/calibrate.py"))
    surface, start, spot = names["SURFACE"], names["START"], names["MARKET"]["spot"]
    quotes = torch.stack(surface.quotes()[:3], 1).tolist()
    calls = [fi.European(strike, maturity) for maturity, strike, _ in quotes]

    def error(model: fi.Model) -> str:
        misses = fi.implied_vol(fi.price(calls, model), calls, model) - surface.quotes().vols
        return f"{1e4 * misses.square().mean().sqrt():.2f}"

    ours = partial(fi.calibrate, start, surface)
    for order in (144, 64, 32):  # QuantLib's default first
        peer = partial(
            calibrated, quotes, spot, [x.item() for x in start.variance_dynamics()], order
        )
        yield (
            f"`calibrate` ÷ QuantLib with {order} nodes, Heston on 155 quotes; errors of "
            f"{error(ours().model)} and {error(fi.Heston(spot, *peer()))} basis points",
            ratio(ours, peer, 5),
        )


def american() -> Iterator[Line]:
    """QuantLib gets the smallest grid that is as exact, and bumps for its vega and its rho."""
    option, model = fi.American(fi.European(100, 1, put=True)), fi.BlackScholes(100, 0.2, 0.05)
    truth = quantlib_oracle.american(100, 360, True, 100, 0.2, 0.05)
    ours = partial(fi.greeks, option, model, which=["delta", "gamma", "vega", "rho"])

    def peer(grid: tuple[int, int], bumps: Any = ((0, 0), (1e-4, 0), (0, 1e-4))) -> list[float]:
        on_grid = partial(quantlib_oracle.american_on_grid, 100, 360, True, [], grid, 100)
        return [on_grid(0.2 + x, 0.05 + y).NPV() for x, y in bumps]

    grids = sorted(
        itertools.product([50 << x for x in range(10)], [50, 100, 200, 400, 800, 1600]),
        key=math.prod,
    )
    own = abs(float(ours()["price"]) - truth)
    for error in (2e-3, own):
        # Two grids in a row must be that exact, or errors of opposite signs might just cancel.
        exact = (
            x
            for x in grids
            if all(abs(peer((x[0] * k, x[1]), [(0, 0)])[0] - truth) < error for k in (1, 2))
        )
        grid = next(exact, grids[-1])
        yield (
            f"`greeks` of an American put to {own:.0e} ÷ QuantLib to {error:.0e}, on {grid[0]:,} "
            f"steps and {grid[1]:,} nodes",
            ratio(ours, partial(peer, grid), 3),
        )
