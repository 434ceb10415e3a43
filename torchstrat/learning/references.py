"""The drift and the fixed directions that the paper compares itself with."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.learning.exploration import widen_draws
from torchstrat.runtime import checks
from torchstrat.runtime.hints import Function
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size
from torchstrat.runtime.precision import plain_mode, resolve_device
from torchstrat.sampling.normals import Stream, drift_weights

Device = torch.device | str | int | None


class _Host:
    """Evaluates f where it lives, for float64 algebra on the CPU over its active coordinates."""

    def __init__(
        self, f: Function, dim: Any, passive: int | None, device: Device, dtype: Any
    ) -> None:
        dim = checks.count("dim", getattr(f, "dim", None) if dim is None else dim)
        passive = getattr(f, "passive", 0) if passive is None else passive
        self.passive = checks.count("passive", passive, least=0, most=dim - 1)
        self.dim, self.active = dim, dim - self.passive
        self.device, self.dtype = resolve_device(device), checks.float_dtype(dtype)
        self.f = Integrand(f, default_batch_size(dim, self.device))
        self.axes = torch.eye(self.active, dtype=torch.float64, device="cpu")

    def placed(self, points: Tensor) -> Tensor:
        """Move `points` to the device, with zeros for any missing passive coordinates."""
        full = torch.nn.functional.pad(points, (0, self.dim - points.shape[-1]))
        return full.to(self.dtype).to(self.device)

    def values(self, points: Tensor) -> Tensor:
        """Return f `(draws,)`. Several outputs are added up."""
        with torch.no_grad(), plain_mode(self.device):
            return self.f.explore(self.placed(points)).sum(1).cpu().double()

    def objective(self, points: Tensor) -> Tensor:
        """Return ln f - |v|²/2, or -inf where f is not positive and finite."""
        value = self.values(points).log() - points.square().sum(1) / 2
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def log_gradients(self, points: Tensor) -> Tensor:
        """Return the gradient of ln f, by autograd or else by central differences."""
        with plain_mode(self.device):
            placed = self.placed(points)
            result = self.f.gradients(placed, torch.ones_like(placed[:, :1]))
        if result is not None:
            return (result[1] / result[0].sum(1, keepdim=True)).cpu().double()[:, : self.active]
        step = torch.finfo(self.dtype).eps ** (1 / 3)
        up, down = (
            self.values((points[:, None] + h * self.axes).flatten(0, 1)) for h in (step, -step)
        )
        return (up / down).log().view_as(points) / (2 * step)


def optimal_drift(
    f: Function,
    dim: int | None = None,
    *,
    passive: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Return the `(dim,)` maximiser of ln f(v) - |v|²/2, the paper's drift.

    `f` need not be positive at 0, nor differentiable. `dim` and `passive` default to its
    attributes; `device` and `dtype` are those of the points it is given.
    """
    host, stream = _Host(f, dim, passive, device, dtype), Stream(0, ())
    draws = max(256, min(4096, 2**20 // host.active))
    far = widen_draws(stream.normals(16 * (draws // 4), host.active, dtype=torch.float64))
    hits = far[host.objective(far).isfinite()]
    starts = torch.cat([host.axes[:1] * 0, hits, hits.mean(0, keepdim=True).nan_to_num()])
    scores = host.objective(starts)
    if not scores.isfinite().any():
        raise ValueError("optimal_drift found no point where f is positive; use no drift, or -f")
    drift, settled = _ascend(host, starts[scores.argmax()])
    return host.placed(drift if settled else _slide(host, stream, drift, draws))


def regression_direction(
    f: Function,
    dim: int | None = None,
    *,
    drift: Any = None,
    draws: int = 200_000,
    passive: int | None = None,
    seed: int = 0,
    device: Device = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Return the unit `(dim,)` slope of the least-squares fit of f(Y) on Y, the paper's μ_reg.

    With a `drift`, the fit is of the shifted and weighted f. Other arguments are as for
    `optimal_drift`.
    """
    host, stream = _Host(f, dim, passive, device, dtype), Stream(checks.count("seed", seed, 0), ())
    draws = checks.count("draws", draws, least=2 * host.active + 2)
    shift = torch.zeros(host.dim) if drift is None else drift
    shift = checks.vector("drift", shift, host.dim, host.passive)
    gram = host.axes.new_zeros(host.active + 1, host.active + 1)
    moments, origin, rows = torch.zeros_like(gram[0]), None, host.f.batches.rows
    for start in range(0, draws, rows):
        points = stream.normals(min(rows, draws - start), host.dim, dtype=torch.float64)
        values = host.values(points + shift) * drift_weights(points @ shift, shift)
        origin = values[0] if origin is None else origin
        design = torch.nn.functional.pad(points[:, : host.active], (0, 1), value=1.0)
        gram, moments = gram + design.T @ design, moments + (values - origin) @ design
    slope = torch.linalg.solve(gram, moments)[:-1]
    if not 0 < slope.norm() < torch.inf:
        raise ValueError("f was constant or not finite on these draws; use more draws, or a drift")
    return host.placed(slope / slope.norm())


def hessian_direction(
    f: Function,
    drift: Any,
    *,
    passive: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Return the unit `(dim,)` direction of Glasserman, Heidelberger and Shahabuddin, μ_g.

    It is the eigenvector of the Hessian of ln f at `drift` `(dim,)` with the largest
    (λ / (1 - λ))². `device` and `dtype` default to those of `drift`.
    """
    if isinstance(drift, Tensor) and drift.is_floating_point():
        device, dtype = drift.device if device is None else device, dtype or drift.dtype
    host = _Host(f, checks.array("drift", drift).numel(), passive, device, dtype)
    centre = checks.vector("drift", drift, host.dim, host.passive)[: host.active]
    step = torch.finfo(host.dtype).eps ** 0.25
    up, down = (host.log_gradients(centre + h * host.axes) for h in (step, -step))
    hessian = (up - down) / (2 * step)
    if not hessian.isfinite().all():
        raise ValueError("f must be positive and smooth around drift; take it from optimal_drift")
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    direction = vectors[:, (values / (1 - values)).square().argmax()]
    return host.placed(direction if direction @ centre >= 0 else -direction)


def _ascend(host: _Host, point: Tensor) -> tuple[Tensor, bool]:
    """Climb with a batched line search. Say whether the climb ended where the slope is zero."""
    lengths = torch.logspace(1, -20, 64, base=2, dtype=point.dtype, device="cpu")[:, None]
    best, slope = host.objective(point[None])[0], point
    for _ in range(200):
        slope = host.log_gradients(point[None])[0].nan_to_num(0.0, 0.0, 0.0) - point
        trials = point + lengths * slope
        score, index = host.objective(trials).max(0)
        if not score > best:
            break
        best, point = score, trials[index]
    return point, bool(slope.norm() <= 0.02 * (1 + point.norm()))


def _slide(host: _Host, stream: Stream, point: Tensor, draws: int) -> Tensor:
    """Follow a cliff of f: estimate its normal, and search the plane of that and the slope."""
    lengths = torch.logspace(0, -14, 29, base=2, dtype=point.dtype, device="cpu")[:, None]
    offsets = torch.cat([lengths, -lengths, 0 * lengths[:1]])
    best = host.objective(point[None])[0]
    for _ in range(30):
        noise = stream.normals(draws, host.active, dtype=point.dtype)
        scores = host.objective(point + 0.02 * noise)
        on_top = (scores > scores.median()).double()
        normal = torch.nn.functional.normalize((on_top - on_top.mean()) @ noise, dim=0)
        slope = (
            host.log_gradients((point + 0.05 * normal)[None])[0].nan_to_num(0.0, 0.0, 0.0) - point
        )
        along = lengths * (slope - (slope @ normal) * normal)
        trials = (point + along[:, None] + offsets * normal).flatten(0, 1)
        score, index = host.objective(trials).max(0)
        if score > best:
            best, point = score, trials[index]
    return point
