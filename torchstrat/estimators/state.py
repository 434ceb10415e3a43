"""What an estimator remembers, as records. A checkpoint holds their fields by dotted name."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.transform import ChangeOfVariables

R = TypeVar("R")


@dataclass
class Pool:
    """What describes one f, and `reset` forgets. Tensors are `(outputs,)` unless stated."""

    shape: list[int] | None = None  # of a row of f
    epsilon: float = 0.0  # of the coarsest dtype that f has used
    evaluations: int = 0
    draws: int = 0
    weight: Tensor | float = 0.0
    dof: int = 0
    # The fields of the pooled `Summary`.
    mean: Tensor | None = None
    variance: Tensor | None = None
    size: Tensor | None = None
    square: Tensor | None = None
    cube: Tensor | None = None
    plain_variance: Tensor | None = None  # kept where replicates can tie
    deviations: Tensor | None = None  # (outputs, replicates), where they are no `means`
    # Replicates that grow.
    length: int = 0
    means: Tensor | None = None  # (replicates, outputs)
    sequence: int | None = None  # the step that began them
    # Running variances of the strata.
    cell_dof: Tensor | None = None  # (cells, 1)
    cell_variance: Tensor | None = None  # (cells, outputs)
    total_variance: Tensor | None = None
    support: Tensor | float = 0.0  # draws that have carried f

    @property
    def summary(self) -> Summary:
        """The pooled summary, once there has been a step."""
        return Summary(*(getattr(self, name) for name in Summary._fields))

    def keep(self, summary: Summary) -> None:
        """Replace the pooled summary."""
        self.mean, self.variance, self.size, self.square, self.cube = summary


@dataclass(kw_only=True)
class State:
    """Every estimator's state. `drift` is `(dim,)` and `directions` `(dim, directions)`."""

    seed: int
    steps: int = 0
    samples: int = 0
    drift: Tensor | None = None
    directions: Tensor | None = None
    pool: Pool = field(default_factory=Pool)


@dataclass
class Descent:
    """The last unit `gradient` of a self-tuned step, and its `angles`, one a column."""

    gradient: Tensor
    angles: Tensor


@dataclass(kw_only=True)
class StratifiedState(State):
    """`edges` is `(strata - 1,)` and `counts` `(cells,)`."""

    directions: Tensor
    edges: Tensor
    counts: Tensor
    age: int = 0  # training steps
    staleness: Tensor | float = 0.0  # how much the last move has outdated the running variances
    move: Descent | None = None
    turn: Descent | None = None


@dataclass
class Trend:
    """Running moments of f against the points: `slopes` `(outputs, dim)`, and `bends` and
    `spreads` `(dim, dim)`."""

    slopes: Tensor
    bends: Tensor | None = None
    spreads: Tensor | None = None


@dataclass(kw_only=True)
class SobolState(State):
    """`drift` and `directions` are kept as in every state, and `change` holds the rest."""

    change: ChangeOfVariables = field(default_factory=ChangeOfVariables)
    learned: bool = False
    given_drift: bool = False
    plan: int = 0  # how many changes of variables there have been; the name is a checkpoint key
    trend: Trend | None = None
    lessons: int = 0  # calls of `learn`


def draft(state: R) -> R:
    """Return a copy to work on. Tensors are shared, as none is ever changed in place."""
    return dataclasses.replace(state, pool=dataclasses.replace(state.pool))  # type: ignore[type-var, attr-defined]


def fields_of(record: Any) -> dict[str, Any] | None:
    """Return the fields of a record, or None for any other value."""
    if dataclasses.is_dataclass(record):
        return vars(record)
    return record._asdict() if isinstance(record, Mixture | ChangeOfVariables) else None


def mapped(record: R, function: Callable[[Tensor], Tensor]) -> R:
    """Return `record` with `function` applied to each of its tensors."""
    fields = fields_of(record)
    if fields is None:
        return function(record) if isinstance(record, Tensor) else record  # type: ignore[return-value]
    return type(record)(**{name: mapped(value, function) for name, value in fields.items()})
