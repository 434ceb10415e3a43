"""A model's implied volatilities at the quotes, as smooth functions of its numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.calibration.parameters import Parameters
from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.implied import black_deviations, forwards_and_discounts
from torchstrat.finance.market.surface import Quotes
from torchstrat.finance.models.process import process_of
from torchstrat.finance.options.european import European
from torchstrat.finance.options.vanillas import Vanillas
from torchstrat.finance.plan import plan_of
from torchstrat.finance.pricing import price_book
from torchstrat.finance.running.book import Book
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import fetch

_NUDGE, _WIDE_NUDGE, _LEAST_SIZE = 1e-7, 1e-2, 0.02  # of a number, on formulas and on paths
_QUICK_DRAWS, _QUICK_STEPS = 2**12, 48
_USUAL_DRAWS = 2**15  # of a precise price, if the caller sets no goal
_TIME_SHARE = 1 / 8  # of the time limit, for a precise price


class Smile:
    """Prices the options that are out of the money, and gives their vols `(quotes,)`."""

    def __init__(self, parameters: Parameters, quotes: Quotes, settings: Settings) -> None:
        self._parameters, self._quotes, self._settings = parameters, quotes, settings
        market = forwards_and_discounts(parameters.model, quotes.maturities)
        self._forwards, self._discounts = map(fetch, market)
        puts = quotes.strikes < self._forwards
        self._sides, dates = 1 - 2 * puts.double(), quotes.maturities.unique(return_inverse=True)[1]
        counts = (2 * dates + puts).unique_consecutive(return_counts=True)[1].tolist()
        groups = zip(
            *(x.split(counts) for x in (quotes.strikes, quotes.maturities, puts)), strict=True
        )
        self._options = [European(x, y[0], bool(put[0])) for x, y, put in groups]

    def anchor(self, numbers: np.ndarray, last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return precise vols and their errors. `vols` gives the same at these `numbers`, until the
        next call. The `last` one may warn."""
        raise NotImplementedError

    def vols(self, numbers: np.ndarray) -> np.ndarray:
        """Return them, or raise a `ValueError` if the `numbers` are not valid."""
        raise NotImplementedError

    def slopes(self, numbers: np.ndarray) -> np.ndarray:
        """Return their derivatives `(quotes, numbers)`."""
        raise NotImplementedError

    def _implied(self, prices: Tensor) -> Tensor:
        """Rounding and noise may leave a price outside its bounds, so it is put just inside."""
        strikes, bound = self._quotes.strikes, self._forwards.minimum(self._quotes.strikes)
        prices = (prices / self._discounts).clamp(1e-200 * bound, (1 - 1e-9) * bound)
        deviations = black_deviations(prices, strikes, self._forwards, self._sides, 0.0)
        return deviations / self._quotes.maturities.sqrt()

    def _differences(
        self, prices: Callable[[np.ndarray], Tensor], numbers: np.ndarray, nudge: float
    ) -> np.ndarray:
        steps = nudge * np.maximum(abs(numbers), _LEAST_SIZE)
        steps, rows = np.where(numbers + steps < self._parameters.high, steps, -steps), []
        for index, move in enumerate(np.diag(steps)):
            try:
                rows.append(prices(numbers + move))
            except ValueError:  # it left the valid numbers, so go the other way
                rows.append(prices(numbers - move))
                steps[index] *= -1
        vols = self._implied(torch.stack([*rows, prices(numbers)])).numpy()
        return (vols[:-1] - vols[-1]).T / steps


class Formulas(Smile):
    """By a closed form or a transform. Derivatives reuse the contours of the last prices."""

    def __init__(self, parameters: Parameters, quotes: Quotes, settings: Settings) -> None:
        super().__init__(parameters, quotes, settings)
        self._book, self._numbers = Vanillas(self._options), np.array(np.nan)

    def anchor(self, numbers: np.ndarray, last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        vols = self.vols(numbers)
        return vols, 0 * vols

    def vols(self, numbers: np.ndarray) -> np.ndarray:
        self._prepare(numbers)
        return self._implied(self._prices(numbers)).numpy()

    def slopes(self, numbers: np.ndarray) -> np.ndarray:
        self._prepare(numbers)
        return self._differences(self._prices, numbers, _NUDGE)

    def _prepare(self, numbers: np.ndarray) -> None:
        if not np.array_equal(numbers, self._numbers):
            model = self._parameters.at(numbers)
            if not has_closed_forms(model):
                raise ValueError("the model has no transform at these numbers")
            self._plan = plan_of(self._book, model, self._settings.like)
            self._numbers = numbers.copy()

    def _prices(self, numbers: np.ndarray) -> Tensor:
        engine, terms = self._plan.engine, self._plan.terms
        if not np.array_equal(numbers, self._numbers):
            terms = self._plan.terms.bind(
                {f"model.{x}": y for x, y in self._parameters.by_name(numbers).items()}
            )
        return engine.pricer(terms, engine.like)(engine.origin())[0]


class Simulated(Smile):
    """Quick prices, on fixed draws and a coarse grid, are scaled to agree with precise ones at the
    anchor. That is space mapping (Bandler et al., 1994), and keeps the grid's bias out.

    Args:
        arguments: Those of the precise prices.
    """

    def __init__(
        self, parameters: Parameters, quotes: Quotes, settings: Settings, arguments: dict[str, Any]
    ) -> None:
        super().__init__(parameters, quotes, settings)
        goal = settings.goal
        self._arguments = arguments | {"seed": settings.seed, "progress": False}
        if goal.timed:
            self._arguments["max_seconds"] = _TIME_SHARE * goal.seconds
        elif not goal.has_tolerance and arguments.get("max_evaluations") is None:
            self._arguments["max_evaluations"] = _USUAL_DRAWS
        self._warm_start: Estimate | None = None

    def anchor(self, numbers: np.ndarray, last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        book = Book(self._options, self._parameters.at(numbers), self._arguments)
        book.settings.quiet, self._warm_start = not last, None
        precise, self._warm_start = price_book(book), self._quick(numbers)
        quick, value = self._quick(numbers), fetch(precise.value)
        self._floor = fetch(quick.stderr) + fetch(precise.stderr) + 1e-200
        self._scales = value.clamp(min=0).maximum(fetch(precise.stderr)) / (
            fetch(quick.value).relu() + self._floor
        )
        vols, upper = self._implied(torch.stack([value, value + fetch(precise.stderr)])).numpy()
        return vols, upper - vols

    def vols(self, numbers: np.ndarray) -> np.ndarray:
        return self._implied(self._prices(numbers)).numpy()

    def slopes(self, numbers: np.ndarray) -> np.ndarray:
        if len(numbers) <= 2 * len(self._sides):
            return self._differences(self._prices, numbers, _WIDE_NUDGE)
        leaf = torch.from_numpy(numbers)
        return torch.autograd.functional.jacobian(
            lambda x: self._implied(self._prices(x)), leaf
        ).numpy()

    def _prices(self, numbers: np.ndarray | Tensor) -> Tensor:
        return self._scales * (fetch(self._quick(numbers).value).relu() + self._floor)

    def _quick(self, numbers: np.ndarray | Tensor) -> Estimate:
        model = self._parameters.at(numbers)
        if (process := process_of(model)) is not None and process.steps is None:
            process.steps = _QUICK_STEPS
        book = Book(self._options, model, self._settings.for_trial(_QUICK_DRAWS), warm=True)
        book.settings.quiet = True
        return price_book(book, self._warm_start)
