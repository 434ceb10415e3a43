"""What a book of notes costs beside one note, and a note's Greeks beside bumps of its price."""

import runpy
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from studies.files import ROOT
from studies.peers.note_baseline import Note
from studies.timing import Line
from torchstrat import finance as fi

T = TypeVar("T")
_BUMPS = (1.0, 2.0, 3.0, 4.5, 6.0)  # in % of the spot


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / "examples" / name))


def note_book(seeds: int = 2) -> Iterator[Line]:
    names = example("book.py")
    book, model = names["BOOK"][:20], names["market"]()

    def costs(trades: Any) -> torch.Tensor:
        runs = [timed(partial(fi.price, trades, model, seed=seed)) for seed in range(seeds)]
        return sum(estimate.stderr.square() * seconds for estimate, seconds in runs) / seeds

    together = costs(book)
    ratios = [float(together[index] / costs(book[index])) for index in range(0, 20, 2)]
    yield (
        "Time × variance of a note in a book of 20 on five assets ÷ alone",
        f"{statistics.geometric_mean(ratios):.1f}, from {min(ratios):.1f} to {max(ratios):.1f}",
    )


def note_greeks(seeds: int = 2) -> Iterator[Line]:
    names = example("autocall.py")
    terms = {"its own vol functions": Note().contract(), "quotes": (names["note"], names["model"])}
    for name, (note, model) in terms.items():

        def seconds(call: Callable[..., Any], note: Any = note, model: Any = model) -> float:
            return statistics.mean(
                timed(partial(call, note, model, seed=x))[1] for x in range(seeds)
            )

        price = seconds(fi.price)
        for which in (["delta", "gamma"], ["delta", "vega"]):
            own = seconds(partial(fi.greeks, which=which))
            yield (
                f"A three-asset note's {which[0]}s and {which[1]}s ÷ its price, under {name}",
                f"{own / price:.1f} ({own:.1f} s ÷ {price:.1f} s)",
            )


def note_bumps(seeds: int = 6, evaluations: int = 2**17) -> Iterator[Line]:
    """The first asset stands for all three, and a bump is charged for seven scenarios. One long run
    of all the bumps gives each one's bias, and by extrapolation the truth."""
    note, model = Note().contract()

    def bumped(bumps: tuple[float, ...], **goal: Any) -> np.ndarray:
        spots = ([100 + x, 100, 100] for x in (0, *bumps, *(-x for x in bumps)))
        market = model.rate, model.dividend
        models = [fi.LocalVol(x, model.vol, *market, correlation=model.correlation) for x in spots]
        (middle, *rest), sizes = fi.price(note, models, **goal).value.numpy(), np.array(bumps)
        up, down = np.split(np.array(rest), 2)
        return np.stack([(up - down) / (2 * sizes), (up - 2 * middle + down) / sizes**2])

    # A weighted fit of the bumps' means, in the even powers of their size.
    long, sizes = bumped(_BUMPS, max_evaluations=16 * evaluations, seed=10**6), np.array(_BUMPS)
    fits = [np.polyfit(sizes**2, long[x], 2, w=sizes ** (x + 0.5)) for x in range(2)]
    truths = np.array([fit[-1] for fit in fits])
    biases = np.stack([np.polyval(fit, sizes**2) for fit in fits]) - truths[:, None]

    def ours(seed: int) -> list[float]:
        greeks = fi.greeks(
            note, model, which=["delta", "gamma"], max_evaluations=evaluations, seed=seed
        )
        return [float(greeks[name][0]) for name in ("delta", "gamma")]

    runs, seconds = zip(*(timed(partial(ours, seed)) for seed in range(seeds)), strict=True)
    errors = np.sqrt(np.square(np.array(runs) - truths).mean(0))
    peer = (
        timed(partial(bumped, _BUMPS, max_evaluations=evaluations, seed=x)) for x in range(seeds)
    )
    theirs, spent = zip(*peer, strict=True)
    scale = sum(spent) * 7 / (1 + 2 * len(_BUMPS)) / sum(seconds)
    best = np.sqrt(np.var(theirs, 0, ddof=1) * scale + biases**2).min(1)
    yield (
        "True error of a note's delta and gamma ÷ that of the best central bump of `price`",
        "{:.2f}, {:.2f}".format(*(errors / best)) + " ({:.4f}, {:.4f})".format(*errors),
    )
