"""Maps from standard normals to the laws of `torch.distributions`.

An inverse distribution function at Φ(z) loses the upper tail, where Φ(z) rounds to 1. So each law
is written in the chance of the nearer tail, or in its log.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws
from torch.special import log_ndtr, ndtri

from torchstrat.inputs.scipy_laws import LEAST_CHANCE, Map, by_quantiles
from torchstrat.runtime.devices import cast, fetch, send
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import normal_cdf

Formula = Callable[..., Tensor]  # normals, and then the law's numbers


def _symmetric(z: Tensor, of_tail: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the values of a law that is symmetric about 0, given those `of_tail` for z < 0."""
    side = 1 - 2 * (z > 0).to(z.dtype)
    return side * of_tail(side * z)


def _chance(z: Tensor) -> Tensor:
    return normal_cdf(z).clamp(min=max(LEAST_CHANCE, torch.finfo(z.dtype).tiny))


def _half_normal(z: Tensor, scale: Tensor) -> Tensor:
    low = math.sqrt(2) * _chance(z.clamp(max=0)).erfinv()
    return scale * low.where(z < 0, -ndtri(_chance(-z.clamp(min=0)) / 2))


def _half_cauchy(z: Tensor, scale: Tensor) -> Tensor:
    return scale * _symmetric(z, lambda x: (_chance(x) * (math.pi / 2)).tan().log()).exp()


def _generalised_pareto(z: Tensor, loc: Tensor, scale: Tensor, shape: Tensor) -> Tensor:
    depth, safe = -log_ndtr(-z), shape.where(shape != 0, 1.0)
    return loc + scale * ((safe * depth).expm1() / safe).where(
        shape != 0, depth + shape * depth**2 / 2
    )


_FORMULAS: dict[type, tuple[tuple[str, ...], Formula]] = {
    laws.Normal: (("loc", "scale"), lambda z, loc, scale: loc + scale * z),
    laws.Uniform: (
        ("low", "high"),
        lambda z, low, high: (low + (high - low) * _chance(z)).where(
            z < 0, high - (high - low) * _chance(-z)
        ),
    ),
    laws.Exponential: (("rate",), lambda z, rate: -log_ndtr(-z) / rate),
    laws.Laplace: (
        ("loc", "scale"),
        lambda z, loc, scale: loc + scale * _symmetric(z, lambda x: log_ndtr(x) + math.log(2)),
    ),
    laws.Cauchy: (
        ("loc", "scale"),
        lambda z, loc, scale: (
            loc - scale * _symmetric(z, lambda x: 1 / (math.pi * _chance(x)).tan())
        ),
    ),
    laws.Gumbel: (("loc", "scale"), lambda z, loc, scale: loc - scale * (-log_ndtr(z)).log()),
    laws.HalfNormal: (("scale",), _half_normal),
    laws.HalfCauchy: (("scale",), _half_cauchy),
    laws.GeneralizedPareto: (("loc", "scale", "concentration"), _generalised_pareto),
    laws.Kumaraswamy: (
        ("concentration1", "concentration0"),
        lambda z, a, b: (-(log_ndtr(-z) / b).expm1()) ** (1 / a),
    ),
}
# Those that torch cannot invert: SciPy's name, and the numbers that it takes.
_IN_SCIPY: dict[type, tuple[str, tuple[str, ...]]] = {
    laws.Gamma: ("gamma", ("concentration",)),
    laws.Chi2: ("gamma", ("concentration",)),
    laws.Beta: ("beta", ("concentration1", "concentration0")),
    laws.StudentT: ("t", ("df",)),
    laws.FisherSnedecor: ("f", ("df1", "df2")),
    laws.Bernoulli: ("bernoulli", ("probs",)),
    laws.Binomial: ("binom", ("total_count", "probs")),
    laws.Poisson: ("poisson", ("rate",)),
}


def of_torch(law: laws.Distribution) -> tuple[int, Map]:
    """Return the number of inputs of `law`, and the map to it, or raise a `TypeError`."""
    shape = law.batch_shape + law.event_shape
    if len(shape) > 1:
        raise TypeError(f"its draws have the shape {tuple(shape)}, and not one axis at most")
    return shape.numel(), _map(law)


def _map(law: Any) -> Map:
    kind = type(law)
    if kind in _FORMULAS:
        names, formula = _FORMULAS[kind]
        return lambda z: formula(z, *(cast(getattr(law, x), z) for x in names))
    if kind in _IN_SCIPY:
        return lambda z: _through_scipy(law, z)
    if isinstance(law, laws.Independent):
        return _map(law.base_dist)
    if isinstance(law, laws.MultivariateNormal | laws.LowRankMultivariateNormal):
        return lambda z: cast(law.loc, z) + matmul(z, cast(law.scale_tril.T, z))
    if isinstance(law, laws.TransformedDistribution):
        return _transformed(law)
    try:
        half = law.icdf(torch.tensor(0.5, device=_device_of(law)))
    except NotImplementedError:
        raise TypeError("it has no inverse distribution function") from None

    def inverted(z: Tensor) -> Tensor:
        chances = _chance(z).clamp(max=1 - torch.finfo(z.dtype).eps)
        return cast(law.icdf(send(chances, half.device)), z)

    return inverted


def _transformed(law: Any) -> Map:
    """A falling transform gets mirrored normals, so that the input still rises with its normal."""
    base, whole = _map(law.base_dist), laws.ComposeTransform(law.transforms)
    try:
        side = torch.as_tensor(whole.sign)
    except NotImplementedError:
        side = torch.ones((), device="cpu")

    def mapped(z: Tensor) -> Tensor:
        found = base(z * cast(side, z))
        return cast(whole(send(found, _device_of(law))), z)

    return mapped


def _device_of(law: Any) -> torch.device:
    parts = vars(getattr(law, "base_dist", law)).values()
    return next((x.device for x in parts if isinstance(x, Tensor)), torch.device("cpu"))


def _through_scipy(law: Any, z: Tensor) -> Tensor:
    from scipy import stats

    name, names = _IN_SCIPY[type(law)]
    numbers = [getattr(law, x) for x in names]
    found = by_quantiles(getattr(stats, name)(*(fetch(x.detach()).numpy() for x in numbers)))(z)
    for number in (x for x in numbers if x.requires_grad and torch.is_grad_enabled()):
        found = found + cast(_NoGradient.apply(number, type(law).__name__), z)
    if isinstance(law, laws.StudentT):
        return cast(law.loc, z) + cast(law.scale, z) * found
    return found / cast(law.rate, z) if isinstance(law, laws.Gamma) else found


class _NoGradient(torch.autograd.Function):
    """Gives 0, and raises if a gradient is asked for, which would otherwise be silently 0."""

    @staticmethod
    def forward(ctx: Any, number: Tensor, name: str) -> Tensor:
        ctx.law = name
        return number.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> None:
        raise RuntimeError(
            f"torch cannot invert {ctx.law}, so no gradient flows to the parameters of its shape; "
            "detach them, or use a law that has an icdf"
        )
