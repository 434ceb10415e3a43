"""The compiled baseline for a worst-of autocall under local volatility. It needs gcc and glibc."""

import ctypes
import functools
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc

from torchstrat import finance as fi


@dataclass(frozen=True)
class Note:
    """A memory autocall struck today, on a notional of 100, and its market. Each spot is 100."""

    maturity: float = 2
    call_levels: tuple[float, ...] = (1, 0.95, 0.9, 0.85)
    coupon: float = 0.04
    coupon_level: float = 0.75
    knock_in: float = 0.65
    monitoring: int = 24
    rate: float = 0.03
    dividends: tuple[float, ...] = (0.03, 0.015, 0.02)
    correlation: float = 0.6
    levels: tuple[float, ...] = (0.19, 0.17, 0.21)
    skews: tuple[float, ...] = (0.8, 0.9, 0.6)

    def vol(self, asset, time, log_moneyness, xp=np):
        """The local volatility. Pass `xp=torch` for tensors."""
        slope = xp.tanh(2 * log_moneyness / (time + 0.25) ** 0.5)
        return self.levels[asset] * xp.exp(-self.skews[asset] * slope)

    def contract(self):
        """Return the same note and market in the library's terms."""
        spots, dates = [100] * len(self.levels), len(self.call_levels)
        levels = self.coupon_level, self.knock_in, list(self.call_levels)
        note = fi.Autocall(
            self.maturity, dates, spots, self.coupon, *levels, 100, True, self.monitoring
        )
        vols = [
            lambda time, prices, asset=asset: self.vol(asset, time, (prices / 100).log(), torch)
            for asset in range(len(spots))
        ]
        market = self.rate, list(self.dividends)
        return note, fi.LocalVol(spots, vols, *market, correlation=self.correlation)


@functools.cache
def kernel():
    flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp-simd -fPIC -c"
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["gcc", *flags.split(), source, "-o", f"{folder}/note.o"], check=True)
        link = ["gcc", "-shared", f"{folder}/note.o", "-o", f"{folder}/note.so", "-lmvec", "-lm"]
        subprocess.run(link, check=True)
        function = ctypes.CDLL(f"{folder}/note.so").note
    function.restype = ctypes.c_double
    return function


def bridge(steps, length):
    """Each point's (middle, left, right), and its (left, right, deviation) weights."""
    places, weights, spans = [(steps, 0, 0)], [(0, 0, (steps * length) ** 0.5)], [(0, steps)]
    for left, right in spans:
        if right - left > 1:
            middle = (left + right) // 2
            share = (middle - left) / (right - left)
            places.append((middle, left, right))
            weights.append((1 - share, share, (share * (right - middle) * length) ** 0.5))
            spans += [(left, middle), (middle, right)]
    return np.array(places, np.int32), np.array(weights)


def argument(x):
    if isinstance(x, np.ndarray):
        return np.ascontiguousarray(x, np.float32 if x.dtype.kind == "f" else x.dtype).ctypes
    return ctypes.c_float(x) if isinstance(x, float) else x


def price(note, steps, paths, seed=0, replicates=16):
    """Return the price on `steps` even steps, its standard error, and the kernel's seconds."""
    assets, dates, length = len(note.levels), len(note.call_levels), note.maturity / steps
    assert steps % dates == steps % note.monitoring == paths % (128 * replicates) == 0
    grid, middles = np.linspace(-2.5, 1.5, 1025), (np.arange(steps) + 0.5) * length
    vols = np.array([[note.vol(a, t, grid) for a in range(assets)] for t in middles])
    sizes, axes = np.linalg.eigh(note.correlation + (1 - note.correlation) * np.eye(assets))
    carry = np.tile((note.rate - np.array(note.dividends)) * length, (steps, 1))
    discounts = np.exp(-note.rate * note.maturity * np.arange(1, dates + 1) / dates)
    market = *bridge(steps, length), (axes * sizes**0.5)[:, ::-1], vols, len(grid), -2.5, 4 / 1024
    terms = (
        carry,
        length,
        steps // note.monitoring,
        steps // dates,
        np.array(note.call_levels, float),
    )
    rest = [
        argument(x)
        for x in (*market, *terms, discounts, note.coupon, note.coupon_level, note.knock_in)
    ]
    run, values, seconds = kernel(), [], 0.0
    for replicate in range(replicates):
        points = qmc.Sobol(steps * assets, seed=seed * 1000 + replicate)
        start = time.process_time()
        scrambled = argument(points._sv), argument(points._shift)
        values.append(100 * run(paths // replicates, steps, assets, *scrambled, *rest))
        seconds += time.process_time() - start
    return np.mean(values), np.std(values, ddof=1) / replicates**0.5, seconds
