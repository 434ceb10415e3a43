"""Maps from standard normals to SciPy's laws. They run on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.runtime.devices import cast, fetch

Map = Callable[[Tensor], Tensor]  # normals `(draws, inputs)`, to values of that shape
LEAST_CHANCE = 1e-300


def by_quantiles(law: Any) -> Map:
    """Return the map to a law with an inverse in each tail. Its values have the first derivative in
    the normals, which the pilot uses."""
    frozen = hasattr(law, "ppf")
    lower, upper = (law.ppf, law.isf) if frozen else (law.icdf, law.iccdf)
    kind = getattr(law, "dist", law)
    discrete = hasattr(kind, "pmf") and not (
        hasattr(kind, "pdf") and np.isfinite(law.pdf(lower(0.3))).all()
    )

    def mapped(normals: Tensor) -> Tensor:
        from scipy import special, stats

        z = fetch(normals.detach()).numpy()
        chances, below = special.ndtr(-abs(z)).clip(min=LEAST_CHANCE), z < 0
        with np.errstate(all="ignore"):
            if np.ndim(lower(0.5)):  # each column has its own numbers
                values = np.where(below, lower(chances), upper(chances))
            else:
                values = np.empty_like(z)
                values[below], values[~below] = lower(chances[below]), upper(chances[~below])
            found = cast(torch.from_numpy(values), normals)
            if not normals.requires_grad or discrete:
                return found
            slopes = np.nan_to_num(np.exp(stats.norm.logpdf(z) - law.logpdf(values)), posinf=0)
        return found + cast(torch.from_numpy(slopes), normals) * (normals - normals.detach())

    return mapped


def of_scipy(law: Any) -> tuple[int, Map]:
    """Return the number of inputs of `law`, and the map to it, or raise a `TypeError`."""
    if type(law).__name__ == "multivariate_normal_frozen":
        values, vectors = np.linalg.eigh(law.cov)
        mean, root = (
            torch.tensor(law.mean),
            torch.tensor((vectors * values.clip(min=0) ** 0.5).T[::-1].copy()),
        )
        return len(mean), lambda normals: cast(mean, normals) + normals @ cast(root, normals)
    if not (hasattr(law, "isf") or hasattr(law, "iccdf")):
        raise TypeError("it has no inverse distribution function")
    try:
        median = np.asarray(law.ppf(0.5) if hasattr(law, "ppf") else law.icdf(0.5))
    except TypeError:
        raise TypeError("it lacks its parameters; freeze it, as in gamma(2.0)") from None
    if not np.isfinite(median).all() or median.ndim > 1:
        raise TypeError("its parameters are not valid, or have more than one axis")
    return median.size, by_quantiles(law)
