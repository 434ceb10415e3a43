"""When paths may be taken in float32, and what that adds to the error."""

import numpy as np
import torch

# Of a price, in float32. A step's rounded constants add an eighth of an epsilon, up to 128 steps.
_ROUNDING, _ROUNDED_STEPS = 16 * torch.finfo(torch.float32).eps, 128


class Rounding:
    """Keeps the account for results in this `dtype`.

    Args:
        sizes: How far each output `(outputs,)` moves with a relative change of the prices, or None
            if f cannot take float32.

    Attributes:
        errors: Those that the paths in float32 have so far added.
    """

    def __init__(self, sizes: np.ndarray | None, dtype: torch.dtype) -> None:
        self._sizes, self._forced = sizes, dtype != torch.float64
        self.errors: np.ndarray | float = 0.0

    def admits(self, errors: np.ndarray, steps: int) -> bool:
        """Say whether to take paths of so many `steps` in float32, for a result with these
        `errors`. If so, their rounding is counted."""
        if self._sizes is None:
            return False
        added = _ROUNDING * self._sizes * max(steps / _ROUNDED_STEPS, 1)
        if not (self._forced or (2 * added < errors).all()):
            return False
        self.errors = np.maximum(self.errors, added)
        return True
