"""Training loops and batches, against ten lines of `SobolEngine` on principal components.

Each figure is time × variance over the script's. Variances are those across seeds.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from studies.peers.book_risk import example
from studies.peers.smile_costs import Network
from studies.timing import Line
from torchstrat import finance as fi
from torchstrat.finance.market.grids import shared_ends

PATHS, STEPS, RATE = 4096, 12, 0.02
MATURITIES, STRIKES = [0.25, 0.5, 0.75, 1.0], torch.linspace(80, 120, 8)
CALLS = [fi.European(STRIKES, maturity) for maturity in MATURITIES]
# The grid of that book, which gives each call no fewer steps than it has alone.
GRID = torch.tensor([0, *shared_ends([[x, x] for x in MATURITIES], STEPS, ())])


class Script:
    """Draws the normalised increments `(steps, factors, draws)` of some Brownian motions, between
    these `times`, of which the first is 0."""

    def __init__(self, times: Tensor, factors: int) -> None:
        sizes, axes = torch.linalg.eigh(times[1:].minimum(times[1:, None]))
        paths = (axes * sizes.sqrt()).flip(1)
        self._loadings = paths.diff(dim=0, prepend=0 * paths[:1]) / times.diff().sqrt()[:, None]
        self._sobol, self._factors = SobolEngine(len(paths) * factors, scramble=True), factors

    def __call__(self, draws: int = PATHS) -> Tensor:
        levels = self._sobol.draw(draws, dtype=self._loadings.dtype).clamp(1e-7, 1 - 1e-7)
        normals = (torch.erfinv(2 * levels - 1) * 2**0.5).T.reshape(len(self._loadings), -1)
        return (self._loadings @ normals).unflatten(1, (self._factors, draws))


def cost(work: Callable[[], Tensor], runs: int) -> tuple[Tensor, float]:
    """Return the variances of what `work` gives, and its median time."""
    work()
    results, seconds = [], []
    for _ in range(runs):
        start = time.process_time()
        results.append(work().double())
        seconds.append(time.process_time() - start)
    return torch.stack(results).var(0), sorted(seconds)[runs // 2]


def compared(ours: tuple[Tensor, float], theirs: tuple[Tensor, float]) -> str:
    noise, seconds = float(ours[0].sum() / theirs[0].sum()), ours[1] / theirs[1]
    return f"{noise * seconds:.2g} (variance {noise:.2g} × time {seconds:.2g})"


class NeuralSde(fi.Process):
    """A log-price whose vol follows a second state. One network gives that state's drift, and
    another its vol."""

    def __init__(self) -> None:
        super().__init__(100, RATE, factors=2, steps=STEPS)
        self.pull, self.noise = (
            nn.Sequential(
                nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
            )
            for _ in range(2)
        )

    def initial_state(self) -> Tensor:
        return torch.stack([self.spot.log(), 0 * self.spot])

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        pull = self.pull(self._inputs(time, state))[:, 0] - state[:, 1]
        return torch.stack([RATE - self._vol(state).square() / 2, pull], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        vol, noise = self._vol(state), self.noise(self._inputs(time, state))[:, 0].sigmoid()
        return torch.stack([vol, 0 * vol, -0.6 * noise, 0.8 * noise], 1).view(-1, 2, 2)

    def _vol(self, state: Tensor) -> Tensor:
        return 0.05 + 0.3 * state[:, 1].sigmoid()

    def _inputs(self, time: Tensor, state: Tensor) -> Tensor:
        return torch.stack([time.expand(len(state)), state[:, 0] - math.log(100), state[:, 1]], 1)


def _paid(logs: list[Tensor]) -> Tensor:
    ends = (logs[int((GRID - t).abs().argmin())] for t in MATURITIES)
    return torch.cat(
        [
            (x.exp()[:, None] - STRIKES).relu().mean(0) * math.exp(-RATE * t)
            for t, x in zip(MATURITIES, ends, strict=True)
        ]
    )


def _local_vol(network: Network, draw: Script) -> Tensor:
    logs = [torch.full((PATHS,), math.log(100))]
    for now, length, (normals,) in zip(GRID, GRID.diff(), draw(), strict=False):
        vols = network(now, logs[-1].exp())
        logs.append(logs[-1] + (RATE - vols * vols / 2) * length + vols * normals * length.sqrt())
    return _paid(logs)


def _neural_sde(model: NeuralSde, draw: Script) -> Tensor:
    states = [model.initial_state().float().expand(PATHS, 2)]
    for now, length, normals in zip(GRID, GRID.diff(), draw(), strict=False):
        shocks = (model.diffusion(now, states[-1]) * normals.T[:, None]).sum(2)
        states.append(states[-1] + model.drift(now, states[-1]) * length + shocks * length.sqrt())
    return _paid([x[:, 0] for x in states])


def neural_training(runs: int = 40) -> Iterator[Line]:
    torch.manual_seed(0)
    network, sde = Network(32, 32), NeuralSde()
    quotes = fi.price(CALLS, fi.BlackScholes(100, 0.21, RATE)).value.float()
    cases = {
        "a neural local vol": (
            fi.LocalVol(100, network, RATE, steps=STEPS),
            partial(_local_vol, network, Script(GRID, 1)),
        ),
        "a neural SDE": (sde, partial(_neural_sde, sde, Script(GRID, 2))),
    }

    def gradient(model: fi.Model, prices: Callable[[], Tensor]) -> Tensor:
        slopes = torch.autograd.grad((prices() - quotes).square().sum(), [*model.parameters()])
        return torch.cat([x.flatten() for x in slopes])

    def ours(model: fi.Model, warm: bool, last: list[Any]) -> Tensor:
        start = last[0] if warm else None
        last[0] = fi.price(
            CALLS, model, max_evaluations=PATHS, warm_start=start, dtype=torch.float32
        )
        return last[0].value

    for name, (model, script) in cases.items():
        theirs = cost(partial(gradient, model, script), runs)
        for warm in (False, True):
            own = cost(partial(gradient, model, partial(ours, model, warm, [None])), runs)
            yield (
                f"Time × variance of the gradient of {name} ÷ the script's, "
                f"{'with' if warm else 'without'} `warm_start`",
                compared(own, theirs),
            )


def deep_hedging() -> Iterator[Line]:
    names = example("deep_hedging.py")
    runs = [names["costs"](names["hedger"], names["sampler"]) for _ in range(9)]
    for name in runs[0]:
        ratio = statistics.median(x[name] for x in runs)
        yield f"Time × variance of the gradient of deep hedging ÷ {name}", f"{ratio:.2g}"


def batches(count: int = 1000, runs: int = 3) -> Iterator[Line]:
    """The script gives all the problems the same points, and takes Euler's steps in float32."""
    torch.manual_seed(0)
    dates, ranges = 16, [(85, 115), (0.5, 2), (90, 110), (0.02, 0.09), (0.2, 0.6)]
    strikes, maturities, spots, v0, xi = (torch.empty(count).uniform_(*x) for x in ranges)

    def script(heston: bool, draw: Script) -> Tensor:
        noise, results = draw(), []
        for rows in torch.arange(count).split(8):
            spot, length = spots[rows, None].requires_grad_(), maturities[rows, None] / dates
            variance, logs, total = v0[rows, None], 0.0, 0.0
            for normals in noise:
                positive = variance.relu()
                deviation = (positive * length).sqrt()
                logs = logs + (RATE - positive / 2) * length + deviation * normals[0]
                if heston:
                    own = xi[rows, None] * deviation * (0.51**0.5 * normals[1] - 0.7 * normals[0])
                    variance = variance + 2 * (0.04 - positive) * length + own
                total = total + logs.exp()
            paid = (spot * total / dates - strikes[rows, None]).relu().mean(1)
            prices = paid * (-RATE * maturities[rows]).exp()
            results.append(
                torch.stack([prices.detach(), torch.autograd.grad(prices.sum(), spot)[0][:, 0]])
            )
        return torch.cat(results, 1)

    def ours(model: fi.Model) -> Tensor:
        option = fi.Asian(fi.Batch(strikes), fi.Batch(maturities), dates)
        greeks = fi.greeks(option, model, which=["delta"], max_evaluations=PATHS)
        return torch.stack([x.value for x in greeks.values()])

    spot = fi.Batch(spots)
    models = {
        "Heston on 16 steps": fi.Heston(
            spot, fi.Batch(v0), 2, 0.04, fi.Batch(xi), -0.7, RATE, steps=dates
        ),
        "Black-Scholes": fi.BlackScholes(spot, fi.Batch(v0.sqrt()), RATE),
    }
    for (name, model), heston in zip(models.items(), (True, False), strict=True):
        own = cost(partial(ours, model), runs)
        # Its problems' errors are alike, so its variance takes more runs.
        theirs = cost(
            partial(script, heston, Script(torch.arange(dates + 1.0), 1 + heston)), 5 * runs
        )
        for row, output in enumerate(["prices", "deltas"]):
            pair = ((x[row], y) for x, y in (own, theirs))
            yield (
                f"Time × variance ÷ the script's: the {output} of {count:,} Asians under {name}",
                compared(*pair),
            )
