"""Random integrands whose expectations are known from closed forms or one quadrature."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor

from studies.cases.integrands import Known

Rng = np.random.Generator


def _dim(rng: Rng, least: int = 1, most: int = 100) -> int:
    return int(math.exp(rng.uniform(math.log(least), math.log(most + 1))))


def _frame(rng: Rng, dim: int, count: int) -> np.ndarray:
    """Orthonormal columns: axes for one in three, and oblique otherwise."""
    if rng.random() < 1 / 3:
        return np.eye(dim)[:, rng.permutation(dim)[:count]]
    return np.linalg.qr(rng.normal(size=(dim, count)))[0]


def peaks(rng: Rng, unlike: bool = False) -> Known:
    """One to four Gaussian peaks of like mass, in up to ten of the dimensions. If their widths are
    `unlike`, a narrow one may be 10^8 times as high as a broad one, and hidden on its slope."""
    dim = _dim(rng)
    active = min(dim, _dim(rng, 1, 10))
    frame, count = _frame(rng, dim, active), rng.integers(1, 5)
    centres = rng.normal(size=(count, active))
    centres *= rng.uniform(1, 4.5, (count, 1)) / np.linalg.norm(centres, axis=1, keepdims=True)
    widths = rng.uniform(0.15, 0.7) * rng.uniform(0.8, 1.25, count)
    widths = 0.15 ** rng.random(count) if unlike else widths
    total = 1 + widths**2
    masses = (widths**2 / total) ** (active / 2) * np.exp(-(centres**2).sum(1) / (2 * total))
    heights = rng.uniform(0.2, 1, count) * masses.min() / masses

    def f(y: Tensor) -> Tensor:
        gaps = (y @ y.new_tensor(frame))[:, None] - y.new_tensor(centres)
        return torch.exp(gaps.square().sum(2) / y.new_tensor(-2 * widths**2)) @ y.new_tensor(
            heights
        )

    return Known(f, dim, float(heights @ masses))


def union(rng: Rng) -> Known:
    """Any of up to six half-spaces, on one side or both of orthogonal directions."""
    dim = _dim(rng)
    count = min(dim, rng.integers(1, 4))
    frame, level = _frame(rng, dim, count), rng.uniform(2.5, 5.5)
    high, low = level + rng.uniform(0, 0.8, (2, count))
    low[rng.random(count) < 0.5] = np.inf

    def f(y: Tensor) -> Tensor:
        x = y @ y.new_tensor(frame)
        return ((x > y.new_tensor(high)) | (x < -y.new_tensor(low))).any(1)

    inside = np.log1p(-stats.norm.sf(high) - stats.norm.sf(low)).sum()
    return Known(f, dim, float(-np.expm1(inside)))


def paraboloid(rng: Rng) -> Known:
    """Beyond a boundary that bends towards the origin or away from it."""
    dim = _dim(rng, 2)
    bent = min(dim - 1, _dim(rng))
    frame = _frame(rng, dim, bent + 1)
    bend = rng.uniform(-0.5, 1) / math.sqrt(bent)
    level = rng.uniform(2.5, 5) - bend * bent * (0.6 if bend > 0 else 1.5)

    def f(y: Tensor) -> Tensor:
        x = y @ y.new_tensor(frame)
        return x[:, 0] > level + bend * x[:, 1:].square().sum(1)

    def density(radius: float) -> float:
        return stats.chi.pdf(radius, bent) * special.ndtr(-level - bend * radius**2)

    return Known(f, dim, _quadrature(density, 0, 25))


def ball(rng: Rng) -> Known:
    """Outside a large sphere about the origin, or inside a small ball away from it."""
    dim = _dim(rng)
    if rng.random() < 0.5:
        chance = 10 ** rng.uniform(-8, -2)
        radius = stats.chi2.isf(chance, dim)
        return Known(lambda y: y.square().sum(1) > radius, dim, chance)
    active = min(dim, _dim(rng, 1, 4))
    frame, distance, radius = _frame(rng, dim, active), rng.uniform(2, 5), rng.uniform(0.5, 1.5)
    centre = distance * np.eye(active)[0]

    def f(y: Tensor) -> Tensor:
        return (y @ y.new_tensor(frame) - y.new_tensor(centre)).norm(dim=1) < radius

    return Known(f, dim, float(stats.ncx2.cdf(radius**2, active, distance**2)))


def heavy(rng: Rng) -> Known:
    """A sum of up to four lognormals of like mean, some in opposite tails; or exp(c x²)."""
    dim = _dim(rng)
    if rng.random() < 0.25:
        axis, bend = _frame(rng, dim, 1)[:, 0], rng.uniform(0.1, 0.35)
        value = (1 - 2 * bend) ** -0.5
        return Known(lambda y: (bend * (y @ y.new_tensor(axis)) ** 2).exp(), dim, value)
    count = rng.integers(1, 5)
    slopes = rng.normal(size=(dim, count))
    slopes *= rng.uniform(1, 5, count) / np.linalg.norm(slopes, axis=0)
    means = rng.uniform(0.2, 1, count)
    logs = np.log(means) - (slopes**2).sum(0) / 2
    return Known(
        lambda y: (y @ y.new_tensor(slopes) + y.new_tensor(logs)).exp().sum(1), dim, means.sum()
    )


def hinges(rng: Rng) -> Known:
    """A constant and up to four ramps, which start anywhere up to five deviations out."""
    dim, count = _dim(rng), rng.integers(1, 5)
    slopes = rng.normal(size=(dim, count))
    slopes /= np.linalg.norm(slopes, axis=0)
    starts, level = rng.uniform(-5, 5, count), rng.choice([0.0, 1.0])
    value = level + (stats.norm.pdf(starts) - starts * stats.norm.sf(starts)).sum()
    return Known(
        lambda y: level + (y @ y.new_tensor(slopes) - y.new_tensor(starts)).relu().sum(1),
        dim,
        value,
    )


FAMILIES: dict[str, Callable[[Rng], Known]] = {
    family.__name__: family for family in (peaks, union, paraboloid, ball, heavy, hinges)
}


def ridges(rng: Rng) -> Known:
    """Up to three peaks, each with axes and widths of its own; some are negative."""
    dim = _dim(rng)
    active, parts, value = min(dim, _dim(rng, 1, 6)), [], 0.0
    frame = _frame(rng, dim, active)
    for _ in range(rng.integers(1, 4)):
        widths = np.exp(rng.uniform(math.log(0.1), math.log(2), active))
        centre = rng.normal(size=active)
        centre *= rng.uniform(0, 4) / np.linalg.norm(centre)
        total, mean = 1 + widths**2, rng.uniform(0.3, 1) * rng.choice([1, 1, 1, -0.3])
        mass = np.prod(widths / np.sqrt(total)) * np.exp(-(centre**2 / total).sum() / 2)
        axes = frame @ np.linalg.qr(rng.normal(size=(active, active)))[0]
        parts.append((axes / widths, centre / widths, mean / mass))
        value += mean

    def f(y: Tensor) -> Tensor:
        gaps = [(y @ y.new_tensor(a) - y.new_tensor(b), height) for a, b, height in parts]
        return torch.stack([height * (x.square().sum(1) / -2).exp() for x, height in gaps]).sum(0)

    return Known(f, dim, value)


def largest(rng: Rng) -> Known:
    """The largest of up to 100 equally correlated normals passes a level."""
    dim, level = _dim(rng, 3), rng.uniform(3, 5.5)
    common = math.sqrt(rng.uniform(0, 0.9) * rng.integers(2))
    own = math.sqrt(1 - common**2)

    def density(z: float) -> float:
        return -stats.norm.pdf(z) * np.expm1(
            (dim - 1) * special.log_ndtr((level - common * z) / own)
        )

    def f(y: Tensor) -> Tensor:
        return common * y[:, 0] + own * y[:, 1:].amax(1) > level

    return Known(f, dim, _quadrature(density, -12, 12))


def fan(rng: Rng) -> Known:
    """Any of up to twelve half-spaces, whose normals are equally correlated."""
    dim = _dim(rng, 3)
    count, common = min(dim - 1, rng.integers(2, 13)), math.sqrt(rng.uniform(0, 0.6))
    frame, own = _frame(rng, dim, count + 1), math.sqrt(1 - common**2)
    normals = common * frame[:, :1] + own * frame[:, 1:]
    levels = rng.uniform(3, 5.5) + rng.uniform(0, 0.5, count)

    def density(z: float) -> float:
        return -stats.norm.pdf(z) * np.expm1(special.log_ndtr((levels - common * z) / own).sum())

    def f(y: Tensor) -> Tensor:
        return (y @ y.new_tensor(normals) > y.new_tensor(levels)).any(1)

    return Known(f, dim, _quadrature(density, -12, 12))


def box(rng: Rng) -> Known:
    """Up to eight conditions at once, each a half-line or an interval."""
    dim = _dim(rng)
    count = min(dim, _dim(rng, 1, 8))
    frame, low = _frame(rng, dim, count), rng.uniform(0, 1, count)
    low *= rng.uniform(2, 4.5) / np.linalg.norm(low)
    high = np.where(rng.random(count) < 0.5, np.inf, low + rng.uniform(0.3, 2, count))

    def f(y: Tensor) -> Tensor:
        x = y @ y.new_tensor(frame)
        return ((x > y.new_tensor(low)) & (x < y.new_tensor(high))).all(1)

    return Known(f, dim, float(np.prod(stats.norm.sf(low) - stats.norm.sf(high))))


def saddle(rng: Rng) -> Known:
    """A product of two shifted normals passes a level, in two opposite corners."""
    dim, level, (a, b) = _dim(rng, 2), rng.uniform(4, 15), rng.uniform(-0.4, 0.4, 2)
    frame = _frame(rng, dim, 2)

    def density(x: float) -> float:
        return stats.norm.pdf(x - a) * special.ndtr(b * np.sign(x) - level / abs(x))

    def f(y: Tensor) -> Tensor:
        return (y @ y.new_tensor(frame) + y.new_tensor([a, b])).prod(1) > level

    return Known(f, dim, _quadrature(density, -15, 15))


def banana(rng: Rng) -> Known:
    """A narrow ridge along a parabola."""
    dim, width = _dim(rng, 2), rng.uniform(0.1, 0.5)
    frame, level, bend = _frame(rng, dim, 2), rng.uniform(1, 5), rng.uniform(-0.7, 0.7)
    spread = math.hypot(1, width)

    def density(x: float) -> float:
        return (
            stats.norm.pdf(x)
            * width
            / spread
            * math.exp(-(((level + bend * x**2) / spread) ** 2) / 2)
        )

    def f(y: Tensor) -> Tensor:
        across, along = (y @ y.new_tensor(frame)).T
        return (((across - level - bend * along**2) / width) ** 2 / -2).exp()

    return Known(f, dim, _quadrature(density, -12, 12))


def powers(rng: Rng) -> Known:
    """A product of up to four powers of normals, or of hyperbolic cosines."""
    dim = _dim(rng)
    count = min(dim, rng.integers(1, 5))
    frame, sizes = _frame(rng, dim, count), rng.uniform(0.3, 1, count) / math.sqrt(count)
    if rng.random() < 0.5:
        p = 14 * sizes
        value = np.prod(2 ** (p / 2) * special.gamma((p + 1) / 2) / math.sqrt(math.pi))
        return Known(
            lambda y: ((y @ y.new_tensor(frame)).abs() ** y.new_tensor(p)).prod(1), dim, value
        )
    slopes = 5 * sizes
    value = math.exp(slopes @ slopes / 2)
    return Known(lambda y: (y @ y.new_tensor(frame * slopes)).cosh().prod(1), dim, value)


def far_part(rng: Rng, terms: int, ramp: bool) -> Known:
    """A sum of exponentials, which a jump or a ramp takes off beyond a far hyperplane."""
    dim, level = _dim(rng, 4, 60), rng.uniform(3.3, 5.5)
    normal = _frame(rng, dim, 1)[:, 0]
    slopes = rng.normal(size=dim)[:, None] + rng.uniform(0, 1) * rng.normal(size=(dim, terms))
    slopes *= rng.uniform(0.05, 0.6) / np.linalg.norm(slopes, axis=0)
    gaps = level - normal @ slopes
    lost = stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps) if ramp else stats.norm.sf(gaps)

    def f(y: Tensor) -> Tensor:
        beyond = (y @ y.new_tensor(normal) - level).relu()
        return (y @ y.new_tensor(slopes)).exp().sum(1) * (1 - (beyond if ramp else beyond.sign()))

    return Known(f, dim, float(np.exp(np.square(slopes).sum(0) / 2) @ (1 - lost)))


def _quadrature(density: Callable[[float], float], low: int, high: int) -> float:
    cuts = range(low + 1, high)
    return integrate.quad(density, low, high, points=cuts, epsabs=0, epsrel=1e-11, limit=200)[0]


SHAPES: dict[str, Callable[[Rng], Known]] = {
    family.__name__: family for family in (ridges, largest, box, saddle, banana, powers, fan)
} | {"peaks of unlike widths": partial(peaks, unlike=True)}
FAR_PARTS: dict[str, Callable[[Rng], Known]] = {
    f"a {'ramp' if ramp else 'jump'} on {base}": partial(far_part, terms=terms, ramp=ramp)
    for ramp in (False, True)
    for base, terms in (("one exponential", 1), ("six exponentials", 6))
}
