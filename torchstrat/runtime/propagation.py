"""Carrying correlated errors through a function.

Correlations are kept as `deviations` `(..., replicates)`: how far each independent part of a run
lies from the whole. So nothing here grows as the square of the outputs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast

GROUPS = 24  # the parts of a run that has no replicates of its own
_SIGNS = 16  # patterns, which stand for errors whose correlation is not known
_FAR = 1e3  # times its size, by which a value that is not known at all is moved


def padded(deviations: Tensor, replicates: int) -> Tensor:
    """Return `deviations` with so many `replicates`. The added ones have no part in the run."""
    return torch.nn.functional.pad(deviations, (0, replicates - deviations.shape[-1]))


def shifts(value: Tensor, stderr: Tensor, deviations: Tensor | None) -> Tensor:
    """Return changes `(count, ...)` of `value`, whose mean products are the errors' covariances.

    An output's whole error is correlated as its draws are. One that has no draws shares half of
    its variance with all such outputs, so that neither their sums nor their differences gain.
    """
    signs = torch.randint(2, (*value.shape, _SIGNS), generator=_generator(), device="cpu") * 2 - 1
    stderr, own = stderr[..., None], torch.zeros_like(stderr[..., None])
    if deviations is not None:
        largest = deviations.abs().amax(-1, keepdim=True)
        own = cast((deviations / largest).nan_to_num(0.0, 0.0, 0.0), value)
    sizes = own.square().sum(-1, keepdim=True).sqrt()
    shared = stderr * (sizes == 0) * 0.5**0.5
    rounding = stderr.minimum(torch.finfo(value.dtype).eps * value.abs()[..., None])
    apart = shared.maximum(rounding) * cast(signs, value) / _SIGNS**0.5
    found = torch.cat([stderr * own / sizes.clamp(min=1), apart, shared], -1)
    return found.movedim(-1, 0) * found.shape[-1] ** 0.5


def propagated(
    function: Callable[[Tensor], Tensor], value: Tensor, result: Tensor, changes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the standard error and the deviations of the `result` of `function` at `value`.

    Each of the `changes` is tried both ways at its full size. So a kink or a bend counts, where a
    derivative would be 0.
    """
    up, down = (
        torch.stack([function(value + side * x) - result for x in changes], -1) for side in (1, -1)
    )
    both = torch.cat([up, down], -1)
    largest = both.abs().amax(-1).clamp(min=torch.finfo(both.dtype).tiny)  # or squares underflow
    stderr = largest * (both / largest[..., None]).square().mean(-1).sqrt()
    return stderr.nan_to_num(torch.inf, torch.inf), (up - down) / 2


def reached(function: Callable[[Tensor], Tensor], value: Tensor, unknown: Tensor) -> Tensor:
    """Say which results of `function` depend on the entries of `value` that are `unknown`."""
    sizes = cast(torch.randn(_SIGNS, *value.shape, generator=_generator(), device="cpu"), value)
    moved = (value + _FAR * x * (1 + value.abs()) for x in sizes)
    return (torch.stack([function(x.where(unknown, value)) for x in moved]) != function(value)).any(
        0
    )


def _generator() -> torch.Generator:
    return torch.Generator("cpu").manual_seed(0)
