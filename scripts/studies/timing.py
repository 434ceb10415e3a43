"""Timing two pieces of work against each other."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

Line = tuple[str, str]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def ratio(first: Callable[[], Any], second: Callable[[], Any], rounds: int = 15) -> str:
    """Time the two in turns, so that both see the same machine, and compare their medians."""
    repeats = max(1, int(0.1 / max(seconds(first), seconds(second))))
    pairs = [(seconds(first, repeats), seconds(second, repeats)) for _ in range(rounds)]
    a, b = map(statistics.median, zip(*pairs, strict=True))
    return f"{a / b:.2f} ({1e3 * a:,.1f} ms ÷ {1e3 * b:,.1f} ms)"
