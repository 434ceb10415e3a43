"""The Greeks that a contract has, and the numbers that each is taken in."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.market.curve import Curve
from torchstrat.finance.models.offers import traits_of
from torchstrat.finance.risk.routes import TODAY, frozen_numbers

_NAMES = {"spot": "delta", "rate": "rho", "rho": "correlation"}
_ORDER = ("delta", "gamma", "vega", "rho")  # the others follow as the model lists them
SECOND = {  # the two first derivatives behind each
    "gamma": ("delta", "delta"),
    "cross_gamma": ("delta", "delta"),
    "vanna": ("delta", "vega"),
    "volga": ("vega", "vega"),
}


class Knob(NamedTuple):
    """Moves some `numbers`, by name, with one flat tensor of shifts.

    With a `power` of 2 the numbers are variances, and the shifts are in their roots.
    """

    numbers: dict[str, Tensor]
    shape: tuple[int, ...]
    power: int = 1

    @property
    def size(self) -> int:
        """The number of shifts."""
        return math.prod(self.shape)

    def zeros(self) -> Tensor:
        """Return shifts of 0."""
        return next(iter(self.numbers.values())).new_zeros(self.size)

    def changes(self, shifts: Tensor) -> dict[str, Tensor]:
        """Return the change in each number."""
        sizes = [x.numel() for x in self.numbers.values()]
        parts = shifts.split(sizes) if len(sizes) > 1 else [shifts]
        found = {}
        for (name, number), part in zip(self.numbers.items(), parts, strict=True):
            part = part.view_as(number)
            found[name] = part if self.power == 1 else part * (2 * number.sqrt() + part)
        return found


class Greek(NamedTuple):
    """A derivative of `shape`, whose `entries` each name one or two (knob, place)."""

    shape: tuple[int, ...]
    entries: list[tuple[tuple[str, int], ...]]


def checked_which(which: Any) -> list[str] | None:
    """Return `which` as a list of names without `"price"`, or None."""
    if which is None:
        return None
    names = (
        [which]
        if isinstance(which, str)
        else list(which)
        if isinstance(which, Iterable)
        else [which]
    )
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"which must be a list of names of Greeks, such as ['delta'], got {which!r}"
        )
    return [name for name in dict.fromkeys(names) if name != "price"]


def choose(contract: Contract, which: list[str] | None) -> tuple[dict[str, Knob], dict[str, Greek]]:
    """Return the Greeks in `which`, or the usual ones, and the knobs that they need."""
    knobs, usual = _knobs(contract)
    known = [*knobs, *(name for name, pair in SECOND.items() if set(pair) <= set(knobs))]
    if which is None:
        frozen = dict(frozen_numbers(contract))
        for reason in frozen.values():
            warn(reason)
        which = [name for name in usual if not set(knobs[name].numbers) & set(frozen)]
        which = sorted(
            [*which, "gamma"], key=lambda x: _ORDER.index(x) if x in _ORDER else len(_ORDER)
        )
    for name in which:
        if name not in known:
            hint = "; time decay is 'time_decay'" * (name == "theta")
            raise ValueError(
                f"which must hold names among {', '.join(map(repr, known))}, got {name!r}{hint}"
            )
    greeks = {name: _greek(name, knobs) for name in which}
    needed = {knob for name in which for knob in SECOND.get(name, (name,))}
    return {name: knob for name, knob in knobs.items() if name in needed}, greeks


def moved(
    contract: Contract, knobs: dict[str, Knob], shifts: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Return the numbers after these `shifts`, in the model and wherever an option shares them."""
    values: dict[str, Tensor] = {}
    for key, shift in shifts.items():
        for name, change in knobs[key].changes(shift).items():
            values[name] = values.get(name, knobs[key].numbers[name]) + change
    for name, source in contract.shared.items():
        if source in values:
            same = values[source].shape == contract.numbers[name].shape
            # One number for several assets moves by the mean of their shifts.
            values[name] = values[source] if same else values[source].mean()
    return values


def _knobs(contract: Contract) -> tuple[dict[str, Knob], list[str]]:
    model = contract.terms.model
    traits, (vol, power) = traits_of(model), traits_of(model).vol
    curves = {name for name, x in model.named_modules() if isinstance(x, Curve)}
    groups: dict[str, dict[str, Tensor]] = {}
    for full, number in contract.numbers.items():
        name = full.removeprefix("model.")
        owner, _, field = name.rpartition(".")
        if name == full or "._" in full or (owner in curves and field == "times"):
            continue
        if name in traits.per_asset and model.assets > 1:
            number = number.expand(model.assets)
        listed, _, index = owner.rpartition(".")
        key = name if owner not in curves else listed if index.isdigit() else owner
        groups.setdefault(key, {})[full] = number
    knobs, usual = {}, []
    for name, numbers in groups.items():
        shapes = [tuple(x.shape) for x in numbers.values()]
        shape = shapes[0] if len(shapes) == 1 else (sum(x[0] for x in shapes),)
        shape = (len(shapes), *shapes[0]) if len(shapes) > 1 and len(set(shapes)) == 1 else shape
        if name == vol:
            knobs["vega"] = Knob(numbers, shape, power)
            usual.append("vega")
        if name != vol or power != 1:
            knobs[_NAMES.get(name, name)] = Knob(numbers, shape)
            usual += [] if name.startswith(traits.unlisted) else [_NAMES.get(name, name)]
    today = torch.zeros((), dtype=torch.float64, device="cpu")
    return {"time_decay": Knob({TODAY: today}, ())} | knobs, usual


def _greek(name: str, knobs: dict[str, Knob]) -> Greek:
    if name in knobs:
        return Greek(knobs[name].shape, [((name, i),) for i in range(knobs[name].size)])
    first, second = SECOND[name]
    one, other = knobs[first], knobs[second]
    per_asset = one.shape == other.shape and not any(x.endswith(".values") for x in other.numbers)
    if name != "cross_gamma" and (first == second or per_asset):
        return Greek(other.shape, [((first, i), (second, i)) for i in range(other.size)])
    pairs = [((first, i), (second, j)) for i in range(one.size) for j in range(other.size)]
    return Greek(one.shape + other.shape, pairs)  # type: ignore[arg-type]
