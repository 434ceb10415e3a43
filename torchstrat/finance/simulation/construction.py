"""The directions in which a model's paths vary most, which its time grid gives with no pilot.

They are the principal components of each Brownian motion (Acworth, Broadie and Glasserman, 1998):
first of its values on the option's dates, and then of the bridges between those. Where it is known
how the motions move the prices, they are first mixed into the prices' own principal components.
"""

import torch
from torch import Tensor

from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch
from torchstrat.sampling.brownian import cosines
from torchstrat.sampling.sobol import MAX_DIM
from torchstrat.sampling.transform import LEADING


@torch.no_grad()
def construction(simulation: Simulation, terms: Terms, like: Tensor) -> Tensor | None:
    """Return the directions `(dim, m)`, if the model says what its normals are. It
    is tried on a state like `like`."""
    log_returns = simulation.log_returns(terms)
    normals = simulation.normal_times(terms) if simulation.stepped or log_returns else None
    active = simulation.dim - simulation.passive
    if normals is None or active > MAX_DIM:
        return None
    factors, ends = torch.tensor(normals[:active], dtype=torch.float64, device="cpu").T
    dates, columns = ends.new_tensor(simulation.times), []
    for factor in factors[factors >= 0].unique():
        components = _components(ends[factors == factor], dates)
        columns.append(components.new_zeros(active, components.shape[1]))
        columns[-1][factors == factor] = components
    sizes, loadings = ends.new_ones(len(columns)), None
    if len(columns) > 1 and terms.process is not None:
        loadings = terms.process.path_scheme().price_loadings(simulation.grid(terms), like)
    elif len(columns) > 1 and log_returns is not None:
        loadings = log_returns.factors().mean(0)
    if loadings is not None and (loadings := fetch(loadings).nan_to_num(0.0, 0.0, 0.0)).any():
        _, values, axes = torch.linalg.svd(loadings)
        sizes = torch.cat([values, values[-1:].expand(len(axes) - len(values))])
        columns = list(torch.tensordot(axes[:LEADING], torch.stack(columns), 1))
    ranks = (torch.arange(x.shape[1], device="cpu") + 0.5 for x in columns)
    weights = torch.cat([size / x for size, x in zip(sizes, ranks, strict=False)])
    return torch.cat(columns, 1)[:, weights.argsort(descending=True, stable=True)[:LEADING]]


def _components(ends: Tensor, dates: Tensor) -> Tensor:
    """Return them `(steps, count)` for one motion, whose steps have these `ends`."""
    lengths = ends.diff(prepend=ends.new_zeros(1))
    periods = torch.searchsorted(dates, ends - lengths / 2).clamp(max=len(dates) - 1)
    spans = dates.diff(prepend=dates.new_zeros(1))
    on_dates = cosines(spans, LEADING)[periods] * (lengths / spans[periods]).sqrt()[:, None]
    if len(dates) >= min(LEADING, len(ends)):
        return on_dates
    # The motion's own components, less what the dates already hold of them, largest first.
    whole = cosines(lengths, LEADING) / (torch.arange(min(LEADING, len(ends)), device="cpu") + 0.5)
    rest = torch.linalg.svd(whole - on_dates @ (on_dates.T @ whole), full_matrices=False).U
    return torch.cat([on_dates, rest[:, : whole.shape[1] - len(dates)]], 1)
