"""The numbers that a plan can be differentiated in, and what each Greek is called."""

import copy
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.market.curve import Curve
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.law import law_of, traits_of
from torchstrat.finance.options.on_assets import Assets
from torchstrat.finance.plan import Plan
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast

TODAY = "today"  # among the names of numbers, it stands for today moving forward
SPOT = "model.spot"

Place = tuple[str, int]  # a risk factor, and one of its shifts
Entry = tuple[Place, ...]  # a derivative in these; in none, it is the price

_NAMES = {"spot": "delta", "rate": "rho"}
_ORDER = ("delta", "gamma", "vega", "rho")  # the others follow as the model lists them
_SECOND = {  # the two first derivatives behind each
    "gamma": ("delta", "delta"),
    "cross_gamma": ("delta", "delta"),
    "vanna": ("delta", "vega"),
    "volga": ("vega", "vega"),
}


class RiskFactor(NamedTuple):
    """Moves some `numbers`, by name, with one flat tensor of shifts.

    Attributes:
        power: If it is 2 the numbers are variances, and the shifts are in their roots.
        symmetric: The number is a correlation matrix, and stays one.
    """

    numbers: dict[str, Tensor]
    shape: tuple[int, ...]
    power: int = 1
    symmetric: bool = False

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
        changes = {}
        for (name, number), part in zip(self.numbers.items(), parts, strict=True):
            part = part.view_as(number)
            if self.symmetric:
                part = (part + part.T) / 2 - part.diag().diag()
            changes[name] = part if self.power == 1 else part * (2 * number.sqrt() + part)
        return changes

    def magnitudes(self) -> list[float]:
        """Return the size of what each shift is added to."""
        flat = torch.cat([x.flatten() for x in self.numbers.values()])
        return (flat.nan_to_num(0.0).abs() ** (1 / self.power)).tolist()

    def may_be_price(self) -> bool:
        """Say whether it moves the spot, or one of the option's numbers."""
        return any(name == SPOT or name.startswith("option.") for name in self.numbers)

    def is_time(self) -> bool:
        """Say whether it moves a maturity, or a list of dates."""
        return any(name.endswith((".maturity", ".listed", "times")) for name in self.numbers)

    def describe(self, index: int) -> str:
        """Return the name of the number at `index`, for a message."""
        name = next(iter(self.numbers)).removeprefix("model.")
        return f"{name}[{index}]" if self.size > 1 else name


class RiskFactors(dict[str, RiskFactor]):
    """Risk factors by key. `aliases` maps the names of further numbers to those that they move
    with."""

    def __init__(self, plan: Plan, factors: dict[str, RiskFactor], aliases: dict[str, str]) -> None:
        super().__init__(factors)
        self._aliases = {name: (plan.snapshot.numbers[name], x) for name, x in aliases.items()}

    def moving(self, name: str) -> list[str]:
        """Return the risk factors that move the number `name`, or a number of the module of that
        name."""
        return [
            key
            for key, factor in self.items()
            if any(x == name or x.startswith(f"{name}.") for x in factor.numbers)
        ]

    def at(self, values: Mapping[str, Tensor]) -> "RiskFactors":
        """Return them around other `values` of some numbers, by name."""
        twin = copy.copy(self)
        for key, factor in self.items():
            numbers = {x: values.get(x, y).expand(y.shape) for x, y in factor.numbers.items()}
            twin[key] = factor._replace(numbers=numbers)
        return twin

    def moved(self, shifts: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the numbers after these `shifts`, by name."""
        values: dict[str, Tensor] = {}
        for key, shift in shifts.items():
            for name, change in self[key].changes(shift).items():
                values[name] = values.get(name, self[key].numbers[name]) + change
        for name, (number, source) in self._aliases.items():
            if source in values:
                # One number for several assets moves by the mean of their shifts.
                same = values[source].shape == number.shape
                values[name] = cast(values[source] if same else values[source].mean(), number)
        return values

    def bound(self, plan: Plan, shifts: Mapping[str, Tensor]) -> Terms:
        """Return the terms of `plan` after these `shifts`."""
        values = self.moved(shifts)
        return plan.terms.bind(values, values.pop(TODAY, None))


class Greek(NamedTuple):
    """A derivative of `shape`, with its `entries` in order."""

    shape: tuple[int, ...]
    entries: list[Entry]


def frozen_numbers(plan: Plan) -> list[tuple[str, str]]:
    """Return the numbers that the price has no derivative in, each with the reason."""
    return [(f"model.{name}", reason) for name, reason in plan.terms.traits.frozen]


def checked_which(which: Any) -> list[str] | None:
    """Return `which` as a list of names without `"price"`, or None."""
    if which is None:
        return None
    names = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"which must be a list of names of Greeks, such as ['delta'], got {which!r}"
        )
    return [name for name in dict.fromkeys(names) if name != "price"]


def factors_of_tensors(plan: Plan, names: list[str]) -> RiskFactors:
    """Return a risk factor for each of `names`, which moves that tensor wherever the terms hold
    it."""
    first = {id(plan.snapshot.originals[name]): name for name in names}
    aliases = {
        name: first[id(x)]
        for name, x in plan.snapshot.originals.items()
        if first.get(id(x), name) != name
    }
    factors = {name: _factor(plan, {name: plan.snapshot.numbers[name]}) for name in names}
    return RiskFactors(plan, factors, aliases)


def choose(plan: Plan, which: list[str] | None) -> tuple[RiskFactors, dict[str, Greek]]:
    """Return the risk factors that the Greeks in `which`, or the usual ones, need; and those
    Greeks."""
    factors, usual = _model_factors(plan)
    names = [*factors, *(name for name, pair in _SECOND.items() if set(pair) <= set(factors))]
    if which is None:
        frozen = dict(frozen_numbers(plan))
        for reason in (frozen[x] for key in usual for x in factors[key].numbers if x in frozen):
            warn(reason)
        which = [name for name in usual if not set(factors[name].numbers) & set(frozen)]
        which = sorted(
            [*which, "gamma"], key=lambda x: _ORDER.index(x) if x in _ORDER else len(_ORDER)
        )
    for name in which:
        if name not in names:
            hint = "; time decay is 'time_decay'" * (name == "theta")
            raise ValueError(
                f"which must hold names among {', '.join(map(repr, names))}, got {name!r}{hint}"
            )
        if plan.terms.traits.fitted and "vega" in _SECOND.get(name, ()):
            raise ValueError(
                f"{name} cannot be had under a fit to quotes, which follows them to first order "
                "only; take the Greeks of a list of models with shifted quotes"
            )
    needed = {factor for name in which for factor in _SECOND.get(name, (name,))}
    chosen = {name: factor for name, factor in factors.items() if name in needed}
    return RiskFactors(plan, chosen, plan.snapshot.shared), {x: greek_of(x, factors) for x in which}


def greek_of(name: str, factors: Mapping[str, RiskFactor]) -> Greek:
    """Return the first derivative in the risk factor `name`, or the second derivative of that
    name."""
    if name in factors:
        return Greek(factors[name].shape, [((name, i),) for i in range(factors[name].size)])
    first, second = _SECOND[name]
    one, other = factors[first], factors[second]
    per_asset = one.shape == other.shape and not any(x.endswith(".values") for x in other.numbers)
    if name != "cross_gamma" and (first == second or per_asset):
        return Greek(other.shape, [((first, i), (second, i)) for i in range(other.size)])
    pairs = itertools.product(range(one.size), range(other.size))
    return Greek(one.shape + other.shape, [((first, i), (second, j)) for i, j in pairs])


def _model_factors(plan: Plan) -> tuple[dict[str, RiskFactor], list[str]]:
    """Return every risk factor of the model by its Greek's name, and the names of the usual
    ones."""
    traits, groups = plan.terms.traits, _model_numbers(plan)
    vol, power = traits.vol
    names = _NAMES | ({} if "correlation" in groups else {"rho": "correlation"})
    taken = {"price", "time_decay", *_SECOND, *_NAMES.values(), *["vega"] * (vol in groups)}
    factors, usual = {}, []
    for name, numbers in groups.items():
        if name == vol:
            factors["vega"] = _factor(plan, numbers)._replace(power=power)
            usual.append("vega")
        if name != vol or power != 1:
            key = names.get(name, f"model.{name}" if name in taken else name)
            factors[key] = _factor(plan, numbers)
            usual += [] if name.startswith(traits.unlisted) else [key]
    today = torch.zeros((), dtype=torch.float64, device="cpu")
    return {"time_decay": RiskFactor({TODAY: today}, ())} | factors, usual


def _model_numbers(plan: Plan) -> dict[str, dict[str, Tensor]]:
    """Return the model's numbers in groups: one tensor, or the values of a list of curves or of
    surfaces."""
    model = plan.terms.given_model
    curves = {name for name, x in model.named_modules() if isinstance(x, Curve | VolSurface)}
    groups: dict[str, dict[str, Tensor]] = {}
    per_asset = traits_of(model).per_asset if model.assets > 1 else ()
    for full, number in plan.snapshot.numbers.items():
        name = full.removeprefix("model.")
        owner, _, field = name.rpartition(".")
        if name == full or "._" in full or (owner in curves and field not in ("values", "vols")):
            continue
        listed, _, index = owner.rpartition(".")
        key = name if owner not in curves else listed if index.isdigit() else owner
        groups.setdefault(key, {})[full] = (
            number.expand(model.assets) if name in per_asset else number
        )
    return groups


def _factor(plan: Plan, numbers: dict[str, Tensor]) -> RiskFactor:
    shapes = [tuple(x.shape) for x in numbers.values()]
    shape = shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
    shape = (len(shapes), *shapes[0]) if len(shapes) > 1 and len(set(shapes)) == 1 else shape
    matrices = plan.terms.traits.symmetric if len(shape) == 2 else ()
    return RiskFactor(numbers, shape, symmetric=any(f"model.{x}" in numbers for x in matrices))


@torch.enable_grad()
def places_that_move(plan: Plan, factors: RiskFactors, assets: Assets | None) -> set[Place]:
    """Return those that reach the option, or the model of these `assets`."""
    every = {(key, index) for key, factor in factors.items() for index in range(factor.size)}
    if not (assets and factors) or law_of(plan.terms.given_model).on_assets(assets) is None:
        return every
    leaves = {key: factor.zeros().requires_grad_() for key, factor in factors.items()}
    terms, tensors = factors.bound(plan, leaves), list[Tensor]()
    for module in (terms.option, law_of(terms.given_model).on_assets(assets)):
        copied(module, lambda _, __, x: tensors.append(x) or x)  # type: ignore[type-var, func-returns-value]
    totals = [x.sum() for x in tensors if x.requires_grad]
    totals += [leaves[key].sum() for key in factors.moving(TODAY)]
    slopes = (
        torch.autograd.grad(totals, [*leaves.values()], materialize_grads=True) if totals else ()
    )
    moves = {key: x.tolist() for key, x in zip(leaves, slopes, strict=False)}
    return {(key, index) for key, index in every if moves and moves[key][index]}
