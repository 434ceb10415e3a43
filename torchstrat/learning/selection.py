"""Selection by trial: each candidate is scored by its log variance on short Sobol sequences.

The candidates share their points, as common random numbers, so as to differ less by luck. With no
budget for a trial, their prior scores decide alone.
"""

import math

import torch
from torch import Tensor

from torchstrat.learning.candidates import FEW, candidates
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.state import PilotState
from torchstrat.runtime.devices import CPU, cast, fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.design import Block, Design
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import ChangeOfVariables

_SHARE = 1 / 2  # of the usual effort; a longer trial chooses no better
_REPLICATES, _LEAST_SIZE = 4, 32  # few and long, as their parts supply the sample size
_PARTS = (2, 4, 8)  # that a replicate is cut into
_WORTH_A_TRIAL = 1024  # points a replicate, below which a smooth price is quicker done than tried
_SCARCE = 1 / 16  # the effective share of the draws below which an output is hard
_FAR = 5.3  # a normal coordinate that a long run does reach


def select(f: Evaluator, state: PilotState) -> PilotState:
    """Keep the candidate with the lowest score, and note any output that the trial finds hard."""
    count, horizon = len(candidates(f, state, 0.0)), f.effort.horizon
    budget = (min(_SHARE * f.effort.usual, f.left()) - 2 * FEW * count) / (_REPLICATES * count)
    size = power_of_two(min(budget, MOST_NUMBERS / 4 / max(f.dim, 2 * len(state.median))))
    changes, scores = zip(*candidates(f, state, math.log(max(horizon / size, 1))), strict=True)
    totals = torch.tensor(scores, dtype=torch.float64, device=CPU)
    if size < _LEAST_SIZE or (horizon < _WORTH_A_TRIAL and f.hints.low_dimension):
        return state._replace(change=changes[int(totals.argmin())])
    try:
        terms = _trial(f, changes, size)
    except Exception:  # f refuses far points; a real fault recurs in the run
        totals[[x.stretch is not None for x in changes]] = math.inf
        return state._replace(change=changes[int(totals.argmin())])
    # Inflation serves the tails that the pilot knows of, so what is still scarce under it is news.
    gaps = terms[[x.stretch is not None and x.drift is None for x in changes]].flatten(1, 2)
    gaps = (gaps - gaps.mean(1, keepdim=True)).abs()
    scarce = (gaps.mean(1).square() < _SCARCE * gaps.square().mean(1)).any(0)
    hard = scarce & state.heights.any(0) & (not f.hints.low_dimension)
    totals += log_variances(terms * state.heights.any(0))  # an output of mere rounding has no say
    return state._replace(change=changes[int(totals.argmin())], hard=hard)


def log_variances(terms: Tensor) -> Tensor:
    """Map `terms` `(candidates, replicates, size, outputs)` to scores `(candidates,)`, averaged
    over the outputs that vary. One that has seen nothing of f, or a NaN, scores infinity.

    Errors of Sobol points are heavy-tailed, so a few replicates give a poor variance. Mean absolute
    errors, over their halves, quarters and eighths, are steadier.
    """
    terms = terms - terms[:, :1, :1]
    terms = terms - terms.mean((1, 2), keepdim=True)
    errors = torch.stack([terms.unflatten(2, (x, -1)).mean(3).abs().mean((1, 2)) for x in _PARTS])
    logs, varies = 2 * errors.clamp(min=1e-150).log().mean(0), terms.flatten(1, 2).any(1)
    return ((logs * varies).sum(1) / varies.sum(1)).nan_to_num(math.inf)


def _trial(f: Evaluator, changes: tuple[ChangeOfVariables, ...], size: int) -> Tensor:
    """Return the terms from one call of f. They are NaN if f is not finite as far as a run goes."""
    sobol = Sobol(f.stream, _REPLICATES, f.dim, size, f.like.device, f.like.dtype)
    designs = [Design(sobol, x, f.passive, f.stream.seed()) for x in changes]
    block = Block(range(_REPLICATES), 0, size)
    points, weights = zip(*(design.block(block) for design in designs), strict=True)
    axes = _FAR * torch.eye(FEW, f.dim, device=CPU)
    far = [x.transform.points(cast(torch.cat([axes, -axes]), f.like)) for x in designs]
    parts = [*points, *(torch.nn.functional.pad(x, (0, f.passive)) for x in far)]
    values = f.integrand.explore(torch.cat(parts)).split([len(x) for x in parts])
    terms = [
        design.transform.terms(values[i], weights[i]) + 0 * values[len(changes) + i].sum(0)
        for i, design in enumerate(designs)
    ]
    return fetch(torch.stack(terms)).unflatten(1, (_REPLICATES, size))
