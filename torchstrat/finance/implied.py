"""`implied_vol`: the volatility at which Black's formula gives a price."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.market.batch import batches_in, common_length, refuse_batches
from torchstrat.finance.market.numbers import as_numbers, require
from torchstrat.finance.market.own_code import built_in, is_own_code
from torchstrat.finance.market.rows import read_first, validated, with_rows
from torchstrat.finance.models.base import DividendModel, Model, discounts_of
from torchstrat.finance.models.process import has_short_rate
from torchstrat.finance.numerics.black import implied_deviation
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import Structure, structure_of
from torchstrat.finance.options.vanillas import Vanillas
from torchstrat.finance.pricing import price as price_of
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.transforms import untraced

_ROUNDING = 8  # epsilons of the forward, within which a price is the intrinsic value
_DRAWS, _SAME = 2**16, 4  # that find a forward; errors within which it is that of no dividend


@untraced
def implied_vol(price: Any, option: Option | Sequence[Option], model: Model) -> Tensor:
    """Return Black's volatility, on the forward and the discount of `model`.

    It has derivatives in the price, and in the tensors of the option and the model. A price that is
    the intrinsic value gives 0. One that no volatility gives, being below that value or at or above
    the discounted forward (for a put, the discounted strike), gives NaN.

    Args:
        price: A number, a tensor or an `Estimate`. It broadcasts against the shape that `price`
            gives for `option`, and so does the result.
        option: A `European`, or a list of them.
        model: One with a single asset. The forward of your own model is found from its paths.
    """
    options, model = _checked(option, model), model.resolved()
    given = as_numbers("price", price.value if isinstance(price, Estimate) else price)
    batches = batches_in(*options, model)

    def quoted(*rows: Tensor) -> list[Tensor]:
        own = dict(zip(batches, rows, strict=True))
        book = Vanillas([with_rows(x, own) for x in options])
        market = forwards_and_discounts(with_rows(model, own) if own else model, book.maturity)
        if book.lag is not None:
            market = market[0], discounts_of(with_rows(model, own), book.maturity + book.lag, None)
        return [book.strike, book.maturity, torch.from_numpy(book.flags[:, 0].copy()), *market]

    if batches:
        common_length(batches)
    terms = torch.vmap(quoted)(*(x.values for x in batches)) if batches else quoted()
    prices, *terms = together(given, *terms)
    count = terms[0].shape[-1]
    if isinstance(option, Option) and not read_first(option, lambda x: x.strike.ndim):
        terms = [x[..., 0] for x in terms]
    elif prices.ndim and count != 1 and prices.shape[-1] not in (1, count):
        raise ValueError(
            f"price must have a last axis of {count}, one for each strike, got shape "
            f"{tuple(prices.shape)}"
        )
    strikes, maturities, puts, forwards, discounts = terms
    epsilon = torch.finfo(given.dtype).eps
    deviations = black_deviations(prices / discounts, strikes, forwards, 1 - 2 * puts, epsilon)
    return cast(deviations / maturities.sqrt(), given)


def black_deviations(
    prices: Tensor, strikes: Tensor, forwards: Tensor, sides: Tensor, epsilon: float
) -> Tensor:
    """Return vol × √time for undiscounted `prices` of calls (`sides` 1) and puts (-1), which were
    rounded by `epsilon`."""
    outer = cast(strikes >= forwards, prices) * 2 - 1  # the side that is out of the money
    inside = cast(outer != sides, prices)
    excess = prices - inside * sides * (forwards - strikes)
    depths = outer * (strikes / forwards).log()
    valid = (excess > 0) & (excess < forwards.minimum(strikes))
    logs = excess.where(valid, forwards.minimum(strikes) / 4).log() - (forwards * strikes).log() / 2
    deviations = implied_deviation(*torch.broadcast_tensors(logs, depths))
    intrinsic = (excess <= 0) & (
        -excess <= _ROUNDING * epsilon * inside * forwards.maximum(strikes)
    )
    return deviations.where(valid, torch.where(intrinsic, 0.0, torch.nan))


def forwards_and_discounts(model: Model, maturities: Tensor) -> tuple[Tensor, Tensor]:
    """Return those `(maturities,)` of a model with one asset."""
    discounts = discounts_of(model, maturities, None)
    if isinstance(model, DividendModel) and not is_own_code(model) and model.knows_forwards():
        return model.forward_prices(maturities)[:, 0], discounts
    times, places = maturities.detach().unique(return_inverse=True)
    claims = [_AssetAndBond(x) for x in times.tolist()]
    estimate = price_of(claims, model, max_evaluations=_DRAWS, seed=0, progress=False)
    value, stderr, spot, discounts = together(
        estimate.value, estimate.stderr, model.spot, discounts
    )
    (assets, bonds), errors = value.view(-1, 2)[places].T, stderr.view(-1, 2)[places, 0]
    discounts = bonds if has_short_rate(model) else discounts
    return assets.where((assets - spot).abs() > _SAME * errors, spot) / discounts, discounts


@built_in
class _AssetAndBond(Option, Structure):
    """Pays the price, and 1."""

    def forward(self, prices: Tensor) -> Tensor:
        return torch.nn.functional.pad(prices[:, 0], (0, 1), value=1.0)

    def payoff_is_continuous(self) -> bool:
        return True


def _checked(option: Any, model: Any) -> list[Option]:
    require_one_asset(model)
    options: list[Any] = (
        list(option) if isinstance(option, list | tuple | torch.nn.ModuleList) else [option]
    )
    for x in options or [None]:
        if not isinstance(x, Option):
            raise TypeError(f"option must be a European or a list of them, got {type(x).__name__}")
        validated(x, _require_european)
    if is_own_code(model):
        refuse_batches("implied_vol, under your own model,", model, *options)
    return options


def _require_european(option: Option) -> None:
    vanilla = structure_of(option).vanilla_terms()
    if vanilla is None or vanilla.digital:
        raise TypeError(f"option must be a European or a list of them, got {type(option).__name__}")
    require("maturity", option.maturity, 0, open_low=True)
    require("strike", vanilla.strike, 0, open_low=True)


def require_one_asset(model: Any) -> None:
    """Raise unless `model` is a valid one with a single asset."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a finance.Model, got {type(model).__name__}")
    validated(model, type(model).validate_terms)
    if model.assets != 1:
        raise ValueError(f"model must have one asset, as a quote has, got {model.assets}")
