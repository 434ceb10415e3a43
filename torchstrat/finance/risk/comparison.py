"""Choosing between likelihood ratios and finite differences, by the variance that each will have.

A ratio's variance grows without bound as the dates draw closer. That of a difference does not.
"""

from torch import Tensor

from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.differences import Derivatives
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import SPOT, Entry
from torchstrat.finance.simulation.construction import construction
from torchstrat.runtime.devices import cast, fetch
from torchstrat.sampling.design import Block, Design
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import ChangeOfVariables

_MOST_ENTRIES = 32  # of a risk factor; each costs four prices
_COST = 2  # of a difference over a ratio, in time and in bias
_DRAWS, _BLOCKS = 2048, 16


def cheapest(
    method: DerivativeMethod, entries: list[Entry], budget: int, twice: bool
) -> Derivatives:
    """Return the derivatives of `method`, with differences wherever they vary less than its ratios.
    The arguments are those of `Derivatives`."""
    if method.width:  # a smoothed payoff's second derivative is far noisier than a wide difference
        twice_in = {x[0][0] for x in entries if x[1:] and x[0][0] == x[1][0]}
        method = method.with_differences(twice_in & {*method.factors.moving(SPOT)})
    given, factors = Derivatives(method, entries, budget, twice), method.factors
    keys = {x for x in factors if x not in method.differenced and factors[x].size <= _MOST_ENTRIES}
    in_doubt = method.by_likelihood and method.jumps_in_many_dimensions
    if not (in_doubt and keys and twice and budget >= 2 * _DRAWS):
        return given
    differenced = Derivatives(method.with_differences(keys), entries, budget, twice)
    normals = _sobol_normals(method.plan)
    ratios = (_COST * _variances(differenced, normals) / _variances(given, normals)).log()
    losses = ratios[1 : 1 + len(entries)].nan_to_num(0.0, 0.0, 0.0).mean(1).tolist()
    pairs = [*zip(entries, losses, strict=True)]
    better = {key for key in keys if sum(y for x, y in pairs if x[0][0] == x[-1][0] == key) < 0}
    if better == keys or not better:
        return differenced if better else given
    return Derivatives(method.with_differences(better), entries, budget, twice)


def _variances(derivatives: Derivatives, normals: Tensor) -> Tensor:
    """Return those `(1 + entries, prices)` of the means of some blocks of the `normals`."""

    def means(values: Tensor) -> Tensor:
        return values.reshape(_BLOCKS, len(values) // _BLOCKS, -1).mean(1).flatten()

    rows = fetch(derivatives(normals, means))
    return rows[: len(rows) - len(derivatives.checks)].unflatten(1, (_BLOCKS, -1)).var(1)


def _sobol_normals(plan: Plan) -> Tensor:
    """Return blocks like a run's points. They gain far more on a difference than on a ratio."""
    simulation, like = plan.simulation, plan.like
    directions = construction(simulation, plan.terms, like)
    if directions is None or simulation.passive:
        return cast(plan.probe(_DRAWS), like)
    size = _DRAWS // _BLOCKS
    sobol = Sobol(Stream(0, ()), _BLOCKS, simulation.dim, size, like.device, like.dtype)
    design = Design(sobol, ChangeOfVariables(directions), 0, 0)
    return design.block(Block(range(_BLOCKS), 0, size))[0]
