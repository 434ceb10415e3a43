"""An option and a model, frozen for one run, with the best integrand for them."""

from typing import Any

import torch

from torchstrat.finance.base import Model, Option
from torchstrat.finance.heston import Heston
from torchstrat.finance.numbers import snapshot
from torchstrat.finance.payoff import Payoff
from torchstrat.finance.preintegration import Preintegrated
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Function
from torchstrat.runtime.precision import plain_mode, resolve_device, wide_dtype


class Contract:
    """Works on copies of the tensors, so that later changes to the originals cannot reach it.

    Attributes:
        payoff: The copy.
        tensors: (original, copy) by dotted name, such as `model.spot`.
        smooth: The pre-integrated payoff, if there is one.
        f: What to integrate.
        like: An empty tensor with the run's dtype and device.
        arguments: Those of `integrate`, with the dtype and the device filled in.
    """

    def __init__(self, option: Option, model: Model, arguments: dict[str, Any]) -> None:
        original = Payoff(option, model)
        device = arguments.get("device")
        if device is None and model.spot.device.type != "cpu":
            device = model.spot.device
        device = resolve_device(device)
        dtype = checks.float_dtype(arguments.get("dtype") or wide_dtype(device))
        self.like = torch.empty(0, dtype=dtype, device=device)
        self.arguments: dict[str, Any] = arguments | {"dtype": dtype, "device": device}
        if (
            isinstance(model, Heston)
            and device.type == "cpu"
            and arguments.get("batch_size") is None
        ):
            # Each op of its time loop sees one row of the batch, so the cache allows a larger one.
            self.arguments["batch_size"] = max(1, min(16_384, 2**22 // original.dim))
        with plain_mode(device):
            self.payoff, self.tensors = snapshot(original, self.like)
            self.smooth = Preintegrated.of(self.payoff, self.like)
        self.f: Function = self.payoff if self.smooth is None else self.smooth
