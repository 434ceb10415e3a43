"""The directions in which a process's paths vary most, which its time grid gives with no pilot.

They are the principal components of each Brownian motion (Acworth, Broadie and Glasserman, 1998):
first of its values on the option's dates, and then of the bridges between those.
"""

import torch
from torch import Tensor

from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.coupling import Coupling, normal_times
from torchstrat.sampling.brownian import cosines
from torchstrat.sampling.sobol import MAX_DIM
from torchstrat.sampling.transform import LEADING, ChangeOfVariables


def construction(contract: Contract) -> ChangeOfVariables | None:
    """Return the rotation for a contract whose model says what its normals are."""
    simulation, normals = contract.simulation, normal_times(contract)
    active = simulation.dim - simulation.passive
    if normals is None or not simulation.layout.steps or active > MAX_DIM:
        return None
    factors, ends = torch.tensor(normals[:active], dtype=torch.float64, device="cpu").T
    dates, columns, ranks = ends.new_tensor(simulation.times), [], []
    for factor in factors[factors >= 0].unique():
        own = _components(ends[factors == factor], dates)
        columns.append(own.new_zeros(active, own.shape[1]))
        columns[-1][factors == factor] = own
        ranks.append(torch.arange(own.shape[1], device="cpu"))
    order = torch.cat(ranks).argsort(stable=True)[:LEADING]
    return ChangeOfVariables(directions=torch.cat(columns, 1)[:, order])


def lifted(change: ChangeOfVariables, contracts: list[Contract]) -> ChangeOfVariables | None:
    """Carry a `change` from the first of these levels to the last, if it is only a rotation, a
    drift and a stretch. The last level's own components follow its directions."""
    own, coarse = construction(contracts[-1]), contracts[0].simulation
    if own is None or own.directions is None or change.mixture is not None or coarse.passive:
        return None
    axes, drift = change.directions, change.drift
    axes = torch.eye(coarse.dim, dtype=torch.float64, device="cpu") if axes is None else axes
    coupling = Coupling(contracts, axes)
    if not coupling.is_linear:
        return None
    rows = axes.T[:LEADING] if drift is None else torch.cat([axes.T[:LEADING], drift[None]])
    rows = next(coupling(torch.nn.functional.pad(rows, (0, coupling.dim - coarse.dim))))
    axes, drift = (rows.T, None) if drift is None else (rows[:-1].T, rows[-1])
    rest = own.directions / torch.arange(1, own.directions.shape[1] + 1, device="cpu")
    rest = torch.linalg.svd(rest - axes @ (axes.T @ rest), full_matrices=False).U
    axes = torch.linalg.qr(torch.cat([axes, rest], 1)[:, : own.directions.shape[1]]).Q
    return change._replace(directions=axes, drift=drift)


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
