"""Calls, puts and digitals from the moments of a log-price, by Fourier inversion.

Each option's contour crosses the real axis near the saddle point of its integrand (Lord and Kahl,
2007), so a small price keeps its digits. It then bends to the side on which the integrand dies out
sooner. On such a hyperbola the trapezoid rule converges exponentially (Boyarchenko and
Levendorskii, Sinh-acceleration, 2019).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import CPU, cast, fetch, send
from torchstrat.runtime.precision import wide_dtype

# Powers z `(rows, points)` and each row's underlying Y `(rows,)`, to ln E Y^z.
Cumulant = Callable[[Tensor, Tensor], Tensor]

_RUNGS = 48  # crossings on each side of [0, 1], at distances that grow by a factor of √2
_WORTH_A_CONTOUR = 7.0  # the log of the gain for which an option leaves the crossing at 1/2
_ANGLES = (0.0, math.pi / 8, -math.pi / 8)  # a normal law's moments grow past π/4
_PROBES, _FURTHEST = 48, 24.0  # points at which a contour is read, and the last one's parameter
_NEGLIGIBLE = -34.0  # the log of a term over the integrand at the crossing
_STEP, _MOST_HALVINGS = 1 / 24, 5
_OTHER_STEP, _CAUTION = 0.79, 4  # under jumps, a share of the step; and a factor on what it changes
_PRECISION = 1e-11  # of the integrand's size, to which the rule and its half must agree
_WORTH_A_DEVICE = 256  # options; the sums of fewer take less time than the launches
_NUMBERS = 2**20  # options times nodes, at once


class Claims(NamedTuple):
    """Options on the `underlyings` Y, by index, at strikes exp(`edges`). A `side` is 1 for a call
    and -1 for a put. Each field is `(options,)`."""

    underlyings: Tensor
    edges: Tensor
    sides: Tensor
    digital: Tensor


class _Rule(NamedTuple):
    """The part of a quadrature that the model's numbers do not change."""

    underlyings: Tensor  # (contours,)
    powers: Tensor  # (contours, nodes + 1); the last is 1, which gives the forward
    tables: Tensor  # (contours, 6, nodes): the powers and both integrands' factors, as real numbers
    weights: Tensor  # (nodes, 2), of the rule and of its half


class Inversion:
    """Chooses contours for these numbers. They then serve any numbers nearby, and so derivatives.

    Args:
        count: The number of underlyings.
        like: Many options are summed on its device, if that has float64.
        jumps: They make the integrand revive far out, where a rule and its half can miss it alike.

    Attributes:
        magnitude: The size `(options,)` of the terms that cancel.
        rows: What a call gives for these numbers.
    """

    @torch.no_grad()
    def __init__(
        self, cumulant: Cumulant, count: int, claims: Claims, like: Tensor, jumps: bool
    ) -> None:
        self._jumps = jumps
        many = len(claims.edges) >= _WORTH_A_DEVICE and wide_dtype(like.device) == torch.float64
        self._claims, self._device = claims, like.device if many else CPU
        self._crossing, self._widths, self._log_sizes = self._crossings(cumulant, count)
        # Along a bent contour, narrow jumps can make the integrand explode between the probes.
        # Along a straight one it converges more slowly, but never exceeds Chernoff's bound.
        bent = self._integrate(cumulant, _ANGLES)
        if bent > _PRECISION and self._integrate(cumulant, _ANGLES[:1]) > bent:
            self._integrate(cumulant, _ANGLES)

    def __call__(self, cumulant: Cumulant, edges: Tensor) -> Tensor:
        """Return the undiscounted values `(2, options)`, the second by a rule that is coarser."""
        (*_, sides, digital), crossing = self._claims, self._crossing
        logs = cumulant(self._rule.powers, self._rule.underlyings)
        integrals = self._integrals(logs[:, :-1], edges)
        forwards = logs[:, -1].real.exp()[self._places]
        # The residues of the poles at 0 and 1 that lie between the contour and the option's own.
        past_zero, past_one = ((crossing < x).double() - (sides < 0).double() for x in (0, 1))
        plain = integrals[1] * edges.exp() + forwards * past_one - edges.exp() * past_zero
        fine, coarse = torch.where(digital, sides * (integrals[0] + past_zero), plain)
        # What lies below 0 is an error, so the coarser rule keeps it for the error bar.
        return torch.stack([fine - fine.detach().clamp(max=0), coarse])

    def _integrate(self, cumulant: Cumulant, choices: tuple[float, ...]) -> float:
        """Choose contours among these angles, and halve the step until the rule agrees with its
        half. Return their largest difference, as a share of the size of the terms."""
        angles, reach = self._angles(cumulant, choices)
        underlyings, edges, *_ = self._claims
        contours, self._places = _distinct(underlyings, self._crossing, self._widths, angles)
        units = torch.where(self._claims.digital, 1.0, edges.exp())
        for halvings in range(_MOST_HALVINGS + 1):
            step = _STEP / 2**halvings
            if self._jumps:
                self._rule = _trapezoid(contours, _OTHER_STEP * step, reach + 1, self._device)
                other = self(cumulant, edges)[0]
            self._rule = _trapezoid(contours, step, reach, self._device)
            fine, coarse = self.rows = self(cumulant, edges)
            # A value that has exploded must not excuse its own error.
            self.magnitude = 16 * (self._log_sizes.exp() * units + fine.minimum(1 + units))
            gaps = (fine - other).abs() * _CAUTION if self._jumps else 0 * fine
            shares = gaps.maximum((fine - coarse).abs()) / self.magnitude.clamp(min=1e-300)
            self.magnitude = self.magnitude + gaps / torch.finfo(gaps.dtype).eps
            if (error := float(shares.nan_to_num(math.inf).max())) <= _PRECISION:
                break
        return error

    def _integrals(self, logs: Tensor, edges: Tensor) -> Tensor:
        """Return those of a digital, and of a call over its strike, `(2, 2 rules, options)`."""
        moments = send(torch.stack([logs.real, logs.imag], 1), self._device)
        tables, rules = torch.cat([moments, self._rule.tables], 1), self._rule.weights
        parts, rows = [], max(_NUMBERS // len(rules), 1)
        places, edges = send(self._places, self._device), cast(edges, tables)[:, None]
        for contours, edge in zip(places.split(rows), edges.split(rows), strict=True):
            table = tables.index_select(0, contours)
            size = torch.addcmul(table[:, 0], table[:, 2], edge, value=-1).exp()[:, None]
            turn = torch.addcmul(table[:, 1], table[:, 3], edge, value=-1)[:, None]
            terms = table[:, 4:6] * (size * turn.cos()) - table[:, 6:] * (size * turn.sin())
            parts.append(terms @ rules)
        return fetch(torch.cat(parts)).permute(1, 2, 0)

    def _crossings(self, cumulant: Cumulant, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return each option's crossing, its distance from any singularity, and the log of
        Chernoff's bound there."""
        gaps = 2 ** (torch.arange(_RUNGS, dtype=torch.float64, device="cpu") / 2 - 2)
        ladder = torch.cat([1 + gaps, -gaps, gaps.new_full((1,), 0.5)])
        underlyings = torch.arange(count, device="cpu")
        logs = cumulant(ladder.expand(count, -1), underlyings).nan_to_num(math.inf)
        # A rung serves only if the next one's moment is finite too.
        outer = logs[:, :-1].unflatten(1, (2, -1))
        usable = torch.nn.functional.pad(outer[:, :, 1:] < 1e300, (0, 1))
        logs = torch.cat([outer.where(usable, math.inf).flatten(1), logs[:, -1:]], 1)
        bounds = logs[self._claims.underlyings] - ladder * self._claims.edges[:, None]
        best = (bounds + _WORTH_A_CONTOUR * (ladder != 0.5)).argmin(1, keepdim=True)
        widths = torch.cat([gaps, gaps, gaps.new_ones(1)]) * (2**0.5 - 1)
        return ladder[best[:, 0]], widths[best[:, 0]], bounds.gather(1, best)[:, 0]

    def _angles(self, cumulant: Cumulant, choices: tuple[float, ...]) -> tuple[Tensor, float]:
        """Return each option's angle, and the parameter at which all integrands have died out."""
        rows, places = _distinct(self._claims.underlyings, self._crossing, self._widths)
        underlyings, crossings, widths = rows
        nodes = torch.linspace(0, _FURTHEST, _PROBES + 1, dtype=torch.float64, device="cpu")
        angles = nodes.new_tensor(choices)
        powers = torch.cat([_hyperbola(crossings, widths, x[None], nodes)[0] for x in angles], 1)
        logs = cumulant(powers, underlyings.long()).real.nan_to_num(math.inf)
        sizes = logs[places] - powers.real[places] * self._claims.edges[:, None]
        sizes = (sizes - self._log_sizes[:, None]).unflatten(1, (len(angles), -1))
        ends = ((sizes > _NEGLIGIBLE) * nodes).amax(2)
        # Growth along a contour loses digits, and the straight one's terms oscillate more.
        best = (ends + sizes.amax(2).clamp(min=0) + (angles == 0) / 2).argmin(1, keepdim=True)
        return angles[best[:, 0]], float(ends.gather(1, best).max()) + 2 * _FURTHEST / _PROBES


def _trapezoid(contours: Tensor, step: float, reach: float, device: torch.device) -> _Rule:
    """Return the rule on `contours` `(4, contours)`: underlyings, crossings, widths and angles."""
    underlyings, crossings, widths, angles = contours
    count = 2 * math.ceil(reach / step / 2) + 1
    nodes = step * torch.arange(count, dtype=torch.float64, device="cpu")
    powers, slopes = _hyperbola(crossings, widths, angles, nodes)
    factors = slopes / powers * (step / math.pi)
    factors = torch.stack([factors, factors / (powers - 1)], 1)
    tables = [torch.stack([powers.real, powers.imag], 1), factors.real, factors.imag]
    weights = torch.ones(count, 2, dtype=torch.float64, device="cpu")
    weights[1::2, 1], weights[::2, 1] = 0, 2
    weights[0] /= 2
    weights[-max(count // 32, 1) :, 1] = 0  # so a tail that has not died out shows
    powers = torch.nn.functional.pad(powers, (0, 1), value=1)
    on_device = send(torch.cat(tables, 1), device), send(weights, device)
    return _Rule(underlyings.long(), powers, *on_device)


def _hyperbola(
    crossings: Tensor, widths: Tensor, angles: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the points z `(contours, nodes)`, and their derivatives over i."""
    turned, widths = nodes - 1j * angles[:, None], widths[:, None]
    points = crossings[:, None] + widths * (1j * turned.sinh() - angles.sin()[:, None])
    return points, widths * turned.cosh()


def _distinct(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns without repeated rows, and the place of each row among those."""
    rows, places = torch.stack([x.double() for x in columns], 1).unique(dim=0, return_inverse=True)
    return rows.T, places
