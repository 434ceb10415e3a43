"""Batches on random terms. Each row is judged against the same problem priced alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from studies.cases.differenced import Judged
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

ROWS = 4
_LONGER = 4  # times the draws, for a problem alone
Number = Callable[[float, float], Any]  # gives one in a range: a float or a `Batch`


def _heston(x: Number) -> list[Any]:
    return [x(90, 110), x(0.02, 0.09), x(1, 3), x(0.03, 0.08), x(0.2, 0.7), x(-0.8, 0)]


def _pair(x: Number) -> fi.Model:
    return fi.BlackScholes([x(90, 110), 100], [0.2, x(0.15, 0.4)], x(0, 0.05), 0, x(0, 0.7))


MODELS: dict[str, Callable[[Number], fi.Model]] = {
    "Black-Scholes": lambda x: fi.BlackScholes(x(90, 110), x(0.1, 0.5), x(0, 0.06), x(0, 0.03)),
    "Merton": lambda x: fi.Merton(x(90, 110), x(0.1, 0.3), x(0.2, 1), x(-0.2, 0), x(0.05, 0.2)),
    "Heston": lambda x: fi.Heston(*_heston(x), x(0, 0.05)),
    "Heston on steps": lambda x: fi.Heston(*_heston(x), x(0, 0.05), steps=12),
    "Bates": lambda x: fi.Bates(*_heston(x), x(0.1, 0.5), x(-0.2, 0), 0.1, steps=8),
    "local vol": lambda x: fi.LocalVol(x(90, 110), lambda t, s: 2.5 / (s + 1).sqrt(), x(0, 0.05)),
    "two assets": _pair,
}
OF_ONE_ASSET: list[Callable[[Number], fi.Option]] = [
    lambda x: fi.European(x(80, 120), x(0.2, 2)),
    lambda x: fi.Digital(x(85, 115), x(0.2, 2), put=True),
    lambda x: fi.Asian(x(85, 115), x(0.5, 2), 6),
    lambda x: fi.Barrier(fi.European(x(90, 110), x(0.5, 2)), x(65, 85), "down-out", 4),
    lambda x: fi.Cliquet(x(0.5, 2), 4, x(-0.06, -0.01), x(0.02, 0.08)),
    lambda x: Own(x(0.5, 2), 3, lambda s: (s.amax((1, 2)) - 105).relu()),
]
OF_TWO_ASSETS: list[Callable[[Number], fi.Option]] = [
    lambda x: fi.Basket(x(90, 110), x(0.5, 2), [0.4, 0.6]),
    lambda x: fi.Rainbow(x(90, 110), x(0.5, 2), "worst", put=True),
    lambda x: fi.Autocall(x(1, 2), 4, 100, x(0.01, 0.04), x(0.7, 0.9), x(0.55, 0.7)),
]


class Rows(NamedTuple):
    """An `option` and a `model`, whose numbers follow from the `seed`."""

    option: Callable[[Number], fi.Option]
    model: Callable[[Number], fi.Model]
    seed: int

    def trade(self, row: int | None = None) -> tuple[fi.Option, fi.Model]:
        """Return the batch, or one `row` of it. The first number and half of the others differ
        between rows."""
        rng, drawn = np.random.default_rng(self.seed), []

        def number(low: float, high: float) -> Any:
            drawn.append(rng.uniform(low, high, ROWS))
            if len(drawn) > 1 and rng.random() < 0.5:
                return float(drawn[-1][0])
            return fi.Batch(drawn[-1]) if row is None else float(drawn[-1][row])

        return self.option(number), self.model(number)

    def judged(self, options: dict[str, Any]) -> Judged:
        """The error of a problem alone is added to that of its row."""
        which, draws = ["delta", "vega"], options["max_evaluations"] or 2**12
        batch = fi.greeks(*self.trade(), which=which, **options | {"max_evaluations": draws})
        options = options | {"max_evaluations": _LONGER * draws}
        alone = [
            fi.greeks(*self.trade(row), which=which, **options | {"seed": options["seed"] + row})
            for row in range(ROWS)
        ]
        judged: Judged = {}
        for name, rows in batch.items():
            truth = torch.stack([x[name].value for x in alone])
            stderr = rows.stderr.hypot(torch.stack([x[name].stderr for x in alone]))
            judged[name] = replace(rows, stderr=stderr), truth, 1e-10 * float(truth.abs().max())
        return judged


def _random_rows(model: Callable[[Number], fi.Model], rng: np.random.Generator) -> Rows:
    options = OF_TWO_ASSETS if model is _pair else OF_ONE_ASSET
    return Rows(options[rng.integers(len(options))], model, int(rng.integers(2**32)))


BATCHES = {name: partial(_random_rows, model) for name, model in MODELS.items()}
