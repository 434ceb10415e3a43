"""How a known bias, or an error that the draws do not show, reaches an estimate."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.estimate import Estimate
from torchstrat.runtime.devices import cast


class Adjustment(NamedTuple):
    """Its tensors are `(outputs,)`, and may cover only the first outputs of an estimate.

    Attributes:
        offset: It removes a known bias.
        error: It is added to the standard error, in quadrature.
        unseen: The height of a part of f that no draw may have hit. That over the draws is a
            further error.
        reason: Why the error may keep a run from its tolerance.
        doubtful: The estimate no longer counts as converged.
    """

    offset: Tensor
    error: Tensor
    unseen: Tensor
    reason: str = ""
    doubtful: bool = False

    @classmethod
    def of(
        cls, error: Tensor, offset: Tensor | None = None, reason: str = "", doubtful: bool = False
    ) -> "Adjustment":
        """Return one with nothing unseen."""
        zeros = torch.zeros_like(error)
        return cls(zeros if offset is None else offset, error, zeros, reason, doubtful)

    def applied(self, estimate: Estimate) -> Estimate:
        """Return the adjusted `estimate`."""
        offset, error, unseen, *_ = self.placed(estimate.value)
        stderr = estimate.stderr.hypot(error.hypot(unseen / max(estimate.evaluations, 1)))
        converged = estimate.converged and not self.doubtful
        return replace(estimate, value=estimate.value + offset, stderr=stderr, converged=converged)

    def plus(self, other: "Adjustment | None") -> "Adjustment":
        """Return it together with an `other`, which covers no more outputs."""
        if other is None:
            return self
        offset, error, unseen, reason, doubtful = other.placed(self.offset)
        reason = reason if error.max() > self.error.max() else self.reason
        tensors = self.offset + offset, self.error.hypot(error), self.unseen + unseen
        return Adjustment(*tensors, reason, doubtful or self.doubtful)

    def placed(self, like: Tensor) -> "Adjustment":
        """Return it shaped and placed like `like`, with zeros for any further outputs."""
        offset = self.offset
        if (offset.shape, offset.dtype, offset.device) == (like.shape, like.dtype, like.device):
            return self
        rows = torch.stack([offset, self.error, self.unseen]).reshape(3, -1)
        rows = cast(pad(rows, (0, like.numel() - rows.shape[1])), like)
        offset, error, unseen = rows.view(3, *like.shape)
        return self._replace(offset=offset, error=error, unseen=unseen)

    def outweighs(self, estimate: Estimate) -> bool:
        """Say whether what may be unseen makes up most of each error bar of an adjusted `estimate`,
        so that none rests on a few draws."""
        allowance = self.placed(estimate.value).unseen / estimate.evaluations
        return bool((2 * allowance.square() > estimate.stderr.square()).all())

    def complaint(self, excess: float) -> str:
        """Return the warning for an interval that is `excess` times too wide."""
        return f"the interval is {excess:.3g} times as wide as the tolerance, since {self.reason}"
