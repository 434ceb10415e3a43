"""What the tests of the pilot's stages start from."""

import torch

from torchstrat.learning.evaluator import Effort, Evaluator
from torchstrat.learning.exploration import explore, search
from torchstrat.learning.state import Chains
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.normals import Stream

F64 = torch.float64


def normals(*shape, seed=0):
    return Stream(seed, ()).normals(*shape, dtype=F64)


def orthonormal(dim, count):
    return torch.linalg.qr(normals(dim, count, seed=1)).Q


def evaluator_of(f, dim, most=2**16):
    like, effort = torch.empty(0, dtype=F64), Effort(2**14, most, 2**14)
    return Evaluator(Integrand(f, 2**16), dim, 0, like, Stream(0, ()), effort)


def after(stages, f, dim, most=2**16):
    """Return the evaluator, and the state once these stages have followed the exploration."""
    evaluator = evaluator_of(f, dim, most)
    state = search(evaluator, explore(evaluator, None))
    for stage in stages:
        state = stage(evaluator, state)
    return evaluator, state


def chains_at(points):
    """Return chains on an event, whose log height is 0."""
    zeros = torch.zeros(len(points), dtype=F64)
    return Chains(points, zeros.long(), zeros, zeros + 0.5)
