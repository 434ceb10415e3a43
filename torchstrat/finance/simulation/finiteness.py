"""Finding which method of a process turned NaN or infinite, and where."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op


@smooth_op
def checked(
    prices: Tensor, results: list[Tensor], complaints: Callable[[int], Iterable[str | None]]
) -> Tensor:
    """Raise unless the `results` `(..., draws)` at the end of the paths are finite, and return the
    `prices` `(dates, assets, draws)`.

    One check serves all the steps. Only if it fails is a path taken again, by `complaints` of its
    row. A device is not made to wait for a batch: its bad paths get prices of NaN, and whoever
    meets those calls again with one row.
    """
    if prices.is_meta or torch.compiler.is_compiling():
        return prices
    with torch.no_grad():
        zeros = torch.cat([x.reshape(-1, x.shape[-1]) for x in results]).sum(0) * 0
    if not prices.is_cpu and len(zeros) > 1:
        return prices + zeros
    if not zeros.any():
        return prices
    with torch.no_grad():
        found = next(filter(None, complaints(int(zeros.nonzero()[0]))), None)
    raise ValueError(found or "the paths are not finite; the coefficients must be, at any price")
