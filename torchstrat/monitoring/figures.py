"""Figures of a run. They never touch pyplot, so the user's backend is left alone."""

from typing import Any

import numpy as np

from torchstrat.estimate import with_error


def estimate(
    indices: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Draw the pooled estimate in its interval, each `(steps,)`. Return RGB pixels."""
    figure, axes = _card(f"Estimate: {with_error(value[-1], (high[-1] - low[-1]) / 2)} (95%)")
    axes.fill_between(indices, low, high, alpha=0.25, linewidth=0)
    axes.plot(indices, value, marker="." if len(value) < 30 else None)
    # The first steps are far off, and would flatten all the others.
    reach = 1.5 * max(abs(x[len(x) // 8 :] - value[-1]).max() for x in (low, high))
    if 0 < reach < np.inf:
        axes.set_ylim(value[-1] - reach, value[-1] + reach)
    axes.ticklabel_format(axis="y", useOffset=False)
    return _pixels(figure)


def variances(indices: np.ndarray, own: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Draw the variance per draw beside plain Monte Carlo's, each `(steps,)`. Return RGB pixels."""
    figure, axes = _card("Variance per draw")
    axes.plot(indices, plain, color="grey", label="plain Monte Carlo")
    axes.plot(indices, own, label="this run")
    if (own > 0).any():
        axes.set_yscale("log")
    axes.legend()
    return _pixels(figure)


def components(indices: list[int], values: np.ndarray) -> np.ndarray:
    """Draw some components `(steps, shown)` of the first direction. Return RGB pixels."""
    from matplotlib import colormaps

    figure, axes = _card("First direction, by component")
    axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.95, values.shape[1])))
    axes.plot(indices, values, linewidth=1)
    return _pixels(figure)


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


def _card(title: str) -> tuple[Any, Any]:
    """Return a figure that stays legible on one of TensorBoard's cards, and its axes."""
    figure = _figure(4.2, 3.0)
    axes = figure.subplots()
    axes.set_title(title, fontsize=11)
    axes.set_xlabel("step")
    return figure, axes


def _figure(width: float, height: float = 3.5) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def _pixels(figure: Any) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
