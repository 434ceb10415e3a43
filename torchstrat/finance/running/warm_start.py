"""What a price has learned for the next one, and its plain form, which a checkpoint can hold."""

from typing import Any, NamedTuple

from torch import Tensor

from torchstrat.estimators.state import mapped
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.transform import ChangeOfVariables


class WarmStart(NamedTuple):
    """What a run on `(dim, passive, prices)` has learned: a `change`, or None for sorted paths;
    and the `level` of its time grid. The change may be only what was `known` beforehand.

    The names of these fields, and of those of the change, are keys in users' checkpoints.
    """

    shape: tuple[int, int, int]
    change: ChangeOfVariables | None
    reuses: int = 0
    level: int = 0
    known: bool = False

    def plain(self) -> dict[str, Any]:
        """Return it as tensors, numbers and dicts."""
        change = self.change and self.change._asdict()
        if change and change["mixture"]:
            change["mixture"] = change["mixture"]._asdict()
        return self._asdict() | {"change": change}

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "WarmStart":
        """Undo `plain`. A checkpoint may have been loaded onto any device."""
        if (change := plain["change"]) is not None:
            mixture = change["mixture"] and Mixture(**change["mixture"])
            change = mapped(ChangeOfVariables(**change | {"mixture": mixture}), Tensor.cpu)
        return cls(**plain | {"change": change})
