"""Copies of an option and a model, frozen for one run."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.own_code import is_own_code
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.law import law_of, traits_of
from torchstrat.finance.models.process import process_of
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.on_assets import with_assets, without_assets
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import CPU, send
from torchstrat.runtime.precision import wide_dtype
from torchstrat.runtime.transforms import bare


class Snapshot:
    """Copies the tensors, so that later changes to the originals cannot reach the run.

    The library's own numbers go to the host, where small algebra costs no launches. Those of a
    user's modules go to the run's device, like `like`.

    Args:
        hurried: Speed counts for more than the last digits, so a float32 network stays one.
        ends: Those of the fixed steps that a book shares.

    Attributes:
        originals: The float tensors, by dotted names such as `model.spot`.
        numbers: Their copies, which the `terms` hold.
        shared: For a tensor that a user's option shares with the model, the model's name for it.
    """

    def __init__(
        self,
        option: Option,
        model: Model,
        like: Tensor,
        hurried: bool = False,
        ends: Sequence[float] = (),
    ) -> None:
        self.like, self.hurried = like, hurried
        self.originals: dict[str, Tensor] = {}
        self.numbers: dict[str, Tensor] = {}
        self.shared: dict[str, str] = {}
        self._as_given = tuple(f"model.{x}" for x in traits_of(model).any_dtype if hurried)
        self._in_model: dict[int, str] = {}
        self._own_prefixes: list[str] = []
        model = copied(model, self._copy, "model.", compiled=True)
        if traits_of(model).fitted:
            model.keep_fit()  # type: ignore[operator]
        option, assets = without_assets(option)
        assets = None if assets == tuple(range(model.assets)) else assets
        if (process := process_of(model)) is not None:
            process.book_ends = ends
            if Terms(option, model).is_american:
                process.steps = None  # every time is one of its dates, and those are on the grid
        if assets is not None and law_of(model).on_assets(assets) is None:
            option, assets = (
                with_assets(option, assets),
                None,
            )  # so that its tensors keep their names
        self.terms = Terms.on_assets(copied(option, self._copy, "option.", True), model, assets)

    def _copy(self, name: str, owner: nn.Module, tensor: Tensor) -> Tensor:
        like, is_own = self.like, is_own_code(owner)
        device, dtype = like.device if is_own else CPU, torch.float64
        if not tensor.is_floating_point():
            return bare(tensor).to(device, copy=True)
        if is_own:
            self._own_prefixes.append(name.rpartition(".")[0] + ".")
            least = torch.float32 if name.startswith(self._as_given) else like.dtype
            wide = wide_dtype(device)
            dtype = torch.promote_types(tensor.dtype, least) if wide == dtype else wide
        if name.startswith("model."):
            self._in_model.setdefault(id(tensor), name)
        elif id(tensor) in self._in_model and name.startswith(tuple(self._own_prefixes)):
            self.shared[name] = self._in_model[id(tensor)]
        self.originals[name] = tensor
        self.numbers[name] = send(bare(tensor).clone(), device, dtype)
        return self.numbers[name]
