"""Numbers that differ from one problem to the next."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.market.own_code import built_in
from torchstrat.runtime import checks
from torchstrat.runtime.devices import together

MOST_PROBLEMS = 10**7


@built_in
class Batch(nn.Module):
    """One value for each of N problems. It goes wherever a model or a trade takes a float.

    All the batches of a call have one length and are paired, so the results of `price` and `greeks`
    gain a leading axis of N.

    Args:
        values: `(N,)`; or `(N, ...)` in place of a list, as `(N, assets)` for spots. A tensor keeps
            its graph.
    """

    values: Tensor

    def __init__(self, values: Any) -> None:
        super().__init__()
        if isinstance(values, list | tuple) and any(isinstance(x, Tensor) for x in values):
            values = torch.stack(together(*map(torch.as_tensor, values)))
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            values = checks.array("the values of a Batch", values)
        if not values.ndim:
            raise ValueError("a Batch must have one value for each problem, got a single number")
        checks.count("the number of values in a Batch", len(values), most=MOST_PROBLEMS)
        if isinstance(values, nn.Parameter):
            self.register_parameter("values", values)
        else:
            self.register_buffer("values", values)

    def __len__(self) -> int:
        return len(self.values)

    def extra_repr(self) -> str:
        return " × ".join(map(str, self.values.shape))


def batches_in(*modules: nn.Module) -> list[Batch]:
    """Return each one that the `modules` hold, once."""
    parts = (x for module in modules for x in module.modules() if isinstance(x, Batch))
    return list(dict.fromkeys(parts))


def refuse_batches(name: str, *modules: object) -> None:
    """Raise if any of the `modules` holds one, since `name` is for one problem."""
    if batches_in(*(x for x in modules if isinstance(x, nn.Module))):
        raise TypeError(f"{name} takes one problem, and no Batch; call it for each row")


def common_length(batches: Sequence[Batch]) -> int:
    """Return the number of problems, or raise if the `batches` disagree."""
    lengths = list(dict.fromkeys(map(len, batches)))
    if len(lengths) > 1:
        raise ValueError(f"all the batches of a call must have one length, got {lengths}")
    return lengths[0]


def side_by_side(items: Sequence[Any]) -> Batch:
    """Return a list of numbers, of which some are batches, as one batch of lists."""
    count = common_length([x for x in items if isinstance(x, Batch)])
    given = [x.values if isinstance(x, Batch) else _repeated(x, count) for x in items]
    if len({x.ndim for x in given}) > 1:
        given = [x.reshape(count, -1) for x in given]
    return Batch(torch.stack(torch.broadcast_tensors(*together(*given)), 1))


def _repeated(value: Any, count: int) -> Tensor:
    value = value if isinstance(value, Tensor) else checks.array("each number", value)
    return value.expand(count, *value.shape)
