"""What `check_device.py` times: some trades, in the library and in plain torch."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch

import torchstrat as ts
from studies.cases.listed import FIRST_ORDER, contract, five_hestons
from studies.peers import plain_loops
from studies.peers.note_baseline import Note
from torchstrat import finance as fi

Work = Callable[[], tuple[float, float]]  # gives a price and its standard error
_PLAIN_ROWS = {True: 2**14, False: 2**20}  # on the CPU, where they stay in cache, and elsewhere


class Trade(NamedTuple):
    """`priced` is None for the trade that `AdaptiveStratified` takes. One that has no plain `loop`
    is timed with all its first-order Greeks instead."""

    loop: Callable[[torch.device], plain_loops.Loop] | None
    priced: Callable[[], tuple[fi.Option, fi.Model]] | None


TRADES = {
    "the paper's Asian": Trade(plain_loops.asian, None),
    "Heston Asian": Trade(
        plain_loops.heston_asian, lambda: (fi.Asian(100, 1, 12), fi.Heston(*plain_loops.HESTON))
    ),
    "note": Trade(plain_loops.note, Note().contract),
    "five Heston assets": Trade(None, five_hestons),
}


def timing(
    name: str, plain: bool, compiled: bool, device: torch.device, evaluations: int
) -> tuple[float, float, float]:
    """Return the price, its standard error and the seconds of a run, after one that warms up."""
    work = (_plain if plain else _ours)(TRADES[name], compiled, device, evaluations)
    work()
    start = time.perf_counter()
    return *work(), time.perf_counter() - start  # reading the price has waited for the device


def _ours(trade: Trade, compiled: bool, device: torch.device, evaluations: int) -> Work:
    option, model = trade.priced() if trade.priced else contract("asian-0.5-65")
    f = fi.Payoff(option, model).to(device) if trade.priced is None else model
    if compiled:
        f.compile(dynamic=True)

    def work() -> tuple[float, float]:
        options = {"max_evaluations": evaluations, "progress": False, "device": device, "seed": 0}
        if trade.loop is None:
            found = fi.greeks(option, model, which=FIRST_ORDER, **options)["price"]
        elif trade.priced:
            found = fi.price(option, model, **options)
        else:
            sampler = ts.AdaptiveStratified(f.dim, draws=evaluations // 16, device=device, seed=0)
            found = [sampler.step(f) for _ in range(16)][-1].estimate
        return found.value.item(), found.stderr.item()

    return work


def _plain(trade: Trade, compiled: bool, device: torch.device, evaluations: int) -> Work:
    loop, rows = trade.loop(device), min(evaluations, _PLAIN_ROWS[device.type == "cpu"])
    loop = loop._replace(step=torch.compile(loop.step)) if compiled else loop

    def work() -> tuple[float, float]:
        generator = torch.Generator(device).manual_seed(0)
        paid = torch.cat([loop.payments(rows, generator) for _ in range(evaluations // rows)])
        return paid.mean().item(), paid.std().item() / len(paid) ** 0.5

    return work
