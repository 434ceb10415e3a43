"""A contract's Greeks as one integrand, so that plans, tolerances and warnings see them all."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, warn
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.running import Task
from torchstrat.finance.options.offers import manners_of
from torchstrat.finance.risk import knobs as knobs_of
from torchstrat.finance.risk.analytic import Analytic
from torchstrat.finance.risk.derivatives import derivatives
from torchstrat.finance.risk.routes import SPOT, Route
from torchstrat.integration.goal import Goal
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.informed import Informed

Named = tuple[tuple[str, int], ...]  # one or two (knob, place)
Reduce = Callable[[Tensor], Tensor]

_HELD = "held spot"  # a second shift of the spot, which leaves the paths still
_MOST_BY_ROW = 32  # derivatives that are taken row by row; more are taken of sums
_LONG_PATH = 16  # normals
_MOST_ANALYTIC = 512
_GRAPH_COST = 12  # times the memory of a price
_ROUNDING, _CANCELLING = 256, 16  # epsilons of a Greek, and of the terms that cancel in the price
_BUMP = 0.03  # of the first date's deviation for a spot, and of the number itself for any other


class Sensitivities:
    """The outputs are the price, each entry of each Greek, and then the bias of each entry that
    had to be bumped; every one of them for all of the price's own outputs."""

    def __init__(self, contract: Contract, which: list[str] | None) -> None:
        self.contract = contract
        self.knobs, self.greeks = knobs_of.choose(contract, which)
        moving = {name for knob in self.knobs.values() for name in knob.numbers}
        moving |= {name for name, source in contract.shared.items() if source in moving}
        self.route = Route(contract, moving, scored=True)
        self.engine = self.route.engine
        self.prices = math.prod(self.engine.shape)
        self.entries = [entry for greek in self.greeks.values() for entry in greek.entries]
        self._sort_out(twice=True)

    def task(self) -> Task:
        """Return what to estimate."""
        engine, count = self.engine, len(self.entries)
        with torch.no_grad():
            price = engine.informed()
        hints = dataclasses.replace(
            price,
            f=self.rows,
            continuous=bool(price.continuous) and engine.smooth_in_spot and not self._bumped,
            guide=price.f,
            footprint=_GRAPH_COST * price.footprint + 8 * count * self.prices,
            fold=None,
            magnitude=self._magnitudes,
            yardstick=self._yardsticks,
            witnesses=self.prices,
        )
        gammas_only = all(len(x) == 1 or x[0][0] == x[1][0] == "delta" for x in self.entries)
        if 0 < count <= _MOST_ANALYTIC and gammas_only and Analytic.serves(engine, count):
            return Task(engine, self._analytic(hints, price), self.prices)
        if engine.exact:
            return Task(engine, hints, self.prices)
        if not self._allows_rows() or count > _MOST_BY_ROW:
            # The plan is then learned on the price alone.
            hints = dataclasses.replace(hints, f=price.f, guide=price.guide, continuous=False)
            return Task(engine, hints, self.prices, self.sums)
        # Rows take a pass for each number, and sums one for each price. But sums go one replicate
        # at a time, which only the CPU does not mind.
        long = engine.dim >= _LONG_PATH and engine.like.is_cpu and engine.chain is None
        return Task(
            engine, hints, self.prices, self.sums if long and count > 3 * self.prices else None
        )

    def rows(self, normals: Tensor) -> Tensor:
        """Return all the outputs `(draws, outputs)`."""
        found = self._outputs(normals, lambda values: values.reshape(-1))
        return found.unflatten(1, (-1, self.prices)).transpose(0, 1).flatten(1)

    def sums(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted sums `(outputs,)`."""

        def reduce(values: Tensor) -> Tensor:
            return (values.reshape(len(points), -1) * weights[:, None]).sum(0)

        return self._outputs(points, reduce).flatten()

    def split(self, estimate: Estimate, goal: Goal, strict: bool) -> dict[str, Estimate]:
        """Return the estimate by name, each `(the price's outputs, ...)`. If `strict`, complain
        of what is not finite, or too biased for the `goal`."""
        value, stderr = (x.view(-1, self.prices) for x in (estimate.value, estimate.stderr))
        count = 1 + len(self.entries)
        if self._bumped:
            # What stands out from its own noise is the bias of a plain bump, which bounds ours.
            bias = (value[count:].abs() - 2 * stderr[count:]).clamp(min=0)
            places = cast(torch.tensor([1 + i for i in self._bumped], device="cpu"), value).long()
            stderr = stderr.hypot(torch.zeros_like(stderr).index_copy(0, places, bias))
            widened = dataclasses.replace(estimate, stderr=stderr.flatten())
            if (
                strict
                and estimate.converged
                and goal.has_tolerance
                and goal.excess(widened, self._yardsticks) > 1
            ):
                warn("a second derivative needs a bump here, whose bias exceeds the tolerance")
                estimate = dataclasses.replace(estimate, converged=False)
        shapes = {"price": (), **{name: greek.shape for name, greek in self.greeks.items()}}
        sizes = [math.prod(shape) for shape in shapes.values()]
        finite = (value.isfinite() & stderr.isfinite()).all(1).cpu()
        parts = zip(*(x[:count].split(sizes) for x in (value, stderr, finite)), strict=True)
        found = {}
        for (name, shape), (mean, error, fine) in zip(shapes.items(), parts, strict=True):
            if strict and not fine.all():
                raise ValueError(f"{name} is not finite at these parameters")
            mean, error = (x.T.reshape(self.prices, *shape) for x in (mean, error))
            found[name] = dataclasses.replace(estimate, value=mean, stderr=error)
        return found

    def _sort_out(self, twice: bool) -> None:
        """Say how each second derivative is taken: by autograd, if allowed `twice` and right; by a
        likelihood ratio on the first derivative; or failing both, by a bump."""
        route, contract, engine = self.route, self.contract, self.engine
        in_spot, in_all, holds = engine.smooth_in_spot, engine.smooth, False
        if not in_all and any(len(entry) == 2 for entry in self.entries):
            manners = manners_of(contract.terms.option)
            on_today = 0 in contract.frame.places and manners.bends_with_today
            bends = SPOT in contract.shared.values() or (on_today and engine is contract.plain)
            if route.by_likelihood:
                in_spot = not bends
                in_all = in_spot and route.traits.smooth and not contract.shared
            else:
                holds = not (in_spot or bends or on_today) and route.density_obstacle() is None
        self._direct: dict[int, Named] = {}
        self._bumped: dict[int, Named] = {}
        for index, entry in enumerate(self.entries):
            spot = entry[0][0] == "delta"
            if len(entry) == 1 or (twice and (in_spot if spot else in_all)):
                self._direct[index] = entry
            elif twice and spot and holds:
                self._direct[index] = ((_HELD, entry[0][1]), entry[1])
            else:
                self._bumped[index] = entry
        self._units = self._find_units()
        self._bumps = {entry[0]: self._bump(*entry[0]) for entry in self._bumped.values()}

    def _allows_rows(self) -> bool:
        """Row by row needs a backward pass that can itself be differentiated, as few ops lack."""
        own = self.engine is self.contract.plain or not self.engine.continuous
        try:
            if own:
                self.rows(
                    self.route.probe(2 * (len(self.entries) + 2))[:, : self.engine.dim].to(
                        self.engine.like.dtype
                    )
                )
        except (RuntimeError, NotImplementedError):
            self._sort_out(twice=False)
            return False
        return True

    def _outputs(self, normals: Tensor, reduce: Reduce) -> Tensor:
        """Return `(1 + entries + bumped, reduced values)`."""
        values, found = self._derivatives(normals, reduce, list(self._direct.values()))
        rows, biases = dict(zip(self._direct, found, strict=True)), dict[int, Tensor]()
        for outer, step in self._bumps.items():
            own = {index: entry[1:] for index, entry in self._bumped.items() if entry[0] == outer}
            far_down, down, up, far_up = (
                self._derivatives(normals, reduce, list(own.values()), (*outer, x * step))[1]
                for x in (-2, -1, 1, 2)
            )
            narrow, wide = (up - down) / (2 * step), (far_up - far_down) / (4 * step)
            bias = (wide - narrow) / 3  # Richardson's extrapolation takes it off
            rows.update(zip(own, narrow - bias, strict=True))
            biases.update(zip(own, bias, strict=True))
        ordered = [rows[index] for index in range(len(self.entries))]
        return torch.stack([values, *ordered, *(biases[index] for index in self._bumped)])

    def _derivatives(
        self, normals: Tensor, reduce: Reduce, entries: list[Named], bump: Any = None
    ) -> tuple[Tensor, Tensor]:
        leaves, requests = self._leaves(entries)
        with torch.enable_grad():
            shifts = dict(leaves)
            if bump is not None:
                key, place, step = bump
                offset = self.knobs[key].zeros()
                offset[place] = step
                shifts[key] = shifts.get(key, 0) + offset
            held = shifts.pop(_HELD, None)
            if held is not None:
                shifts["delta"] = shifts.get("delta", 0) + held
            still = None if held is None else self._moved({"delta": held})
            values = reduce(self.route(self._moved(shifts), normals.detach(), still))
            return values.detach(), derivatives(values, list(leaves.values()), requests)

    def _leaves(self, entries: list[Named]) -> tuple[dict[str, Tensor], list[Any]]:
        keys = list(dict.fromkeys(key for entry in entries for key, _ in entry))
        leaves = {
            x: self.knobs["delta" if x == _HELD else x].zeros().requires_grad_() for x in keys
        }
        return leaves, [tuple((keys.index(key), place) for key, place in x) for x in entries]

    def _moved(self, shifts: dict[str, Tensor]) -> dict[str, Tensor]:
        return knobs_of.moved(self.contract, self.knobs, shifts)

    def _analytic(self, hints: Informed, price: Informed) -> Informed:
        leaves, requests = self._leaves(self.entries)
        engine: Any = self.engine
        analytic = Analytic(
            engine, lambda: self.route.terms(self._moved(leaves)), list(leaves.values()), requests
        )
        return dataclasses.replace(
            hints,
            f=analytic.folded(None, engine.like),
            fold=analytic.folded if price.fold else None,
            footprint=2 * price.footprint + 8 * len(requests) * self.prices,
        )

    def _bump(self, key: str, place: int) -> float:
        knob, frame = self.knobs[key], self.contract.frame
        number = float(torch.cat([fetch(x).flatten() for x in knob.numbers.values()])[place])
        if key != "delta":
            return _BUMP * (abs(number) ** (1 / knob.power) or 0.1)
        with torch.no_grad():
            first = fetch(frame.simulate(self.contract.terms, self.route.probe(256))[:, :1])
        spread = 0.0
        if first.numel() and first.std(0).all():
            # What counts is how far this price can move while the others stay.
            precision = torch.linalg.pinv(
                torch.cov(first[:, 0].T).reshape(first.shape[2], -1), rtol=1e-12
            )
            spread = float(precision.diagonal().rsqrt()[place if knob.size > 1 else 0])
        return min(max(_BUMP * spread, 1e-5 * number), number / 16)

    def _find_units(self) -> Tensor:
        """Return what each row of outputs is the price over: spots, for derivatives in them."""
        spots = (
            fetch(self.knobs["delta"].numbers[SPOT]).flatten().tolist()
            if "delta" in self.knobs
            else []
        )
        entries = [(), *self.entries, *self._bumped.values()]
        units = [math.prod(spots[place] for key, place in x if key == "delta") for x in entries]
        return torch.tensor(units, dtype=torch.float64, device="cpu")[:, None]

    def _scales(self, values: Tensor, prices: Tensor) -> Tensor:
        units = cast(self._units[: values.shape[-1] // self.prices], values)
        return (prices[..., None, :] / units).flatten(-2)

    def _magnitudes(self, values: Tensor) -> Tensor:
        prices, known = values[..., : self.prices].abs(), self.engine.magnitude
        prices = prices if known is None else prices.maximum(cast(known, values))
        found = _CANCELLING * self._scales(values, prices) + _ROUNDING * values.abs()
        return torch.cat([prices, found[..., self.prices :]], -1)

    def _yardsticks(self, values: Tensor) -> Tensor:
        found = self._scales(values, values[: self.prices].abs())
        found[(1 + len(self.entries)) * self.prices :] = torch.finfo(values.dtype).max
        return found
