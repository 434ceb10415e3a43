"""Other libraries, each at the best settings that we found for it.

A peer maps a contract to `run(size, seed) -> price`, or to None if it cannot price it. Peers that
take an integrand all get the same lean one, on principal components unless stated.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat import finance as fi
from torchstrat.sampling import brownian

Run = Callable[[int, int], float]
F64 = torch.float64
REPLICATES = 8


CONSTRUCTIONS = ("principal components", "Brownian bridge", "step by step")


def motions(steps: int, count: int, construction: str) -> Tensor:
    """Return the rotation of `count` Brownian motions, whose leading directions alternate."""
    if construction == CONSTRUCTIONS[0]:
        axes = brownian.cosines(torch.ones(steps, dtype=F64), steps).T
    elif construction == CONSTRUCTIONS[1]:
        axes = brownian.bridge(steps, steps).T
    else:
        axes = torch.eye(steps, dtype=F64)
    return torch.block_diag(*[axes] * count).view(count, steps, -1).transpose(0, 1).flatten(0, 1)


def principal(
    option: fi.Option, model: fi.Model, device: str, construction: str = CONSTRUCTIONS[0]
) -> tuple[Callable[[Tensor], Tensor], int]:
    """Return the discounted payoff as a function of normals, in one of the `CONSTRUCTIONS`."""
    payoff, times = fi.Payoff(option, model), option.times()
    if not isinstance(model, fi.BlackScholes):
        count = 2 if isinstance(model, fi.Heston) else 1
        rotation = motions(payoff.dim // count, count, construction).to(device)
        stepwise = construction == CONSTRUCTIONS[2]
        return payoff if stepwise else lambda normals: payoff(normals @ rotation), payoff.dim
    basis = torch.eye(payoff.dim + 1, payoff.dim, dtype=F64, device=device)
    logs = fi.Paths(model, times)(basis).log().flatten(1)
    loadings = logs[:-1] - logs[-1]
    if construction == CONSTRUCTIONS[0]:
        _, sizes, axes = torch.linalg.svd(loadings, full_matrices=False)
        loadings = sizes[:, None] * axes
    else:
        over_time = motions(payoff.dim // model.assets, 1, construction).contiguous()
        loadings = torch.kron(over_time, torch.eye(model.assets, dtype=F64)).to(device) @ loadings
    discounts = (-model.rate * times).exp().to(device)
    discount = float((-model.rate * option.maturity).exp())

    def f(normals: Tensor) -> Tensor:
        prices = torch.addmm(logs[-1], normals, loadings).exp_().view(len(normals), len(times), -1)
        if isinstance(option, fi.Autocall):
            return option.cash_flows(prices) @ discounts
        return option(prices) * discount

    return f, payoff.dim


def normals_of(uniforms: Any, device: str) -> Tensor:
    levels = torch.as_tensor(uniforms, dtype=F64, device=device) * 2 - 1
    return levels.clamp_(-1 + 1e-12, 1 - 1e-12).erfinv_().mul_(math.sqrt(2))


def batch_rows(dim: int, size: int, device: str) -> int:
    numbers = 2**18 if device == "cpu" else 2**25
    return min(size, max(2048, 1 << (numbers // dim).bit_length() - 1))


def plain_torch(option: fi.Option, model: fi.Model, device: str) -> Run:
    f = fi.Payoff(option, model).to(device)

    def run(size: int, seed: int) -> float:
        generator, rows = torch.Generator(device).manual_seed(seed), batch_rows(f.dim, size, device)
        # Its error is far above float32's, whose normals are much cheaper.
        batches = (
            torch.randn(rows, f.dim, generator=generator, device=device)
            for _ in range(size // rows)
        )
        return float(sum(f(normals).sum(dtype=F64) for normals in batches)) / size

    return run


def sobol_means(
    f: Callable[[Tensor], Tensor],
    dim: int,
    size: int,
    seed: int,
    device: str = "cpu",
    replicates: int = REPLICATES,
) -> Tensor:
    """Return the means of `f` on independent sets of SciPy's points, `size` of them in all."""
    from scipy.stats import qmc

    rng, length, means = np.random.default_rng(seed), size // replicates, []
    rows = batch_rows(dim, length, device)
    for _ in range(replicates):
        engine = qmc.Sobol(dim, rng=rng)
        means.append(
            sum(f(normals_of(engine.random(rows), device)).sum(0) for _ in range(length // rows))
        )
    return torch.stack(means) / length


def best_construction(option: fi.Option, model: fi.Model, device: str = "cpu") -> str:
    """Return the one with the least error at equal time. This search is not on the peer's clock."""

    def cost(construction: str) -> float:
        f, dim = principal(option, model, device, construction)
        start = time.perf_counter()
        variance = float(sobol_means(f, dim, 2**17, 10**9, device, 32).var())
        return variance * (time.perf_counter() - start)

    return min(CONSTRUCTIONS, key=cost)


def scipy_sobol(option: fi.Option, model: fi.Model, device: str) -> Run:
    """On a path-dependent trade it gets its best construction; on the others that is the first."""
    smooth = isinstance(getattr(option, "option", option), fi.Asian | fi.Basket)
    known = smooth and isinstance(model, fi.BlackScholes)
    f, dim = principal(
        option,
        model,
        device,
        CONSTRUCTIONS[0] if known else best_construction(option, model, device),
    )
    return lambda size, seed: float(sobol_means(f, dim, size, seed, device).mean())


def qmcpy_net(option: fi.Option, model: fi.Model, device: str) -> Run | None:
    import qmcpy

    if isinstance(option, fi.Asian) and isinstance(model, fi.BlackScholes):
        core, own = option, {"option": "ASIAN", "asian_mean_quadrature_rule": "RIGHT"}
    elif isinstance(option, fi.Barrier) and isinstance(option.option, fi.European):
        core, own = (
            option.option,
            {"option": "BARRIER", "barrier_in_out": "OUT", "barrier_price": float(option.level)},
        )
    else:
        return None
    dim = len(option.times())

    def run(size: int, seed: int) -> float:
        # One net, as its default stopping rule uses. Gray order lets it come in batches.
        net = qmcpy.DigitalNetB2(dim, seed=seed, order="GRAY")
        integrand = qmcpy.FinancialOption(
            net,
            volatility=float(model.vol),
            start_price=float(model.spot),
            strike_price=float(core.strike),
            interest_rate=float(model.rate),
            t_final=float(option.maturity),
            **own,
        )
        rows = batch_rows(dim, size, "cpu")
        return (
            sum(integrand.f(net(n_min=at, n_max=at + rows)).sum() for at in range(0, size, rows))
            / size
        )

    return run


def vegas_map(option: fi.Option, model: fi.Model, device: str) -> Run:
    import vegas

    f, dim = principal(option, model, device)
    integrand = vegas.lbatchintegrand(lambda x: f(normals_of(np.asarray(x), device)).cpu().numpy())

    def run(size: int, seed: int) -> float:
        rng = np.random.default_rng(seed)
        # Its default map overfits badly in many dimensions.
        damped = {"alpha": min(0.5, 8 / dim), "maxinc_axis": 100}
        integrator = vegas.Integrator(dim * [[0, 1]], **damped, ran_array_generator=rng.random)
        integrator(integrand, nitn=5, neval=max(size // 20, 100))
        return float(integrator(integrand, nitn=1, neval=3 * size // 4, adapt=False).mean)

    return run


def torchquad_sobol(option: fi.Option, model: fi.Model, device: str) -> Run:
    import torchquad

    f, dim = principal(option, model, device)
    cube = torch.tensor(dim * [[0, 1]], dtype=F64, device=device)

    def integrand(uniforms: Tensor) -> Tensor:
        return torch.cat(
            [
                f(normals_of(u, device))
                for u in uniforms.split(batch_rows(dim, len(uniforms), device))
            ]
        )

    def run(size: int, seed: int) -> float:
        with torch.random.fork_rng(), torch.device(device):  # it may reseed the global generator
            rng = torchquad.Sobol(backend="torch", seed=seed)
            return float(torchquad.MonteCarlo().integrate(integrand, dim, size, cube, rng=rng))

    return run
