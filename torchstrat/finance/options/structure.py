"""What an option may state of its payoff. Each answer lets a faster engine price the option."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import ModuleList

from torchstrat.finance.market.dates import joined, plus
from torchstrat.finance.market.grids import MovingNodes, Nodes
from torchstrat.finance.market.own_code import altered, built_in, defines, states
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.options.base import Discounting, Observed, Option, Payments

LineFormula = Callable[[Tensor, Tensor, Discounting], Tensor]  # logs and slopes, to a mean value


class Knock(NamedTuple):
    """A barrier, watched at some `places` among the option's dates, or always if that is None."""

    level: Tensor
    up: bool
    out: bool
    places: list[int] | None
    rebate: Tensor | None = None


class Average(NamedTuple):
    """A call, put or digital on `known` + Σ `weights` × prices, behind any `knocks`.

    Attributes:
        weights: `(fixings, assets)`, for the prices at `places` among the option's dates.
        strike: `()` or `(strikes,)`.
        put: For all the strikes, or booleans `(strikes,)`.
        geometric: The same sum over logs gives the log of the average.
    """

    weights: Tensor
    places: list[int]
    strike: Tensor
    put: bool | Tensor = False
    digital: bool = False
    known: Tensor | float = 0.0
    geometric: bool = False
    knocks: tuple[Knock, ...] = ()

    def sides(self) -> Tensor:
        """Return 1 for each call and -1 for each put, `(strikes or 1,)`, on the host."""
        return 1 - 2 * torch.as_tensor(self.put, dtype=torch.float64, device="cpu").reshape(-1)

    def pays_at_touch(self) -> bool:
        """Say whether some rebate is paid before maturity."""
        return any(x.out and x.rebate is not None for x in self.knocks)


class Vanilla(NamedTuple):
    """A call, put or digital on the one price at maturity."""

    strike: Tensor
    put: bool
    digital: bool


class Extreme(NamedTuple):
    """A call on the `highest` price of all the dates, or a put on the lowest. With no `strike`,
    the distance from that price to the last one. A `past` price counts among those of the dates."""

    highest: bool
    strike: Tensor | None
    past: Tensor | None = None


class Course(NamedTuple):
    """A trade's discounted payments `(draws, dates)`; and how far it is `alive`, and what it has
    `remembered`, as a `Structure` gives them."""

    dated: Tensor
    alive: Tensor
    remembered: Tensor


@built_in
class EarlyExercise:
    """The option may be exercised on any one of some dates. An engine solves for the best rule
    where it can. Elsewhere a rule is learned, from draws that are not used in the price.

    Attributes:
        any_time: The dates only stand for continuous time.
        remembers: What exercise is worth depends on the path, so there is no `exercise_value`.
        side: 1 if the holder chooses, and -1 if the issuer does, to make the price least.
    """

    any_time = remembers = False
    side = 1

    def exercise_places(self) -> list[int]:
        """Return those of the opportunities among the option's dates."""
        raise NotImplementedError

    def exercise_value(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, assets)` to the payoff, `(draws,)` or `(draws, outputs)`."""
        raise NotImplementedError

    def held_to_maturity(self) -> Option | None:
        """Return the option that the holder gets by never exercising early, as a lower bound."""
        raise NotImplementedError

    def opportunities(self, observed: Observed) -> tuple[list[Opportunities], bool]:
        """Return what a rule sees for each output, and whether the outputs have an axis. The
        amounts are those of the `side` that chooses."""
        raise NotImplementedError


@built_in
class Structure:
    """An option lists this among its bases, and overrides what it knows. None declines.

    Engines ask through `structure_of`, so a subclass that overrides `forward` or `cash_flows` loses
    its parent's answers.

    Attributes:
        can_be_smoothed: It writes `smooth_value`.
    """

    can_be_smoothed = False
    _nodes: MovingNodes | None = None  # the dates of a copy from `on_nodes`

    def underlying(self) -> Option | None:
        """Return the `option` that this one is written on, if there is one."""
        return None

    def payment_lag(self) -> Tensor | None:
        """Return the time by which the payment at maturity, or on exercise, is delayed."""
        inner = self.underlying()
        return None if inner is None else structure_of(inner).payment_lag()

    def time_shift(self) -> Tensor | None:
        """Return what is added to the times of the underlying option's payments."""
        return None

    def regime(self) -> list[Tensor]:
        """As for a `Law`."""
        return []

    def needs_paths(self) -> bool:
        """Say whether the payments need more than prices, and so come from `settle_paths`."""
        return False

    def settle_paths(self, observed: Observed) -> Payments:
        """Return the payments."""
        raise NotImplementedError

    def monitors_continuously(self) -> bool:
        """Say whether the payoff depends on what happens between the dates."""
        return False

    def on_nodes(self, nodes: Nodes) -> Option | None:
        """Return a copy whose dates are these `nodes`, if they stand for continuous time."""
        return None

    def take_nodes(self, maturity: float, nodes: Nodes) -> Self:
        """Give such a copy its dates, which stay between today and the `maturity` as those move."""
        self._nodes = MovingNodes.up_to(maturity, nodes)
        return self

    def early_exercise(self) -> EarlyExercise | None:
        """Return the right to exercise early."""
        return None

    def alive(self, prices: Tensor) -> Tensor | None:
        """Say whether the trade is still running, `(draws, 1 + dates)`: at its start, and after
        each date. None means that it always is."""
        return None

    def remembered(self, prices: Tensor) -> Tensor | None:
        """Return what later payments depend on besides later prices, `(draws, 1 + dates, numbers)`.
        An exercise rule sees it."""
        return None

    def smooth_course(self, observed: Observed, width: float) -> Course | None:
        """Return the trade date by date, with its jumps spread as in `smooth_value`. This allows
        pathwise Greeks of a right to end it."""
        return None

    def payoff_so_far(self, prices: Tensor) -> Tensor | None:
        """Return the payoff on the fixings up to each date, `(draws, 1 + dates[, outputs])`. This
        allows a `Bermudan`."""
        return None

    def payoff_is_continuous(self) -> bool | None:
        """Say whether it has no jumps in the prices. That spares the pilot a search."""
        return None

    def vanilla_terms(self) -> Vanilla | None:
        """Return those of a payoff on one price at maturity. This allows closed forms for books."""
        return None

    def average_terms(self) -> Average | None:
        """Return those of a payoff on a weighted sum. This allows closed forms, the mesh and
        pre-integration."""
        return None

    def extreme_terms(self) -> Extreme | None:
        """Return those of a payoff on the highest or the lowest price. This allows the mesh."""
        return None

    def line_formula(self) -> LineFormula | None:
        """Return what stands for a `value_on_line`, in an option that is written on another."""
        return None

    def sorting_formula(self) -> Callable[..., Tensor] | None:
        """Return what stands for a `sorting_key` there."""
        return None

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        """Return the discounted payments, `(draws,)` or `(draws, outputs)`, with each jump spread
        over a few `width`s, as a share of its level, times the root of its time."""
        raise NotImplementedError

    def pooling_key(self) -> Hashable | None:
        """Return what trades must share, besides their other tensors, to be priced as one copy
        whose `strike` and `put` are `(strikes,)`."""
        return None


_UNKNOWN = Structure()


def structure_of(option: Option) -> Structure:
    """Return `option` if what it states holds, and otherwise one that declines everything."""
    return option if isinstance(option, Structure) and states(option, Structure) else _UNKNOWN


def sorting_key_of(option: Option) -> Callable[..., Tensor] | None:
    """Return the option's `sorting_key`, if it has one."""
    return structure_of(option).sorting_formula() or _own_method(option, "sorting_key")


def line_formula_of(option: Option) -> LineFormula | None:
    """Return the option's `value_on_line`, if it has one, as a function of a discounting."""
    if (own := _own_method(option, "value_on_line")) is None:
        return structure_of(option).line_formula()
    return lambda logs, slopes, x: own(logs, slopes, x(joined(option.times(), option.maturity)))


def _own_method(option: Option, name: str) -> Callable[..., Tensor] | None:
    """Any option may write these, as the manual says. A subclass that pays otherwise loses them."""
    return getattr(option, name) if defines(type(option), name) and not altered(option) else None


def payment_times(option: Option, shift: Tensor | None = None) -> Tensor:
    """Return all the times from today at which `option` may pay, in no order, and some twice."""
    structure, own = structure_of(option), plus(joined(option.times(), option.maturity), shift)
    inner_shift = shift if (x := structure.time_shift()) is None else plus(x, shift)
    children = (y for x in option.children() for y in (x if isinstance(x, ModuleList) else [x]))
    inner = (payment_times(x, inner_shift) for x in children if isinstance(x, Option))
    inner_times = [*inner] if structure is option else []
    return joined(own, plus(own, structure.payment_lag()), *inner_times).relu()


def final_discount(option: Option, discounting: Discounting) -> Tensor:
    """Return that of the payment at maturity, `()` or `(draws,)`."""
    return discounting.delayed(structure_of(option).payment_lag())(option.maturity)[..., 0]


def pays_once(option: Option) -> bool:
    """Say whether `forward` is all that there is to `option`."""
    return not structure_of(option).needs_paths() and defines(type(option), "forward")


def payments_of(option: Option, observed: Observed) -> Payments:
    """Return the payments of any option."""
    if (structure := structure_of(option)).needs_paths():
        return structure.settle_paths(observed)
    if defines(type(option), "forward"):
        return Payments(option(observed.prices))
    if altered(option):
        raise ValueError("a hook on forward cannot be applied to cash flows; override cash_flows")
    flows, shape = option.cash_flows(observed.prices), observed.prices.shape[:2]
    if not isinstance(flows, Tensor) or flows.shape != shape:
        raise ValueError(
            f"cash_flows must return a tensor of shape (draws, dates) = {tuple(shape)}, got "
            f"{tuple(flows.shape) if isinstance(flows, Tensor) else type(flows).__name__}"
        )
    return Payments(dated=flows * observed.discounts)
