"""`calibrate`: least squares in implied volatility."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step, warn
from torchstrat.finance.calibration.parameters import Parameters
from torchstrat.finance.calibration.smiles import Formulas, Simulated, Smile
from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.implied import require_one_asset
from torchstrat.finance.market.batch import refuse_batches
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.base import Model
from torchstrat.integration.settings import Settings
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import untraced

_MOST_TRIALS, _TOLERANCE = 200, 1e-5  # of the optimiser, on formulas; a step's gain in the loss
_QUICK_TRIALS, _QUICK_TOLERANCE = 25, 1e-3  # on paths, in each round
_MOST_ROUNDS = 6
_SETTLED, _NEGLIGIBLE = 0.02, 1e-5  # a round's gain: as a share of the error; and in vol


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        model: A fitted copy.
        errors: Its implied vols less the quotes, shaped like the surface's `vols`. They are NaN
            where there is no quote.
        converged: False if the search was cut short, in which case there was also a warning.
    """

    model: Model
    errors: Tensor
    converged: bool


@untraced
def calibrate(
    model: Model,
    surface: VolSurface,
    *,
    which: Sequence[str] | None = None,
    callbacks: Sequence[Callable[[Step], Any]] = (),
    **arguments: Any,
) -> Calibration:
    """Fit a copy of `model` to the quotes of `surface`, by least squares in implied vol.

    Prices come from a closed form or a transform where the model has one, and otherwise from
    `price` on fixed draws. The optimiser is SciPy's trust-region reflective method.

    Args:
        model: One with a single asset. Its numbers are where the search starts.
        which: The names of the tensors or modules to fit, such as `["v0", "rho"]`. By default, all
            but the spot, the rate and the dividends.
        callbacks: Each gets a `Step` after each iteration. Its `value` is the root mean square
            error in vol.
        arguments: Those of `integrate`, for the prices that the fit is judged by. `max_seconds` is
            for the whole fit.
    """
    refuse_batches("calibrate", model)
    require_one_asset(model)
    if model.resolved() is not model:
        raise TypeError("model cannot be a Quanto: quotes are in the assets' own currency")
    if not isinstance(surface, VolSurface):
        raise TypeError(f"surface must be a finance.VolSurface, got {type(surface).__name__}")
    settings = Settings(arguments | {"callbacks": callbacks}, [model])
    with plain_mode(settings.like.device):
        quotes, parameters = surface.quotes(), Parameters(model, which)
        exact, shared = has_closed_forms(model), (parameters, quotes, settings)
        smile = Formulas(*shared) if exact else Simulated(*shared, arguments)
        search = _Search(parameters, smile, quotes.vols.numpy(), settings)
        converged = search.descend(_MOST_TRIALS, _TOLERANCE) if exact else search.in_rounds()
        errors = torch.full((surface.vols.numel(),), math.nan, dtype=torch.float64, device="cpu")
        errors[quotes.places] = torch.from_numpy(search.finish())
    if not converged:
        warn(
            "the calibration did not converge within its time or its steps; call it again on the "
            "model that it returns, or fit fewer numbers"
        )
    return Calibration(
        parameters.fitted(search.numbers), errors.view(surface.vols.shape), converged
    )


class _Search:
    """Holds the best `numbers` so far, and tells the callbacks of each."""

    def __init__(
        self, parameters: Parameters, smile: Smile, quotes: np.ndarray, settings: Settings
    ) -> None:
        self._parameters, self._smile, self._quotes = parameters, smile, quotes
        self.numbers, self._settings, self._steps, self._trials = parameters.start, settings, 0, 0
        self._anchor()

    def descend(self, trials: int, tolerance: float) -> bool:
        """Run the optimiser from the present numbers, and say whether it converged."""
        from scipy.optimize import least_squares

        bounds = self._parameters.low, self._parameters.high
        options = {"ftol": tolerance, "xtol": 1e-8, "gtol": 1e-14, "max_nfev": trials}
        try:
            result = least_squares(self._tried, self.numbers, self._slopes, bounds, **options)
        except TimeoutError:
            return False
        self.numbers, self._errors = result.x, result.fun
        return bool(result.success)

    def in_rounds(self) -> bool:
        """Descend on quick prices and anchor them anew, until a round gains no more than noise."""
        for _ in range(_MOST_ROUNDS):
            before = _size(self._errors)
            self.descend(_QUICK_TRIALS, _QUICK_TOLERANCE)
            if self._is_late():
                return False
            if before - _size(self._errors) < max(_SETTLED * before, self._noise, _NEGLIGIBLE):
                return True
            self._anchor()
        return False

    def finish(self) -> np.ndarray:
        """Return the precise errors `(quotes,)`."""
        self._anchor(last=True)
        self._report()
        return self._errors

    def _anchor(self, last: bool = False) -> None:
        vols, noise = self._smile.anchor(self.numbers, last)
        self._errors, self._noise = vols - self._quotes, float(np.median(noise))

    def _tried(self, numbers: np.ndarray) -> np.ndarray:
        """The optimiser answers infinite errors with a shorter step."""
        if self._is_late():
            raise TimeoutError
        self._trials += 1
        try:
            self._latest = self._smile.vols(numbers) - self._quotes
        except ValueError:
            return np.full_like(self._quotes, np.inf)
        return self._latest

    def _slopes(self, numbers: np.ndarray) -> np.ndarray:
        """The optimiser asks for these right after each trial that it accepts."""
        self.numbers, self._errors = numbers.copy(), self._latest
        self._report()
        return self._smile.slopes(numbers)

    def _is_late(self) -> bool:
        goal = self._settings.goal
        return goal.timed and goal.elapsed() > goal.seconds

    def _report(self) -> None:
        numbers = _size(self._errors), self._noise, math.nan
        size, noise, none = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        estimate = Estimate(size, noise, self._trials, method="least squares")
        step, self._steps = Step(self._steps, size, noise, estimate, none, none), self._steps + 1
        for callback in self._settings.callbacks:
            callback(step)


def _size(errors: np.ndarray) -> float:
    return math.sqrt(np.square(errors).mean())
