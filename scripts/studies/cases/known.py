"""A case of the sweep that is any call with a known result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

import torchstrat as ts
from studies.cases.differenced import Judged


class Derived(NamedTuple):
    """`run` takes the arguments of `integrate`. The `truth` may be off by its `slack`."""

    run: Callable[..., ts.Estimate]
    truth: Any
    slack: Any = 1e-10

    def judged(self, options: dict[str, Any]) -> Judged:
        """Return the estimate, the truth and the slack."""
        truth, slack = (torch.as_tensor(x, dtype=torch.float64) for x in self[1:])
        return {"value": (self.run(dtype=torch.float64, **options), truth, slack)}
