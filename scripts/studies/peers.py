"""Other libraries, each at the best settings that we found for it.

A peer maps a contract to `run(size, seed) -> price`, or to None if it cannot price it. Peers that
take an integrand all get the same lean one, on principal components.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat import finance as fi

Run = Callable[[int, int], float]
F64 = torch.float64
REPLICATES = 8


def principal(
    option: fi.Option, model: fi.Model, device: str
) -> tuple[Callable[[Tensor], Tensor], int]:
    """Return the discounted payoff as a function of normals on principal components."""
    payoff, times = fi.Payoff(option, model).to(device), option.times()
    if isinstance(model, fi.Heston):  # the components of both Brownian motions, alternating
        steps = payoff.dim // 2
        axes = torch.linalg.svd(torch.ones(steps, steps, dtype=F64).tril()).Vh
        rotation = (
            torch.block_diag(axes, axes).view(2, steps, -1).transpose(0, 1).flatten(0, 1).to(device)
        )
        return lambda normals: payoff(normals @ rotation), payoff.dim
    basis = torch.eye(payoff.dim + 1, payoff.dim, dtype=F64, device=device)
    logs = model(basis, times).log().flatten(1)
    _, sizes, axes = torch.linalg.svd(logs[:-1] - logs[-1])
    loadings, discount = sizes[:, None] * axes, float((-model.rate * option.maturity).exp())

    def f(normals: Tensor) -> Tensor:
        prices = torch.addmm(logs[-1], normals, loadings).exp_()
        return option(prices.view(len(normals), len(times), -1)) * discount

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


def scipy_sobol(option: fi.Option, model: fi.Model, device: str) -> Run:
    from scipy.stats import qmc

    f, dim = principal(option, model, device)

    def run(size: int, seed: int) -> float:
        rng, total, rows = (
            np.random.default_rng(seed),
            0.0,
            batch_rows(dim, size // REPLICATES, device),
        )
        for _ in range(REPLICATES):
            engine = qmc.Sobol(dim, rng=rng)
            for _ in range(size // REPLICATES // rows):
                total += f(normals_of(engine.random(rows), device)).sum()
        return float(total) / size

    return run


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
