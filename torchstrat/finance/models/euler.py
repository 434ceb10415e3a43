"""The Euler-Maruyama step (Kloeden and Platen, section 10.2), and checked calls of an equation."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.runtime.devices import cast

_FEW_FACTORS = 4  # up to here, one fused op for each beats a product and a sum


def shaped(process: Any, method: str, found: Any, shape: dict[str, int], *at: Tensor) -> Tensor:
    """Return what `method` has `found` at a time and a state, or at a state, if it has the `shape`.
    One row may stand for all the draws."""
    wanted, state = tuple(shape.values()), at[-1]
    if not isinstance(found, Tensor) or found.shape not in (wanted, (1, *wanted[1:])):
        got = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(
            f"{type(process).__name__}.{method} must return a tensor of shape "
            f"({', '.join(shape)}) = {wanted}, got {got}, {place(*at)}"
        )
    found = cast(found, state)
    return found if found.shape == wanted else found.expand(wanted)


@smooth_op
def place(*at: Tensor) -> str:
    """Describe a time and the first row of a state, or that row alone, for a message."""
    entries = ", ".join(f"{x:g}" for x in at[-1][0].tolist())
    return f"at {f'time {at[0].item():g} and ' if len(at) > 1 else ''}state [{entries}]"


def coefficients(process: Any, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Return the drift `(draws, states)` and the diffusion `(draws, states, factors)`."""
    shape = {"draws": len(state), "states": state.shape[1]}
    drift = shaped(process, "drift", process.drift(time, state), shape, time, state)
    shape["factors"] = process.factors
    return drift, shaped(process, "diffusion", process.diffusion(time, state), shape, time, state)


def step(
    state: Tensor, drift: Tensor, diffusion: Tensor, length: Tensor, normals: Tensor
) -> Tensor:
    """Return the state `(draws, states)` after `length`, given `normals` `(draws, factors)`."""
    return shocked(torch.addcmul(state, drift, length), diffusion, normals * length.sqrt())


def shocked(state: Tensor, diffusion: Tensor, increments: Tensor) -> Tensor:
    """Add the `diffusion` of Brownian `increments` `(draws, factors)` to `state`."""
    if increments.shape[1] == 1:
        return torch.addcmul(state, diffusion.squeeze(2), increments)
    if increments.shape[1] > _FEW_FACTORS:
        return state + (diffusion * increments[:, None]).sum(2)
    for column, increment in zip(diffusion.unbind(2), increments.split(1, 1), strict=True):
        state = torch.addcmul(state, column, increment)
    return state
