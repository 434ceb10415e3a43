"""What the fit of one maturity minimises: the absolute errors in vol, and a little of the spline's
roughness. So a quote is met unless that would take a spike."""

import numpy as np

from torchstrat.finance.numerics.splines import Spline

_CORNER = 0.01  # basis points, within which the absolute error is rounded off
_ROUGHNESS, _PULL = 3e-4, 1.0  # weights: of the log vol's bends; of its distance from the quote
_REWEIGHTINGS = 30


class Loss:
    """That of one maturity, whose errors are in basis points.

    Args:
        start: The log of the implied vol at each node.
        deviation: Of the log-price, in which roughness is measured.
    """

    def __init__(self, spline: Spline, start: np.ndarray, deviation: float) -> None:
        self.start, self._bends = start, _ROUGHNESS * deviation**3 * spline.roughness().numpy()
        self._penalty = self._bends + _PULL * np.eye(len(start))

    def __call__(self, values: np.ndarray, errors: np.ndarray) -> float:
        penalty = values @ self._bends @ values + _PULL * np.square(values - self.start).sum()
        return np.hypot(errors, _CORNER).sum() + penalty / 2

    def step(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the best one if the `errors` `(quotes, 1 + values)` were linear in the `values`,
        by iteratively reweighted least squares."""
        gradient = self._bends @ values + _PULL * (values - self.start)
        step, errors, jacobian = np.zeros_like(values), errors[:, 0], errors[:, 1:]
        for _ in range(_REWEIGHTINGS):
            weighted = jacobian.T / np.hypot(errors + jacobian @ step, _CORNER)
            step = -np.linalg.solve(
                weighted @ jacobian + self._penalty, weighted @ errors + gradient
            )
        return step

    def inverse(self, errors: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the fall `(values, quotes)` of the best values as the errors rise."""
        weighted = jacobian.T * (_CORNER**2 / np.hypot(errors, _CORNER) ** 3)
        return np.linalg.solve(weighted @ jacobian + self._penalty, weighted)
