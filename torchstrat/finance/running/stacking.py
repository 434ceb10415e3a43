"""Several scenarios as one integrand, so that they share their draws."""

import dataclasses
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.replicated import Reducer
from torchstrat.runtime.hints import Hinted

Part = tuple[Hinted, int, Reducer | None]  # an f, how many of its outputs are prices, a reducer


class Stack:
    """The outputs of `parts` side by side, all the prices first. Each takes the first normals."""

    def __init__(self, parts: list[Part]) -> None:
        self._parts, fs = parts, [f for f, _, _ in parts]
        counts = [prices for _, prices, _ in parts]
        self.f, self.reducer, self.prices = fs[0], parts[0][2], sum(counts)
        # Each part's outputs, by their total: a reducer may give more of them than f does.
        self._widths = {self.prices: counts}
        if len(parts) == 1:
            return
        dim, reduces = max(f.dim for f in fs), any(reducer for _, _, reducer in parts)
        same = len({(f.dim, f.passive) for f in fs}) == 1
        low_dimension = all(f.low_dimension for f in fs)
        of_prices = all(f.surrogate_low_dimension for f in fs)
        surrogate = Hinted(self._surrogate, low_dimension=of_prices)
        many = min((reducer.many for _, _, reducer in parts if reducer), default=0)
        audited = any(reducer is None or reducer.audited for _, _, reducer in parts)
        self.reducer = Reducer(self._sums, many, audited) if reduces else None
        self.f = Hinted(
            self._values,
            dim,
            fs[0].passive if same else 0,
            continuous=fs[0].continuous if len({f.continuous for f in fs}) == 1 else None,
            everywhere=all(f.everywhere for f in fs),
            low_dimension=low_dimension,
            surrogate=surrogate if low_dimension else None,
            construction=fs[0].construction if same else None,
            footprint=max(f.footprint for f in fs) + 8 * self.prices,
            rows=fs[0].rows,
            single=all(f.single for f in fs),
            magnitude=partial(self._hinted, [f.magnitude for f in fs]),
            tolerance_scale=partial(self._hinted, [f.tolerance_scale for f in fs]),
            least_error=partial(self._hinted, [f.least_error for f in fs]),
            nonzero_outputs=self.prices,
        )

    def split(self, estimate: Estimate) -> list[Estimate]:
        """Return each part's estimate, `(its outputs,)`."""
        value, stderr = (self._apart(x.reshape(-1)) for x in (estimate.value, estimate.stderr))
        deviations: list[Tensor | None] = [None] * len(value)
        if (whole := estimate.deviations) is not None:
            deviations = [x.T for x in self._apart(whole.reshape(-1, whole.shape[-1]).T)]
        return [
            dataclasses.replace(estimate, value=x, stderr=y, deviations=z)
            for x, y, z in zip(value, stderr, deviations, strict=True)
        ]

    def joined(self, parts: list[Tensor]) -> Tensor:
        """Return one number for each output, `(outputs,)`, from those of each part."""
        return parts[0] if len(parts) == 1 else self._together(parts)

    def _values(self, normals: Tensor) -> Tensor:
        # A copy for each, as a user's model may overwrite its normals.
        values = [
            f(normals[:, : f.dim].clone()).reshape(len(normals), -1) for f, _, _ in self._parts
        ]
        return self._together(values)

    def _surrogate(self, normals: Tensor) -> Tensor:
        ends = (self._parts[0][0], self._parts[-1][0])
        values = ((f.surrogate or f)(normals[:, : f.dim]) for f in ends)
        return torch.cat([x.reshape(len(normals), -1) for x in values], 1)

    def _sums(self, points: Tensor, weights: Tensor) -> Tensor:
        sums = []
        for f, _, reducer in self._parts:
            normals = points[:, : f.dim].clone()
            if reducer is None:
                sums.append(weights.t() @ f(normals).reshape(len(normals), -1).to(weights.dtype))
            else:
                sums.append(reducer.sums(normals, weights))
        return self._together(sums)

    def _hinted(self, hints: list[Callable[..., Tensor] | None], *outputs: Tensor) -> Tensor:
        parts = zip(hints, *map(self._apart, outputs), strict=True)
        return self._together([hint(*x) if hint else torch.zeros_like(x[0]) for hint, *x in parts])

    def _together(self, outputs: list[Tensor]) -> Tensor:
        counts = [prices for _, prices, _ in self._parts]
        widths = [x.shape[-1] for x in outputs]
        self._widths[sum(widths)] = widths
        pairs = [x.split([n, x.shape[-1] - n], -1) for x, n in zip(outputs, counts, strict=True)]
        return torch.cat([pair[half] for half in (0, 1) for pair in pairs], -1)

    def _apart(self, whole: Tensor) -> list[Tensor]:
        if len(self._parts) == 1:
            return [whole]
        counts = [prices for _, prices, _ in self._parts]
        rest = [width - n for width, n in zip(self._widths[whole.shape[-1]], counts, strict=True)]
        parts = whole.split(counts + rest, -1)
        return [
            torch.cat(pair, -1)
            for pair in zip(parts[: len(counts)], parts[len(counts) :], strict=True)
        ]
