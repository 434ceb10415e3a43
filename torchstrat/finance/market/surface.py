"""Quotes of implied volatility."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import merge
from torchstrat.finance.market.numbers import Numbers, as_numbers, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.runtime import checks
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.transforms import bare, outside_transforms

MOST_QUOTES, MOST_MATURITIES, MOST_CELLS = 10_000, 250, 100_000
_MOST_VOL = 10.0  # a larger one is most likely in percent


class Quotes(NamedTuple):
    """Quotes `(quotes,)` on the host, by maturity and then by strike. `places` says where each
    lies in the flattened `vols` of its surface."""

    maturities: Tensor
    strikes: Tensor
    vols: Tensor
    places: Tensor

    def by_maturity(self) -> list["Quotes"]:
        """Return those of each maturity."""
        counts = self.maturities.unique_consecutive(return_counts=True)[1].tolist()
        return [Quotes(*x) for x in zip(*(x.split(counts) for x in self), strict=True)]


@built_in
class VolSurface(Numbers):
    """Black's implied volatilities of calls and puts, for `LocalVol` and `calibrate`.

    Give a table, or three lists of one length with a quote at each place. Neither need be in
    order. There can be 10,000 quotes on 250 maturities.

    Args:
        maturities: `(maturities,)` or `(quotes,)`, in years.
        strikes: `(strikes,)` or `(quotes,)`, as prices.
        vols: `(maturities, strikes)` or `(quotes,)`. None or NaN stands for no quote.
    """

    maturities: Tensor
    strikes: Tensor
    vols: Tensor

    def __init__(self, maturities: Any, strikes: Any, vols: Any) -> None:
        super().__init__()
        vols = as_numbers("vols", vols)
        checks.count("the number of entries in vols", vols.numel(), most=MOST_CELLS)
        hold(self, "maturities", as_numbers("maturities", maturities), most_axes=1)
        hold(self, "strikes", as_numbers("strikes", strikes), most_axes=1)
        hold(self, "vols", vols, most_axes=2)
        self.quotes()

    def quotes(self) -> Quotes:
        """Return the quotes as they stand, with no graph. Raise if any is bad."""
        with outside_transforms():
            maturities, strikes, vols = self._flat()
            places = vols.isnan().logical_not().nonzero()[:, 0]
            checks.count("the number of quotes in vols", len(places), most=MOST_QUOTES)
            maturities, strikes, vols = maturities[places], strikes[places], vols[places]
            require("maturities", maturities, 0, open_low=True)
            require("strikes", strikes, 0, open_low=True)
            require("vols", vols, 0, open_low=True)
            if vols.max() > _MOST_VOL:
                raise ValueError(
                    f"vols must be at most {_MOST_VOL:g}, got {vols.max():g}; write 20% as 0.2"
                )
            kept, dates = merge(maturities.tolist())
            checks.count("the number of maturities", len(kept), most=MOST_MATURITIES)
            maturities, order = maturities[kept][dates], strikes.argsort(stable=True)
            order = order[maturities[order].argsort(stable=True)]
            quotes = Quotes(*(x[order] for x in (maturities, strikes, vols, places)))
            _require_distinct(quotes)
            return quotes

    def _flat(self) -> tuple[Tensor, Tensor, Tensor]:
        given = self.maturities, self.strikes, self.vols
        maturities, strikes, vols = (torch.atleast_1d(fetch(bare(x))) for x in given)
        if vols.shape == (len(maturities), len(strikes)):
            maturities = maturities[:, None]
        elif vols.shape != strikes.shape or len(maturities) not in (1, len(vols)):
            raise ValueError(
                "maturities, strikes and vols must be lists of one length, or vols must have the "
                f"shape {len(maturities), len(strikes)} of a table; got shape {tuple(vols.shape)}"
            )
        return (
            maturities.expand_as(vols).flatten(),
            strikes.expand_as(vols).flatten(),
            vols.flatten(),
        )


def _require_distinct(quotes: Quotes) -> None:
    repeated = (quotes.maturities.diff() == 0) & (quotes.strikes.diff() == 0)
    if repeated.any():
        first = int(repeated.nonzero()[0])
        raise ValueError(
            "maturities and strikes must name each quote once, but maturity "
            f"{quotes.maturities[first]:g} and strike {quotes.strikes[first]:g} are repeated"
        )
