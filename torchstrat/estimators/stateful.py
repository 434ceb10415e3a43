"""A module whose state keeps its precision through `.to`, and is saved whole."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchstrat.estimators import checkpoint
from torchstrat.estimators.state import State, mapped
from torchstrat.runtime import checks
from torchstrat.runtime.devices import send
from torchstrat.runtime.precision import plain_mode, wide_dtype

S = TypeVar("S", bound=State)


class Stateful(nn.Module, Generic[S]):
    """Buffers would not do: `.float()` would round them, and their shapes depend on f."""

    # Never changed in place: a step commits by one assignment, or not at all.
    _state: S

    def __init__(self, device: torch.device | str | int | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        # Holds the device and the dtype through `.to`, as there may be no parameter or buffer.
        self._anchor = torch.empty(0, device=device, dtype=checks.float_dtype(dtype))
        self._cache: dict[str, tuple[Any, Any]] = {}

    @property
    def device(self) -> torch.device:
        """Where the points are drawn."""
        return self._anchor.device

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the points and of the estimate."""
        return self._anchor.dtype

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in self._settings().items() if k != "estimator")

    def _settings(self) -> dict[str, Any]:
        """Return what a checkpoint must agree on."""
        raise NotImplementedError

    def _shown(self, value: Tensor | None) -> Tensor | None:
        return None if value is None else send(value, self.device, self.dtype).clone()

    def _placed(self, state: S, device: torch.device | None = None) -> S:
        """Return `state` on the device, in accumulator precision."""
        where = device or self.device

        def place(value: Tensor) -> Tensor:
            dtype = wide_dtype(where) if value.is_floating_point() else value.dtype
            return send(value.clone() if value.is_inference() else value, where, dtype)

        with plain_mode(self.device):
            return mapped(state, place)

    def _cached(self, name: str, source: Any, build: Callable[[], Any]) -> Any:
        """Return `build()`, kept for as long as the state holds this very `source`."""
        if name not in self._cache or self._cache[name][0] is not source:
            with plain_mode(self.device):
                self._cache[name] = source, build()
        return self._cache[name][1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        anchor = fn(self._anchor)
        checks.float_dtype(anchor.dtype)
        self._anchor = anchor
        super()._apply(fn, recurse)
        # The state follows the device only, so that `.float()` cannot round the accumulators.
        self._state, self._cache = self._placed(self._state), {}
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, value in checkpoint.pack(self._settings(), self._state).items():
            destination[prefix + name] = value

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if not entries:
            missing_keys.append(prefix + "format_version")
            return
        try:
            state = self._placed(checkpoint.unpack(type(self._state), self._settings(), entries))
        except ValueError as error:
            error_msgs.append(str(error))
            return
        unexpected_keys.extend(prefix + name for name in checkpoint.unknown_entries(entries, state))
        self._state, self._cache = state, {}
