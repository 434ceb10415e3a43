"""What an option can offer the engines. Each protocol is optional, and opens one of them.

A method that returns None declines for these terms. An offer lapses in a subclass that overrides
`forward` or `cash_flows`, unless the subclass makes it again.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchstrat.finance.market.offering import offers
from torchstrat.finance.options.base import Observed, Option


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
    """I pay a function of a weighted sum. Opens closed forms, the mesh and pre-integration."""

    def average_terms(self) -> Average | None:
        """Return that sum and what is paid on it."""


class Vanilla(NamedTuple):
    """A call, put or digital on the one price at maturity."""

    strike: Tensor
    put: bool
    digital: bool


class Plain(Protocol):
    """I depend on one price at maturity. Opens closed forms for whole books."""

    def vanilla_terms(self) -> Vanilla:
        """Return my terms."""


class Extreme(NamedTuple):
    """A call on the `highest` price of all the dates, or a put on the lowest. With no `strike`,
    the distance from that price to the last one."""

    highest: bool
    strike: Tensor | None


class Extremal(Protocol):
    """I pay on the highest or the lowest price. Opens the mesh."""

    def extreme_terms(self) -> Extreme:
        """Return my terms."""


class OnLine(Protocol):
    """I know my mean along a line on which all prices rise. Opens pre-integration."""

    def value_on_line(self, logs: Tensor, slopes: Tensor, discounts: Tensor) -> Tensor:
        """Return the mean over a standard normal x of my discounted payments, `(draws,)` or
        `(draws, outputs)`, when the prices are exp(`logs` + `slopes` x).

        Args:
            logs: `(dates, assets, draws)`.
            slopes: Positive; shaped like `logs`, or with one draw.
            discounts: `(dates + 1,)`: of my dates, and then of my maturity.
        """


class Tracked(Protocol):
    """One number sums up how a path stands. Opens sorted paths. A poor one costs only speed."""

    def sorting_key(self, state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
        """Return that number `(draws,)` on my `date`-th date, given its last `state`, which starts
        at 0, and the prices `(draws, assets)` on the date `before` and on this one."""


class Learner(Protocol):
    """I may be exercised on any one of my dates. Opens backward induction on the mesh; elsewhere
    I learn a rule, from draws that are not used in the price."""

    def exercise_value(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, assets)` to my payoff, `(draws,)` or `(draws, outputs)`."""

    def held_to_maturity(self) -> Option | None:
        """Return an option that I am worth at least as much as, as I may simply wait for it."""

    def learn_rule(self, observed: Observed, hedged: bool) -> list[Any]:
        """Return a rule for each output, which later come back as `Observed.rule`. If `hedged`,
        they may hold a hedge, as a control variate."""


class Watchful(Protocol):
    """I may need to know what happens between my dates."""

    def watches_continuously(self) -> bool:
        """Say whether I do."""


class Continuous(Protocol):
    """I know whether my payoff jumps with the prices. That spares the pilot a search."""

    def payoff_is_continuous(self) -> bool:
        """Say whether it has no jumps."""


class Poolable(Protocol):
    """Trades that differ from me only in their `strike` and `put` can share my paths. They get a
    copy of me in which both are `(strikes,)`."""

    strike: Tensor
    put: Any

    def pooling_key(self) -> Hashable | None:
        """Return what they must share besides their other tensors."""


def known_continuous(option: Option) -> bool:
    """Say whether `option` declares that its payoff has no jumps."""
    return offers(option, Continuous) and option.payoff_is_continuous()


def watches_continuously(option: Option) -> bool:
    """Say whether `option` needs to know what happens between its dates."""
    return offers(option, Watchful) and option.watches_continuously()
