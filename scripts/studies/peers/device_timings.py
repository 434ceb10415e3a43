"""What `check_device.py` times: some trades, in the library and in plain torch."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch

import torchstrat as ts
from studies.cases.listed import FIRST_ORDER, contract, five_hestons
from studies.peers import plain_loops
from studies.peers.book_risk import example
from studies.peers.note_baseline import Note
from torchstrat import finance as fi

Work = Callable[[], tuple[float, float]]  # gives a price and its standard error
_PLAIN_ROWS = {True: 2**14, False: 2**24}  # on the CPU, where they stay in cache, and elsewhere
_PROBLEMS, _TRAINING_STEPS = 1024, 16


def _each_price(option: Any, model: fi.Model, max_evaluations: int, **options: Any) -> ts.Estimate:
    return fi.price(option, model, max_evaluations=max(max_evaluations // _PROBLEMS, 64), **options)


def _delta(which: Sequence[str], option: Any, model: fi.Model, **options: Any) -> ts.Estimate:
    return fi.greeks(option, model, which=which, **options)["delta"]


class Trade(NamedTuple):
    """`estimate` takes the trade's `terms` and the arguments of `integrate`; None stands for
    `AdaptiveStratified`. It gets one in `share` of the evaluations. Only a trade with a plain
    `loop` is also compiled."""

    terms: Callable[[], tuple[Any, fi.Model]]
    estimate: Callable[..., ts.Estimate] | None
    loop: Callable[[torch.device], plain_loops.Loop] | None = None
    share: int = 1


def _heston_asian() -> tuple[fi.Option, fi.Model]:
    return fi.Asian(100, 1, 12), fi.Heston(*plain_loops.HESTON)


def _book() -> tuple[list[fi.Option], fi.Model]:
    names = example("book.py")
    return names["BOOK"], names["market"]()


def _batch() -> tuple[fi.Option, fi.Model]:
    shares = torch.rand(5, _PROBLEMS, generator=torch.Generator().manual_seed(0))
    ranges = (90, 110), (0.5, 2), (90, 110), (0.02, 0.09), (0.2, 0.6)
    strike, maturity, spot, v0, xi = (
        fi.Batch(low + (high - low) * x) for (low, high), x in zip(ranges, shares, strict=True)
    )
    return fi.Asian(strike, maturity, 16), fi.Heston(spot, v0, 2, 0.04, xi, -0.7)


# No name has an apostrophe, as Inductor copies the value of `--only` into the code that it writes.
TRADES = {
    "stratified Asian": Trade(partial(contract, "asian-0.5-65"), None, plain_loops.asian),
    "Heston Asian": Trade(_heston_asian, fi.price, plain_loops.heston_asian),
    "note": Trade(Note().contract, fi.price, plain_loops.note),
    "book": Trade(_book, fi.price, share=4),
    "batch": Trade(_batch, _each_price),
    "delta, gamma and vega": Trade(
        Note().contract, partial(_delta, ["delta", "gamma", "vega"]), share=16
    ),
    "deltas of the book": Trade(_book, partial(_delta, ["delta"]), share=16),
    "five Heston assets": Trade(five_hestons, partial(_delta, FIRST_ORDER), share=32),
}


def timing(
    name: str, plain: bool, compiled: bool, device: torch.device, evaluations: int
) -> tuple[float, float, float]:
    """Return the result, its standard error and the seconds of a run, after one that warms up.
    Several outputs give their mean, and the root mean square of their errors."""
    work = (_plain if plain else _ours)(TRADES[name], compiled, device, evaluations)
    work()
    start = time.perf_counter()
    return *work(), time.perf_counter() - start  # reading the price has waited for the device


def _ours(trade: Trade, compiled: bool, device: torch.device, evaluations: int) -> Work:
    option, model = trade.terms()
    f = model if trade.estimate else fi.Payoff(option, model).to(device)
    if compiled:
        f.compile(**{} if trade.estimate else {"dynamic": True})

    def work() -> tuple[float, float]:
        options = {"device": device, "seed": 0}
        if trade.estimate:
            budget = {"max_evaluations": evaluations, "progress": False}
            found = trade.estimate(option, model, **budget, **options)
        else:
            sampler = ts.AdaptiveStratified(f.dim, draws=evaluations // _TRAINING_STEPS, **options)
            found = [sampler.step(f) for _ in range(_TRAINING_STEPS)][-1].estimate
        return found.value.mean().item(), found.stderr.square().mean().sqrt().item()

    return work


def _plain(trade: Trade, compiled: bool, device: torch.device, evaluations: int) -> Work:
    loop, rows = trade.loop(device), min(evaluations, _PLAIN_ROWS[device.type == "cpu"])
    loop = loop._replace(step=torch.compile(loop.step)) if compiled else loop

    def work() -> tuple[float, float]:
        generator = torch.Generator(device).manual_seed(0)
        paid = torch.cat([loop.payments(rows, generator) for _ in range(evaluations // rows)])
        return paid.mean().item(), paid.std().item() / len(paid) ** 0.5

    return work
