"""Prices of term sheets on one lognormal asset, by convolution and quadrature; and a moment of two
Heston assets."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, special, stats

_NODES = 2**16


class Sheet(NamedTuple):
    """A note with a notional and a reference of 100 and no memory. Lists have an entry for each of
    the `times`, from today.

    Attributes:
        call_levels: None for no call.
        rights: 1 where the holder may end it for the `redemption`, -1 where the issuer may, else 0.
    """

    times: list[float]
    coupons: list[float]
    coupon_levels: list[float]
    call_levels: list[float | None]
    knock_in: float
    rights: list[int]
    redemption: float


def note(
    sheet: Sheet, spot: float, vol: float, rate: float, dividend: float
) -> tuple[float, float]:
    """Return the price and the delta."""
    width = 20 * vol * math.sqrt(sheet.times[-1]) + 1
    step = width / _NODES
    logs = math.log(spot / 100) + (np.arange(_NODES) - _NODES // 2) * step
    waves = 2 * np.pi * fft.rfftfreq(_NODES, step)
    exponent = 1j * waves * (rate - dividend - vol**2 / 2) - (vol * waves) ** 2 / 2 - rate

    def above(level: float | None) -> np.ndarray:
        return 0 * logs if level is None else ((logs - math.log(level)) / step + 0.5).clip(0, 1)

    values = 100 * (above(sheet.knock_in) + (1 - above(sheet.knock_in)) * np.exp(logs))
    rows = zip(np.diff([0, *sheet.times]), *sheet[1:4], sheet.rights, strict=True)
    for length, coupon, coupon_level, call_level, right in reversed([*rows]):
        if right:
            values = (np.maximum if right > 0 else np.minimum)(values, sheet.redemption)
        values = values + above(call_level) * (100 - values) + 100 * coupon * above(coupon_level)
        values = fft.irfft(fft.rfft(values) * np.exp(exponent * length))
    below, middle, beyond = values[_NODES // 2 - 1 :][:3]
    return middle, (beyond - below) / (2 * step * spot)


def bermudan_asian(strike: float, period: float, vol: float, rate: float, dividend: float) -> float:
    """A put on the mean of three fixings so far, which may be taken on each. The spot is 100."""
    normals, deviation = np.linspace(-8, 8, 2001), vol * math.sqrt(period)
    weights = stats.norm.pdf(normals) * (normals[1] - normals[0]) * math.exp(-rate * period)
    carry = math.exp((rate - dividend) * period)
    growth = carry * np.exp(deviation * normals - deviation**2 / 2)
    first = 100 * growth[:, None]
    second = first * growth
    left, forward = (3 * strike - first - second).clip(1e-300), second * carry
    edge = np.log(left / forward) / deviation + deviation / 2
    last = (left * special.ndtr(edge) - forward * special.ndtr(edge - deviation)) / 3
    values = np.maximum(strike - (first + second) / 2, last * math.exp(-rate * period))
    return np.maximum(strike - first[:, 0], values @ weights) @ weights


def log_covariance(maturity: float, correlation: float, vol: float, *dynamics: float) -> float:
    """That of the log-prices of a Heston asset, with v0, kappa, theta, xi and rho, and one with a
    constant `vol`. The root of a noncentral chi-square has a known mean."""
    v0, kappa, theta, xi, rho = dynamics

    def part(time: float) -> float:
        scale, half = xi**2 * -math.expm1(-kappa * time) / (2 * kappa), 2 * kappa * theta / xi**2
        shift = special.hyp1f1(-0.5, half, -v0 * math.exp(-kappa * time) / scale)
        root = math.sqrt(scale) * special.poch(half, 0.5) * shift
        return root * (1 + rho * xi * math.expm1(-kappa * (maturity - time)) / (2 * kappa))

    return correlation * vol * integrate.quad(part, 0, maturity)[0]
