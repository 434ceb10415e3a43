"""Euler's scheme for log-prices whose coefficients each depend only on time and on that price.

Each asset's noise touches only its own state. So a step is a few elementwise ops, and it has a
density, which gives likelihood ratios and lets the last step be integrated out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.schemes import absorption, steering
from torchstrat.finance.schemes.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.schemes.grid import Grid, Steps, Trajectory, bridges_of
from torchstrat.finance.schemes.increments import DEVIATIONS, Increment
from torchstrat.finance.schemes.loop import Fields, by_step, simulate, stacked
from torchstrat.finance.schemes.scheme import Scheme, checked
from torchstrat.finance.schemes.timeline import TimeStep
from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import mapped

_OUTLINE_SPREAD = 0.1  # of made-up log-prices


class Constants(NamedTuple):
    """What a step needs: the `floor` `(assets, 1)` of the logs, and any `table` of a subclass."""

    now: TimeStep
    floor: Tensor
    table: Any = None


class Prepared(NamedTuple):
    """The `steps`, and the `root` of the correlation, if there are several assets. The logs are
    counted from an `origin`, and begin at `initial`; both are `(assets, 1)`."""

    steps: list[Constants]
    root: Tensor | None
    origin: Tensor
    initial: Tensor

    def noise(self, normals: Tensor) -> Tensor:
        """Return the correlated normals `(steps, assets, draws)`."""
        noise = by_step(normals, len(self.steps))
        return noise if self.root is None else matmul(self.root.expand(len(noise), -1, -1), noise)

    def start(self, draws: int) -> Fields:
        """Return the fields today."""
        return {"logs": self.initial.repeat(1, draws)}


class LogEuler(Scheme):
    """Its field is the `"logs"` `(assets, draws)`."""

    def prepare(self, grid: Grid, like: Tensor) -> Prepared:
        """Return what the steps need, for normals like `like`."""
        initial, root = self.equation.initial(like).T, self.equation.root()
        floor = absorption.log_floor(initial, len(initial))
        steps = [Constants(x, floor) for x in self.equation.timeline(grid).to(like).steps()]
        root = root if root is None else cast(root, like)
        return Prepared(steps, root, torch.zeros_like(floor), initial)

    def increment(self, constants: Constants, logs: Tensor) -> Increment:
        """Return the law of a step from these `logs`."""
        now = constants.now
        drifts, vols = self.equation.local_coefficients(now.time, logs)
        mean = drifts * now.length
        return Increment(mean if now.carry is None else mean + now.carry, vols * now.root)

    def absorbed(self, constants: Constants, before: Tensor, after: Tensor) -> Tensor:
        """Return the logs `after` a move, with any price that has reached 0 kept there."""
        return absorption.absorbed(before, after, constants.floor)

    def paid(self, constants: Constants, logs: Tensor) -> Tensor:
        """Return the `logs` after any dividend at the end of the step."""
        if (cash := constants.now.cash) is None:
            return logs
        return self.absorbed(constants, logs, absorption.paid(logs, cash, constants.floor))

    def prices(self, prepared: Prepared, logs: Tensor) -> Tensor:
        """Return those of `logs` `(..., assets, draws)`."""
        return absorption.exponentials(logs, prepared.steps[0].floor)

    def step(
        self,
        constants: Constants,
        fields: Fields,
        noise: Tensor,
        bridged: bool = False,
        stateful: bool = False,
    ) -> tuple[Fields, Fields]:
        """Take one step on correlated `noise` `(assets, draws)`."""
        logs, parts = fields["logs"], {}
        increment = self.increment(constants, logs)
        arrival = self.absorbed(constants, logs, increment.added(logs, noise))
        following = {"logs": self.paid(constants, arrival)}
        if bridged:
            following["arrival"], parts["variance"] = arrival, increment.deviation.square()
        if bridged and increment.bend is not None:
            parts["slope"] = increment.variance_slope()
        if stateful:
            parts["shocks"] = increment.deviation * noise
        return following, parts

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        normals = self.placed(normals, grid)
        prepared = grid.once(self.prepare, normals)
        noise, start = prepared.noise(normals), prepared.start(len(normals))
        step = self.bound(LogEuler.step, self, bridged=bridged, stateful=stateful)
        dates = simulate(step, prepared.steps, start, noise, grid.layout.steps)
        logs = stacked(dates, "logs")
        complaints = partial(self._complaints, prepared, noise)
        prices = checked(self.prices(prepared, logs), [logs[-1]], complaints).permute(2, 0, 1)
        paths = Trajectory(prices)
        if bridged:
            jumps = any(x.now.cash is not None for x in prepared.steps)
            arrivals = stacked(dates, "arrival") + prepared.origin
            variances = stacked(dates, "variance")
            slopes = stacked(dates, "slope") if "slope" in dates[0] else None
            paths = paths._replace(bridges=bridges_of(prices, arrivals, variances, jumps, slopes))
        if stateful:
            states, shocks = logs + prepared.origin, stacked(dates, "shocks")
            paths = paths._replace(states=states.permute(2, 0, 1), shocks=shocks.permute(2, 0, 1))
        return paths

    def price_loadings(self, grid: Grid, like: Tensor) -> Tensor | None:
        return self.equation.root()

    def has_outline(self) -> bool:
        return True

    def outline(self, normals: Tensor, grid: Grid) -> Tensor:
        timeline = self.equation.timeline(grid).to(normals)
        initial = self.equation.initial(normals).T
        rows = torch.column_stack([*timeline[:3], timeline.length.sqrt()])
        noise, root = normals.T[: len(initial)], self.equation.root()
        noise = noise if root is None else matmul(cast(root, noise), noise)
        logs = torch.add(initial, noise, alpha=_OUTLINE_SPREAD)
        floor = absorption.log_floor(initial, len(initial))

        def step(row: Tensor) -> Tensor:
            return self.increment(Constants(TimeStep(*row), floor), logs).added(logs, noise)

        logs = mapped(step, rows, len(rows)).mean(0)
        logs = logs if timeline.carry is None else logs + timeline.carry.mean(0)[:, None]
        for cash in (x for x in timeline.cash if x is not None):
            logs = absorption.paid(logs, cash[:, None], floor)
        if logs.requires_grad:  # only now do the logs depend on all that any step does
            logs = mapped(step, rows, len(rows)).mean(0)
        return logs.T.exp()[:, None].repeat(1, len(grid.times), 1)

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        """Given the path so far, the last step of a lone log-price is normal."""
        if len(grid.layout.steps) > 1 or self.process.assets > 1:
            return None
        prepared = grid.once(self.prepare, normals)
        (*earlier, last), noise = prepared.steps, prepared.noise(normals)
        if last.now.cash is not None:
            return None
        step, start = self.bound(LogEuler.step, self), prepared.start(len(normals))
        logs = simulate(step, earlier, start, noise[:-1], [len(earlier)])[0]["logs"]
        mean, deviation, _ = self.increment(last, logs)
        mean, deviation = _last_step(logs, logs + mean, deviation, last.floor)
        mean = checked(mean, [mean, deviation], partial(self._complaints, prepared, noise))
        mean = mean - cast(self.equation.prices_today(), mean).log()
        return GaussianIncrements(mean, deviation, noise[-1], [0], free=False)

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """The steps have a density, wherever their volatility is not 0."""

        def step(constants: Constants, fields: Fields, noise: Tensor) -> tuple[Fields, Fields]:
            still = self.increment(constants, fields["logs"]).deviation == 0
            return self.step(constants, fields, noise)[0], {"still": still}

        with torch.no_grad():
            prepared, zeros = grid.once(self.prepare, like), like.new_zeros(1, grid.layout.dim)
            steps, noise = prepared.steps, prepared.noise(zeros)
            still = simulate(step, steps, prepared.start(1), noise, [len(steps)])[0]["still"].any()
            root = prepared.root
            invertible = root is None or bool(root.diagonal().all() & ~root.triu(1).any())
        has_density = invertible and not still
        return lambda name: has_density and name != "cash_amounts"

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """Hold the path still on the dates, and wherever a dividend is paid."""
        prepared = grid.once(self.prepare, normals)
        held = {index for index, x in enumerate(prepared.steps) if x.now.cash is not None}
        shares = steering.shares(
            [x.now.length for x in prepared.steps], held | {*grid.last_steps()}
        )

        def step(both: Any, fields: Fields, noise: Tensor) -> tuple[Fields, Fields]:
            (constants, share), before = both, fields["logs"]
            increment = self.increment(constants, before)
            after, shift, log_slope = steering.steered(before, increment, noise, share)
            after = self.absorbed(constants, before, after)
            after = after if share is not None else _held(self, constants, after)
            return {"logs": after}, {"shift": shift, "log_slope": log_slope}

        steps, start = zip(prepared.steps, shares, strict=True), prepared.start(len(normals))
        ends = simulate(step, steps, start, prepared.noise(normals), [1] * len(shares))
        steered = stacked(ends, "shift"), stacked(ends, "log_slope").sum(0)
        return steering.ratio(normals, *steered, prepared.root, shares.count(None))

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        """A lone log-price can be stepped from the price."""
        if self.process.assets > 1:
            return None

        def move(index: int, prices: Tensor, normals: Tensor) -> Tensor:
            prepared = grid.once(self.prepare, normals)
            constants = prepared.steps[index]
            logs = (prices.T.log() - prepared.origin).maximum(constants.floor)
            return self.prices(
                prepared, self.step(constants, {"logs": logs}, normals.T)[0]["logs"]
            ).T

        return Steps(1, grid.last_steps(), move)

    def _complaints(self, prepared: Prepared, noise: Tensor, row: int) -> Iterator[str | None]:
        """Go through the steps of one path, in order."""
        start, steps = prepared.start(1), prepared.steps
        ends = simulate(self.step, steps, start, noise[..., row, None], [1] * len(steps))
        for constants, fields in zip(steps, [start, *ends], strict=False):
            yield self.equation.complaint_at(
                constants.now.time, (fields["logs"] + prepared.origin).T
            )


@smooth_op
def _held(scheme: LogEuler, constants: Constants, logs: Tensor) -> Tensor:
    return scheme.paid(constants, logs).detach()


@smooth_op
def _last_step(
    logs: Tensor, mean: Tensor, deviation: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """A price that is 0, or about to be, gets a harmless normal at the floor."""
    least, most = DEVIATIONS
    gone = (logs <= floor) | (deviation.abs() > most)
    return torch.where(gone, floor, mean), torch.where(gone, 1.0, deviation.abs().clamp(min=least))
