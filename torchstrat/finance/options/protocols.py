"""The optional protocols of options. Each one lets a faster engine price the option.

A method that returns None declines for these terms. A protocol lapses in a subclass that overrides
`forward` or `cash_flows`, unless the subclass implements it again.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.options.base import Observed, Option
from torchstrat.finance.options.exercise import Chances
from torchstrat.sampling.normals import Stream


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


class Averaged(Protocol):
    """The payoff depends on a weighted sum. This allows closed forms, the mesh and
    pre-integration."""

    def average_terms(self) -> Average | None:
        """Return that sum and what is paid on it."""


class Vanilla(NamedTuple):
    """A call, put or digital on the one price at maturity."""

    strike: Tensor
    put: bool
    digital: bool


class Plain(Protocol):
    """The payoff depends on one price at maturity. This allows closed forms for books."""

    def vanilla_terms(self) -> Vanilla:
        """Return the terms."""


class Extreme(NamedTuple):
    """A call on the `highest` price of all the dates, or a put on the lowest. With no `strike`,
    the distance from that price to the last one. A `past` price counts among those of the dates."""

    highest: bool
    strike: Tensor | None
    past: Tensor | None = None


class Extremal(Protocol):
    """The payoff depends on the highest or the lowest price. This allows the mesh."""

    def extreme_terms(self) -> Extreme:
        """Return the terms."""


class ConditionalValue(Protocol):
    """The option has a formula for its mean over one normal. This allows pre-integration."""

    def value_on_line(self, logs: Tensor, slopes: Tensor, discounts: Tensor) -> Tensor:
        """Return the mean over a standard normal x of the discounted payments, `(draws,)` or
        `(draws, outputs)`, when the prices are exp(`logs` + `slopes` x).

        Args:
            logs: `(dates, assets, draws)`.
            slopes: Positive; shaped like `logs`, or with one draw.
            discounts: `(dates + 1,)`: of the dates, and then of the maturity.
        """


class Smoothable(Protocol):
    """The cash flows jump, but smooth ones lie close to them. This allows likelihood ratios to be
    kept to the paths that come near a jump."""

    def smooth_cash_flows(self, prices: Tensor, width: float, kinks: bool = False) -> Tensor:
        """Return cash flows that differ from the true ones only within a few `width`s of a jump or
        a kink, as a share of the price. Unless they may keep `kinks`, they have two derivatives."""


class Tracked(Protocol):
    """One number sums up how a path stands. This allows sorted paths. A poor one costs only
    speed."""

    def sorting_key(self, state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
        """Return that number `(draws,)` on the `date`-th date, given its last `state`, which starts
        at 0, and the prices `(draws, assets)` on the date `before` and on this one."""


class Learner(Protocol):
    """The option may be exercised on any one of its dates. The mesh prices it by backward
    induction. Elsewhere it learns a rule, from draws that are not used in the price."""

    def exercise_value(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, assets)` to the payoff, `(draws,)` or `(draws, outputs)`."""

    def held_to_maturity(self) -> Option | None:
        """Return the option that the holder gets by never exercising early, as a lower bound."""

    def exercise_chances(self, observed: Observed) -> tuple[list[Chances], bool]:
        """Return what a rule sees for each output, and whether the outputs have an axis."""

    def learn_rule(self, observed: Observed, stream: Stream, hedged: bool) -> list[Any]:
        """Return a rule for each output, which later come back as `Observed.rule`. If `hedged`,
        they may hold a hedge, as a control variate."""


class ExercisedAnyTime(Protocol):
    """The option is a `Learner` whose dates only stand for continuous time. This allows finite
    differences."""

    def is_on_every_step(self) -> bool:
        """Say whether it came from `Refinable.on_nodes`."""


class ContinuouslyMonitored(Protocol):
    """The payoff may depend on what happens between the dates."""

    def monitors_continuously(self) -> bool:
        """Say whether it does."""


class Refinable(Protocol):
    """The payoff may hold an integral over time, which is then taken on finer and finer grids."""

    def on_nodes(self, nodes: Nodes) -> Option | None:
        """Return a copy that integrates on these `nodes`, or None if it has no integral."""


class Continuous(Protocol):
    """The option knows whether its payoff jumps with the prices. That spares the pilot a search."""

    def payoff_is_continuous(self) -> bool:
        """Say whether it has no jumps."""


class Poolable(Protocol):
    """Trades that differ only in their `strike` and `put` can share their paths. They are priced
    as one copy in which both are `(strikes,)`."""

    strike: Tensor
    put: Any

    def pooling_key(self) -> Hashable | None:
        """Return what they must share besides their other tensors."""


def known_continuous(option: Option) -> bool:
    """Say whether `option` declares that its payoff has no jumps."""
    return implements(option, Continuous) and option.payoff_is_continuous()


def on_nodes(option: Option, nodes: Nodes) -> Option | None:
    """Return what `Refinable.on_nodes` gives, or None if `option` has no such method."""
    return option.on_nodes(nodes) if implements(option, Refinable) else None


def monitors_continuously(option: Option) -> bool:
    """Say whether `option` needs to know what happens between its dates."""
    return implements(option, ContinuouslyMonitored) and option.monitors_continuously()
