"""A case's derivatives: the true ones, from differences of its oracle, and the library's."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchstrat as ts
from torchstrat import finance as fi
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.greeks import estimate_greeks
from torchstrat.finance.risk.risk_factors import factors_of_tensors, greek_of
from torchstrat.finance.running.book import Book

Numbers = dict[str, Any]  # floats or arrays, by name; tensors, for the library
Judged = dict[str, tuple[ts.Estimate, Tensor, float]]  # each with the truth and its slack

_NOISE = 1e-12  # of the case's size, in the oracle's price
_OFFSETS = ((0, 1, -1, 2, -2, 3, -3), range(7), range(0, -7, -1))
_SECOND = {"gamma": ("spot", "spot"), "vanna": ("spot", "vol"), "volga": ("vol", "vol")}
_GREEKS = {"spot": "delta", "vol": "vega", "rate": "rho", "today": "time_decay"}


def _by_backward(f: Callable[[Numbers], Tensor]) -> Callable[[Numbers], Numbers]:
    def gradient(leaves: Numbers) -> Numbers:
        f({name: x.requires_grad_() for name, x in leaves.items()}).backward()
        return {name: x.grad for name, x in leaves.items()}

    return gradient


_WAYS = {"backward": _by_backward, "jacrev": torch.func.jacrev, "jacfwd": torch.func.jacfwd}


class Combination(NamedTuple):
    """A trade and a model as functions of their `numbers`.

    Attributes:
        oracle: Maps numbers, the nodes of its rule and its tolerance to the price.
        sides: Numbers that keep their signs while the price is smooth and the terms are valid.
        steps: The numbers to differentiate in, each with a step. The last is the option's.
        places: The entry that is checked, of each number that has several.
        size: That of the price, at most.
    """

    numbers: Numbers
    build: Callable[[Numbers], tuple[fi.Option, fi.Model]]
    oracle: Callable[[Numbers, int, float], float]
    sides: Callable[[Numbers], list[float]]
    steps: dict[str, float]
    places: dict[str, int]
    size: float

    def judged(self, options: dict[str, Any]) -> Judged:
        """Take every derivative by `greeks`, and the first ones by `backward` or `torch.func`."""
        truth, (*of_model, of_option) = _Truth(self), self.steps
        wanted = {_GREEKS.get(x, x): (x,) for x in of_model} | _SECOND
        tensors = {k: torch.tensor(v, dtype=torch.float64) for k, v in self.numbers.items()}
        greeks = fi.greeks(*self.build(tensors), which=list(wanted), **options)
        found = {name: (self._entry(greeks[name], x), *truth(x)) for name, x in wanted.items()}
        bars = {x[0]: found[name][0] for name, x in wanted.items() if len(x) == 1}
        bars[of_option] = self._in_option(tensors, of_option, options)
        found[f"{of_option}, as a Greek"] = bars[of_option], *truth((of_option,))

        def priced(leaves: Numbers) -> Tensor:
            return fi.price(*self.build(tensors | leaves), **options).value

        way = list(_WAYS)[options["seed"] % len(_WAYS)]
        slopes = _WAYS[way](priced)({x: tensors[x].clone() for x in self.steps if x != "today"})
        for name, slope in slopes.items():
            value = slope.flatten()[self.places.get(name, 0)]
            found[f"{name}, by {way}"] = (
                dataclasses.replace(bars[name], value=value),
                *truth((name,)),
            )
        return found

    def _entry(self, greek: ts.Estimate, names: tuple[str, ...]) -> ts.Estimate:
        """Return the entry at the checked places. A second derivative has one axis or two."""
        places = [self.places[x] for x in names if x in self.places]
        if greek.value.numel() == 1:
            places = [0] * greek.value.ndim
        elif greek.value.ndim and names[-1] == "vol" and np.ndim(self.numbers["vol"]) == 2:
            places = [
                *places[:-1][: greek.value.ndim - 2],
                *divmod(places[-1], greek.value.shape[-1]),
            ]
        return greek[tuple(places[: greek.value.ndim])]

    def _in_option(self, tensors: Numbers, name: str, options: dict[str, Any]) -> ts.Estimate:
        """`greeks` names only the model's numbers, but its machinery serves any."""

        def select(plan: Plan) -> Any:
            key = next(k for k, x in plan.snapshot.originals.items() if x.requires_grad)
            factors = factors_of_tensors(plan, [key])
            return factors, {name: greek_of(key, factors)}

        terms = self.build(tensors | {name: tensors[name].clone().requires_grad_()})
        greek = estimate_greeks(Book(*terms, options), select)[name]
        return greek[(self.places.get(name, 0),) * greek.value.ndim]


class _Truth:
    """Differences of the oracle, on points that stay on one side of each known kink."""

    def __init__(self, case: Combination) -> None:
        self.case, self.noise, self.nodes = case, _NOISE * case.size, 10
        self.price = cache(self._price)
        while abs(self._price((), 8) - self._price(())) > self.noise and self.nodes < 60:
            self.nodes += 8
        self.noise += abs(self._price((), 8) - self._price(()))

    def __call__(self, names: tuple[str, ...]) -> tuple[Tensor, float]:
        """Return the derivative in `names`, and how far it may be off."""
        found, last = [], math.inf
        central = all(self._offsets(x, self.case.steps[x])[0][2] == -1 for x in names)
        for shrink in (1, 6, 36, 216, 1296):
            (value, noise), (rougher, _) = (self._difference(names, shrink, x) for x in (0, 1))
            # At the edge of a range the price may go like a root, which one stencil hardly shows.
            error = max(abs(value - rougher), 0 if central else abs(value - last))
            # The two stencils may agree by chance, but no step gains more than its order allows.
            error = max(error, abs(value - last) / 6**4 if found else 0)
            found.append((2 * error + noise, value))
            # Across a kink of a higher derivative, the two stencils' gap is less than their error.
            if error < max(1e-7 * abs(value), 10 * noise):
                break
            last = value
        slack, value = min(found)
        return torch.tensor(value, dtype=torch.float64), slack

    def _difference(self, names: tuple[str, ...], shrink: int, dropped: int) -> tuple[float, float]:
        axes, distinct = [], list(dict.fromkeys(names))
        for name in distinct:
            offsets, step = self._offsets(name, self.case.steps[name] / shrink)
            offsets, order = (
                offsets[
                    : (7 if len(distinct) == 1 else 5) - dropped * (2 if offsets[2] == -1 else 1)
                ],
                names.count(name),
            )
            weights = np.linalg.inv(np.vander(offsets, increasing=True))[order]
            weights = weights * math.factorial(order) / step**order
            axes.append([((name, x * step), w) for x, w in zip(offsets, weights, strict=True)])
        terms = [
            (tuple(move for move, _ in point if move[1]), math.prod(w for _, w in point))
            for point in itertools.product(*axes)
        ]
        value = sum(w * (self.price(moves) - self.price(())) for moves, w in terms)
        return value, self.noise * sum(abs(w) for _, w in terms)

    def _offsets(self, name: str, step: float) -> tuple[list[int], float]:
        signs = np.array(self.case.sides(self.case.numbers)) >= 0
        for shrink, offsets in itertools.product(range(12), _OFFSETS):
            moved = (self._moved(((name, x * step / 2**shrink),)) for x in offsets)
            if all(((np.array(self.case.sides(x)) >= 0) == signs).all() for x in moved):
                return list(offsets), step / 2**shrink
        raise ValueError(f"{name} cannot move")

    def _moved(self, moves: tuple) -> Numbers:
        numbers = dict(self.case.numbers)
        for name, change in moves:
            numbers[name] = np.array(numbers[name], dtype=float)
            numbers[name].flat[self.case.places.get(name, 0)] += change
            numbers[name] = numbers[name][()]
        return numbers

    def _price(self, moves: tuple, more_nodes: int = 0) -> float:
        return self.case.oracle(
            self._moved(moves), self.nodes + more_nodes, _NOISE * self.case.size / 10
        )
