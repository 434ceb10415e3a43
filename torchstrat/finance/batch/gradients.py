"""The derivatives of a batch's prices, for `backward` and forward mode."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.batch.parts import Part
from torchstrat.finance.batch.run import PartRun
from torchstrat.finance.risk.jacobian import Jacobian
from torchstrat.finance.risk.risk_factors import greek_of
from torchstrat.integration.settings import Settings


class PartJacobian(Jacobian):
    """That of the prices of a `part`, flattened, in the tensors behind the numbers `names`. It
    comes from a run of its own. A problem's price depends on its own row of a batch alone.

    Args:
        alone: Gives the derivatives `(prices, numbers)` of one row, if they take no batch.
    """

    def __init__(
        self,
        part: Part,
        settings: Callable[[], Settings],
        alone: Callable[[int, list[str]], Tensor],
        names: list[str],
    ) -> None:
        super().__init__(part.plan, names)
        entries = [x for name in names for x in greek_of(name, self.factors).entries]
        run = PartRun(part, self.factors, entries, settings())
        if run.refusal is None:
            run.run(math.inf, lambda _: None)
        slopes = run.results.value[:, 1:].mT
        for place in (~slopes.isfinite()).flatten(1).any(1).nonzero()[:, 0].tolist():
            slopes[place] = alone(int(part.rows[place]), names)
        self._rows, self._slopes = part.rows, slopes.split(self.sizes, 2)
        self._lengths = [len(part.sources[x]) if x in part.sources else 0 for x in names]
        self._sizes = [size * (x or 1) for size, x in zip(self.sizes, self._lengths, strict=True)]
        self.shape = slopes.shape[0] * slopes.shape[1], sum(self._sizes)

    def pull(self, cotangents: Tensor) -> Tensor:
        cotangents, gradients = cotangents.unflatten(1, (len(self._rows), -1)), []
        for slopes, length in zip(self._slopes, self._lengths, strict=True):
            own = torch.einsum("crp,rpn->crn", cotangents, slopes)
            spread = own.new_zeros(len(own), length, own.shape[2])
            gradients.append(
                spread.index_copy(1, self._rows, own).flatten(1) if length else own.sum(1)
            )
        return torch.cat(gradients, 1)

    def push(self, tangents: Tensor) -> Tensor:
        changes = []
        for slopes, length, part in zip(
            self._slopes, self._lengths, tangents.split(self._sizes, 1), strict=True
        ):
            own = part.unflatten(1, (length, -1))[:, self._rows] if length else part[:, None]
            changes.append((slopes * own[:, :, None]).sum(3).flatten(1))
        return torch.stack(changes).sum(0)

    def whole(self) -> Tensor:
        return self.pull(torch.eye(self.shape[0], dtype=torch.float64, device="cpu"))
