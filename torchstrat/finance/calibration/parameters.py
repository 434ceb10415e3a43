"""The numbers of a model that a calibration moves, as one vector."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.law import traits_of
from torchstrat.runtime.devices import cast, fetch

# The quotes are given on these, so they stay as they are.
_MARKET = ("spot", "rate", "dividend", "cash_times", "cash_amounts")
_CORRELATIONS = (("rho", -1.0, 1.0), ("correlation", -1.0, 1.0))


class Parameters:
    """The tensors of `model` that `which` names, or by default all but its market.

    Attributes:
        model: A copy, which shares no tensor with the one given.
        start, low, high: Their values and their valid ranges, `(numbers,)`.
    """

    def __init__(self, model: Model, which: Any) -> None:
        tensors: dict[str, Tensor] = {}
        self.model = copied(model, lambda name, _, x: tensors.setdefault(name, x.detach().clone()))
        self._parameters = {name for name, _ in model.named_parameters()}
        traits = traits_of(model)
        free = [name for name, x in tensors.items() if x.is_floating_point() and _is_free(name)]
        free = [] if traits.fitted else free
        self._tensors = {name: tensors[name] for name in _chosen(which, free, type(model).__name__)}
        ranges = {name: bounds for name, *bounds in (*_CORRELATIONS, *traits.ranges)}
        columns = [
            (entry, *ranges.get(name.removesuffix(".values"), (-math.inf, math.inf)))
            for name, x in self._tensors.items()
            for entry in fetch(x).flatten().tolist()
        ]
        self.start, self.low, self.high = np.array(columns).T

    def by_name(self, numbers: np.ndarray | Tensor) -> dict[str, Tensor]:
        """Cut `numbers` `(numbers,)` into the tensors."""
        parts = torch.as_tensor(numbers, device="cpu").split(
            [x.numel() for x in self._tensors.values()]
        )
        pairs = zip(self._tensors.items(), parts, strict=True)
        return {name: cast(part.view(x.shape), x) for (name, x), part in pairs}

    def at(self, numbers: np.ndarray | Tensor) -> Model:
        """Return a model with these `numbers`, or raise a `ValueError` if they are not valid."""
        values = self.by_name(numbers)
        model = copied(self.model, lambda name, _, x: values.get(name, x))
        model.validate_terms()
        return model

    def fitted(self, numbers: np.ndarray) -> Model:
        """The same, as a model that stands alone, and has the parameters that the given one had."""

        def held(name: str, _: nn.Module, x: Tensor) -> Tensor:
            return nn.Parameter(x.clone()) if name in self._parameters else x.clone()

        return copy.deepcopy(copied(self.at(numbers), held))


def _is_free(name: str) -> bool:
    parts = name.split(".")
    hidden = any(x.startswith("_") for x in parts) or name == "vol_shift"
    return not (hidden or parts[0] in _MARKET or parts[-1] == "times")


def _chosen(which: Any, free: list[str], model: str) -> list[str]:
    if which is not None:
        names = (
            list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
        )
        # That is what `greeks` calls it.
        names = ["rho" if x == "correlation" and x not in free else x for x in names]
        matches = [[x for x in free if f"{x}.".startswith(f"{name}.")] for name in names]
        if not names or not all(matches):
            raise ValueError(f"which must hold names among {free}, got {which!r}")
        free = list(dict.fromkeys(x for matched in matches for x in matched))
    if not free:
        raise ValueError(
            f"model has no numbers to fit: this {model} holds none besides its market and its "
            "quotes. Make them tensors of the model, or parameters of a module."
        )
    return free
