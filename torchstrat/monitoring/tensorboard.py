"""Logging steps to TensorBoard."""

import math
import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchstrat.estimate import Step
from torchstrat.monitoring import figures
from torchstrat.runtime import checks

_MOST_COMPONENTS = 16
_MOST_OUTPUTS = 4
_MOST_HISTORY = 1024


class TensorBoardLogger:
    """Call it with each `Step`. It is a context manager, and a callback for `integrate`.

    The Custom Scalars tab joins the curves: the estimate in its interval, the variances, and up
    to 16 components of the first direction. Of several outputs, the first four are logged.

    Args:
        target: A folder, or your own `SummaryWriter`, which is left open. In a folder, earlier
            records from the first logged step onwards are hidden, so a resumed run has no
            doubled steps.
        figures_every: Steps between figures of the directions and the allocation; 0 for none.
    """

    def __init__(self, target: Any, *, figures_every: int = 50) -> None:
        self._folder = os.fspath(target) if isinstance(target, str | os.PathLike) else None
        if self._folder is None and not hasattr(target, "add_scalar"):
            raise TypeError(f"target must be a folder or a SummaryWriter, got {target!r}")
        self._writer: Any = target if self._folder is None else None
        self._figures_every = checks.count("figures_every", figures_every, least=0)
        self._history: list[tuple[int, list[float]]] = []
        self._undrawn: tuple[int, Tensor, Tensor | None] | None = None
        self._has_layout = False

    def __call__(self, step: Step) -> None:
        """Log one step, with one read from the device."""
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._folder, purge_step=step.index, flush_secs=5)
        scalars = _scalars(step)
        if not self._has_layout:
            self._writer.add_custom_scalars(_layout(list(scalars)))
            self._has_layout = True
        for tag, value in scalars.items():
            if math.isfinite(value):
                self._writer.add_scalar(tag, value, step.index)
        if step.directions is None or not self._figures_every:
            return
        components = [value for tag, value in scalars.items() if tag.startswith("direction/")]
        if len(self._history) == _MOST_HISTORY:
            del self._history[1::2]
        self._history.append((step.index, components))
        self._undrawn = step.index, step.directions, step.counts
        if (step.index + 1) % self._figures_every == 0:
            self._draw()

    def flush(self) -> None:
        """Write out what is buffered. Call it before saving a checkpoint."""
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        """Draw the last figures and finish writing."""
        self._draw()
        self.flush()
        if self._folder is not None and self._writer is not None:
            self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _draw(self) -> None:
        if self._undrawn is None:
            return
        (index, directions, counts), self._undrawn = self._undrawn, None
        width = len(self._history[-1][1])
        indices, rows = zip(*(x for x in self._history if len(x[1]) == width), strict=True)
        images = {
            "directions": figures.trajectory(
                list(indices), np.array(rows), directions.cpu().numpy()
            )
        }
        if counts is not None:
            images["allocation"] = figures.allocation(counts.cpu().numpy(), directions.shape[1])
        for name, pixels in images.items():
            self._writer.add_image(f"figures/{name}", pixels, index, dataformats="HWC")


def _scalars(step: Step) -> dict[str, float]:
    low, high = step.estimate.interval()
    series = {
        "estimate/value": step.estimate.value,
        "estimate/low": low,
        "estimate/high": high,
        "estimate/stderr": step.estimate.stderr,
        "variance/per_draw": step.variance_per_draw,
        "variance/optimal": step.optimal_variance,
        "variance/reduction": step.plain_variance / step.variance_per_draw,
        "learning/step_size": step.step_size,
        "learning/angle": step.angle,
    }
    tags, parts = [], []
    for tag, tensor in series.items():
        if tensor is not None:
            parts.append(tensor.detach().flatten()[:_MOST_OUTPUTS])
            tags += [f"{tag}/{k}" for k in range(len(parts[-1]))] if tensor.ndim else [tag]
    if step.directions is not None:
        dim = len(step.directions)
        stride = math.ceil(dim / _MOST_COMPONENTS)
        parts.append(step.directions[::stride, 0])
        tags += [f"direction/{k:0{len(str(dim - 1))}}" for k in range(0, dim, stride)]
    return dict(zip(tags, torch.cat(parts).tolist(), strict=True))


def _layout(tags: list[str]) -> dict[str, Any]:
    outputs = [
        tag.removeprefix("estimate/value") for tag in tags if tag.startswith("estimate/value")
    ]
    charts: dict[str, Any] = {
        f"Estimate{k} and its 95% interval": [
            "Margin",
            [f"estimate/{x}{k}" for x in ("value", "low", "high")],
        ]
        for k in outputs
    }
    for title, pattern in (
        ("Components of the direction", "direction/"),
        ("Variance reduction against plain Monte Carlo", "variance/reduction"),
        ("Variance per draw, realised and optimal", "variance/(per_draw|optimal)"),
        ("Step size and angle moved", "learning/"),
    ):
        # A run may gain a direction later, but never a step size.
        if pattern != "learning/" or "learning/angle" in tags:
            charts[title] = ["Multiline", [f"^{pattern}"]]
    return {"torchstrat": charts}
