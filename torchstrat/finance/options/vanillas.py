"""Many calls, puts and digitals as one option, on a tensor axis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.market.dates import joined
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import Structure, structure_of
from torchstrat.runtime.transforms import is_traced


@built_in
class Vanillas(Option, Structure):
    """Options that have `vanilla_terms`, as one whose `strike` and `maturity` are `(trades,)`."""

    strike: Tensor
    lag: Tensor | None

    def __init__(self, options: Sequence[Option]) -> None:
        torch.nn.Module.__init__(self)
        terms = [x for option in options if (x := structure_of(option).vanilla_terms())]
        sizes = [x.strike.numel() for x in terms]
        maturity = joined(*(option.maturity for option in options))
        lags = [structure_of(option).payment_lag() for option in options]
        zero, delayed = maturity.new_zeros(()), any(x is not None for x in lags)
        lag = joined(*(zero if x is None else x for x in lags)) if delayed else None
        if sum(sizes) > len(sizes):
            trade = torch.repeat_interleave(torch.tensor(sizes, device="cpu"))
            maturity, lag = maturity[trade], None if lag is None else lag[trade]
        self.register_buffer("lag", lag)
        self.register_buffer("strike", joined(*(x.strike for x in terms)))
        self.register_buffer("maturity", maturity)
        self.has_traced_maturity = is_traced(maturity)
        self.flags = np.repeat([(x.put, x.digital) for x in terms], sizes, axis=0)

    def times(self) -> Tensor:
        """Return none, as no path is simulated."""
        return self.maturity.new_zeros(0)

    def payment_lag(self) -> Tensor | None:
        return self.lag

    def validate_terms(self) -> None:
        """Each of the options has been checked."""


def is_vanilla(option: Option) -> bool:
    """Say whether `option` can join `Vanillas`."""
    return structure_of(option).vanilla_terms() is not None
