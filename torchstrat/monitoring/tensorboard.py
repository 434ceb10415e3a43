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
from torchstrat.runtime.devices import send

_MOST_COMPONENTS = 16
_MOST_OUTPUTS = 4
_MOST_HISTORY = 1024
_PICTURED = (
    "estimate/value",
    "estimate/low",
    "estimate/high",
    "variance/per_draw",
    "variance/plain",
)


class TensorBoardLogger:
    """Call it with each `Step`. It is a context manager, and a callback for `integrate`.

    TensorBoard opens on three pictures: the estimate in its interval, the variance beside plain
    Monte Carlo's, and the first direction's trajectory. The Custom Scalars tab joins the live
    curves. Of several outputs, the first four are logged and the first is pictured.

    Args:
        target: A folder, or your own `SummaryWriter`, which is left open. In a folder, earlier
            records from the first logged step onwards are hidden, so a resumed run has no
            doubled steps.
        figures_every: Steps between pictures; 0 for none.
    """

    def __init__(self, target: Any, *, figures_every: int = 50) -> None:
        self._folder = os.fspath(target) if isinstance(target, str | os.PathLike) else None
        if self._folder is None and not hasattr(target, "add_scalar"):
            raise TypeError(f"target must be a folder or a SummaryWriter, got {target!r}")
        self._writer: Any = target if self._folder is None else None
        self._figures_every = checks.count("figures_every", figures_every, least=0)
        self._history: list[tuple[int, list[float], list[float]]] = []
        self._origins: dict[str, float] = {}
        self._undrawn: tuple[int, Tensor | None, Tensor | None] | None = None
        self._has_layout = False

    def __call__(self, step: Step) -> None:
        """Log one step, with one read from the device."""
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._origins = _first_values(self._folder) if step.index else {}
            self._writer = SummaryWriter(self._folder, purge_step=step.index, flush_secs=5)
        scalars = _scalars(step)
        scalars |= self._convergence(scalars)
        if not self._has_layout:
            self._writer.add_custom_scalars(_layout(list(scalars)))
            self._has_layout = True
        for tag, value in scalars.items():
            if math.isfinite(value):
                self._writer.add_scalar(tag, value, step.index)
        if not self._figures_every:
            return
        components = [value for tag, value in scalars.items() if tag.startswith("direction/")]
        if len(self._history) == _MOST_HISTORY:
            del self._history[1::2]
        first = "/0" * bool(step.value.ndim)
        self._history.append((step.index, [scalars[x + first] for x in _PICTURED], components))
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

    def _convergence(self, scalars: dict[str, float]) -> dict[str, float]:
        """Return curves for the first screen. An axis has too few digits for the estimate itself,
        so they show its change."""
        found = {}
        for tag in (tag for tag in scalars if tag.startswith("estimate/value")):
            k = tag.removeprefix("estimate/value")
            # In float32, as it is logged, so that a resumed run finds the same one.
            origin = self._origins.setdefault(tag, float(np.float32(scalars[tag])))
            found[f"convergence/change{k}"] = scalars[tag] - origin
            found[f"convergence/stderr{k}"] = scalars[f"estimate/stderr{k}"]
            found[f"convergence/variance_reduction{k}"] = scalars[f"variance/reduction{k}"]
            for end in ("low", "high"):
                found[f"estimate/change_{end}{k}"] = scalars[f"estimate/{end}{k}"] - origin
        return found

    def _draw(self) -> None:
        if self._undrawn is None:
            return
        (index, directions, counts), self._undrawn = self._undrawn, None
        steps = np.array([x[0] for x in self._history])
        curves = np.array([x[1] for x in self._history]).T
        # TensorBoard opens the groups that sort first.
        images = {
            "at_a_glance/1_estimate": figures.estimate(steps, *curves[:3]),
            "at_a_glance/2_variance": figures.variances(steps, *curves[3:]),
        }
        if directions is not None:
            alike = [x for x in self._history if len(x[2]) == len(self._history[-1][2])]
            indices, rows = [x[0] for x in alike], np.array([x[2] for x in alike])
            images["at_a_glance/3_direction"] = figures.components(indices, rows)
            images["figures/directions"] = figures.trajectory(
                indices, rows, directions.cpu().numpy()
            )
            if counts is not None:
                images["figures/allocation"] = figures.allocation(
                    counts.cpu().numpy(), directions.shape[1]
                )
        for tag, pixels in images.items():
            self._writer.add_image(tag, pixels, index, dataformats="HWC")


def _scalars(step: Step) -> dict[str, float]:
    low, high = step.estimate.interval()
    series = {
        "estimate/value": step.estimate.value,
        "estimate/low": low,
        "estimate/high": high,
        "estimate/stderr": step.estimate.stderr,
        "variance/per_draw": step.variance_per_draw,
        "variance/plain": step.plain_variance,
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
    return dict(
        zip(tags, torch.cat([send(x, parts[0].device) for x in parts]).tolist(), strict=True)
    )


def _first_values(folder: Any) -> dict[str, float]:
    """Return the first value of each curve that an earlier run has left in `folder`."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    if not os.path.isdir(folder):
        return {}
    events = EventAccumulator(folder, {"scalars": 0}, purge_orphaned_data=True).Reload()
    return {tag: x[0].value for tag in events.Tags()["scalars"] if (x := events.Scalars(tag))}


def _layout(tags: list[str]) -> dict[str, Any]:
    outputs = [
        tag.removeprefix("estimate/value") for tag in tags if tag.startswith("estimate/value")
    ]
    charts: dict[str, Any] = {
        f"Estimate{k} less its first value, with its 95% interval": [
            "Margin",
            [f"convergence/change{k}", f"estimate/change_low{k}", f"estimate/change_high{k}"],
        ]
        for k in outputs
    }
    for title, pattern in (
        ("Components of the direction", "direction/"),
        ("Variance reduction against plain Monte Carlo", "variance/reduction"),
        ("Variance per draw: realised, optimal and plain", "variance/(per_draw|optimal|plain)"),
        ("Step size and angle moved", "learning/"),
    ):
        # A run may gain a direction later, but never a step size.
        if pattern != "learning/" or "learning/angle" in tags:
            charts[title] = ["Multiline", [f"^{pattern}"]]
    return {"torchstrat": charts}
