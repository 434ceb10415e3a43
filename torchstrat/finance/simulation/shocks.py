"""What is new on each date of a path. An exercise rule hedges it, and its bound draws it afresh."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.models.base import Model, prices_today
from torchstrat.finance.models.law import law_of
from torchstrat.finance.models.process import has_own_prices
from torchstrat.finance.schemes.grid import Grid, Trajectory
from torchstrat.runtime.devices import cast, fetch, send
from torchstrat.sampling.normals import Stream

_PROBED_NUMBERS, _PROBES = 2**22, (8, 1024)  # in all; and the paths that each normal is tried on
_WIDER = 2  # than the normal, so that rare jumps happen
_BATCH_NUMBERS = 2**20


def known_shocks(model: Model, grid: Grid, paths: Trajectory) -> Tensor | None:
    """Return the shocks of `Observed` on the simulated dates, if the model gives them."""
    prices = paths.prices
    today = cast(prices_today(model), prices).expand(len(prices), 1, prices.shape[2])
    before = torch.cat([today, prices[:, :-1]], 1)
    if paths.shocks is not None:
        in_logs = not has_own_prices(model)
        of_prices = before * paths.shocks[:, :, : prices.shape[2]] if in_logs else 0 * before
        return torch.cat([of_prices, paths.shocks], 2)
    if (carry := law_of(model).exact_carry(grid)) is None:
        return None
    return prices - before * cast(carry.diff(dim=0, prepend=0 * carry[:1]).exp(), prices)


class Filtration(NamedTuple):
    """When each normal comes into play, under a model that does not say.

    Attributes:
        dates: The first simulated date `(dim,)` whose prices each one moves, or 0 if it moves none.
        columns: Those `(dates, most)` that come into play on each date, padded with any.
        loadings: The regression `(dates, most, assets)` of that date's changes on them.
    """

    dates: Tensor
    columns: Tensor
    loadings: Tensor

    @classmethod
    def of(
        cls, prices: Callable[[Tensor], Tensor], normals: Tensor, stream: Stream
    ) -> "Filtration":
        """Find it for a function that maps `normals` to prices `(draws, dates, assets)`."""
        dim, paths = normals.shape[1], prices(normals.clone())
        probes = min(max(_PROBED_NUMBERS // dim**2, _PROBES[0]), _PROBES[1])
        base = _WIDER * cast(stream.normals(probes, dim, dtype=normals.dtype), normals)
        before, index, firsts = prices(base.clone()), torch.arange(dim, device=base.device), []
        for flipped in index.split(max(_BATCH_NUMBERS // base.numel(), 1)):
            after = prices(base.where(index != flipped[:, None, None], -base).flatten(0, 1))
            change = (after.unflatten(0, (len(flipped), -1)) - before).abs()
            firsts.append(change > 100 * torch.finfo(base.dtype).eps * before.abs())
            firsts[-1] = firsts[-1].any(3).any(1).to(base.dtype).argmax(1)
        dates = torch.cat(firsts).cpu()
        # No rule hedges the first date, where all the normals of some models come into play.
        entering = (dates == torch.arange(paths.shape[1], device="cpu")[:, None]) & (dates > 0)
        used, columns = entering.double().topk(int(entering.sum(1).max()))
        changes, sent = paths.diff(dim=1, prepend=paths[:, :1]), send(columns, paths.device)
        loadings = fetch(torch.einsum("ndk,nda->dka", normals[:, sent], changes)) / len(normals)
        return cls(dates, columns, loadings * used[:, :, None])

    def shocks(self, normals: Tensor) -> Tensor:
        """Return those of the prices, `(draws, dates, assets)`."""
        chosen = normals[:, send(self.columns, normals.device)]
        return (chosen[..., None] * cast(self.loadings, normals)).sum(2)
