"""Figures of a run. They never touch pyplot, so the user's backend is left alone."""

from typing import Any

import numpy as np


def trajectory(indices: list[int], components: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Draw some `components` `(steps, shown)` over time, beside the last `direction`
    `(dim, directions)`. Return RGB pixels `(height, width, 3)`."""
    figure = _figure(9)
    left, right = figure.subplots(1, 2)
    left.plot(indices, components, linewidth=1)
    left.set(title="First direction, step by step", xlabel="step", ylabel="component")
    right.plot(direction[:, :3], marker="." if len(direction) <= 64 else None)
    right.set(title="Latest directions", xlabel="coordinate")
    return _pixels(figure)


def allocation(counts: np.ndarray, directions: int) -> np.ndarray:
    """Draw `counts` `(cells,)`, summed over all but two directions. Return RGB pixels."""
    figure = _figure(5)
    axes = figure.subplots()
    if directions == 1:
        axes.stairs(counts, fill=True)
        axes.set(xlabel="stratum", ylabel="draws", yscale="log")
    else:
        strata = round(len(counts) ** (1 / directions))
        image = axes.imshow(counts.reshape(strata, strata, -1).sum(2).T, origin="lower")
        axes.set(xlabel="stratum along direction 1", ylabel="stratum along direction 2")
        figure.colorbar(image, label="draws")
    axes.set_title("Allocation")
    return _pixels(figure)


def _figure(width: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, 3.5), dpi=100, layout="constrained")


def _pixels(figure: Any) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
