"""`with_inputs`: a function of other laws, as a function of standard normals."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.inputs.scipy_laws import Map, of_scipy
from torchstrat.inputs.torch_laws import of_torch
from torchstrat.runtime.devices import CPU, cast, send
from torchstrat.runtime.hints import Hinted, ProvidesHints
from torchstrat.runtime.integrand import as_tensor
from torchstrat.runtime.precision import wide_dtype

_FURTHEST = 36.0  # deviations


def with_inputs(f: Callable[[Tensor], Any], distributions: Any) -> "_WithInputs":
    """Return an integrand with a `dim`, in which `f` gets `(draws, inputs)` from these laws.

    Each input rises with one normal, and keeps its precision in both tails. Gradients flow to the
    parameters of a torch law that has an inverse distribution function.

    Args:
        distributions: A list of independent laws, or one. Each is from `torch.distributions`, or
            is a frozen one from `scipy.stats`. A multivariate normal, or a law with a list of
            parameters, gives several inputs in a row.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of a (draws, inputs) tensor, got {f!r}")
    listed, parts = isinstance(distributions, list | tuple), []
    for index, law in enumerate(distributions if listed else [distributions]):
        try:
            parts.append(
                (of_torch if isinstance(law, torch.distributions.Distribution) else of_scipy)(law)
            )
        except TypeError as error:
            name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
            place = f"distributions[{index}]" if listed else "distributions"
            raise TypeError(f"{place} ({name}) cannot be used, as {error}") from None
    if not parts:
        raise ValueError("distributions must hold at least one law, got none")
    return _WithInputs(f, parts)


class _WithInputs(ProvidesHints):
    """Maps normals `(draws, dim)` to `f` of the inputs, which have the same dtype and device."""

    def __init__(self, f: Callable[[Tensor], Any], parts: list[tuple[int, Map]]) -> None:
        self._f, self._sizes, self._maps = f, [x for x, _ in parts], [x for _, x in parts]
        self.dim = sum(self._sizes)

    def __call__(self, normals: Tensor) -> Any:
        return self._f(self._inputs(normals))

    def with_hints(self) -> Hinted:
        return Hinted(self, strict=self._strict)

    def _strict(self, normals: Tensor) -> Tensor:
        inputs = self._inputs(normals)
        # Further out than that, a law's tail chance underflows, or its input overflows.
        cut = (normals.abs() > _FURTHEST) | (inputs.abs() == torch.finfo(inputs.dtype).max)
        values = as_tensor(self._f(inputs))
        return cast(values, inputs).where(~cut.any(1).view(-1, *[1] * (values.ndim - 1)), torch.nan)

    def _inputs(self, normals: Tensor) -> Tensor:
        if normals.ndim != 2 or normals.shape[1] != self.dim:
            raise ValueError(
                f"normals must have the shape (draws, {self.dim}), got {tuple(normals.shape)}"
            )
        device = normals.device if wide_dtype(normals.device) == torch.float64 else CPU
        columns = send(normals, device, torch.float64).split(self._sizes, 1)
        inputs = torch.cat([own(x) for own, x in zip(self._maps, columns, strict=True)], 1)
        most = torch.finfo(normals.dtype).max  # which a heavy tail passes on the widest draws
        return cast(inputs.clamp(-most, most), normals)
