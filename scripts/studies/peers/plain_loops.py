"""Three trades in plain torch, in float32, with no code of the library's. Each is a start, a step
that `torch.compile` can fuse, and a discounted payment."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from studies.peers.note_baseline import Note

State = tuple[Tensor, ...]


class Loop(NamedTuple):
    """`step` maps a state, a row of the `schedule` and normals `(factors, draws)` to the next
    state. `start` is given the first such normals, for their shape."""

    factors: int
    schedule: Tensor
    start: Callable[[Tensor], State]
    step: Callable[[State, Tensor, Tensor], State]
    pay: Callable[[State], Tensor]

    def payments(self, draws: int, generator: torch.Generator) -> Tensor:
        """Return those `(draws,)` of fresh paths."""
        shape, device = (self.factors, draws), generator.device
        state = self.start(torch.empty(shape, device=device))
        for row in self.schedule:
            state = self.step(state, row, torch.randn(shape, generator=generator, device=device))
        return self.pay(state)


def _zeros(normals: Tensor, count: int) -> State:
    return tuple(torch.zeros_like(normals[0]) for _ in range(count))


def asian(device: torch.device) -> Loop:
    """A one-year call at 65 on 16 fixings, from a spot of 50, a vol of 50% and a rate of 5%."""

    def step(state: State, _: Tensor, normals: Tensor) -> State:
        logs = state[0] + (0.05 - 0.5**2 / 2) / 16 + 0.5 / 4 * normals[0]
        return logs, state[1] + logs.exp()

    def pay(state: State) -> Tensor:
        return (50 / 16 * state[1] - 65).relu() * math.exp(-0.05)

    return Loop(1, torch.zeros(16, device=device), lambda x: _zeros(x, 2), step, pay)


HESTON = 100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03


def heston_asian(device: torch.device, steps: int = 192) -> Loop:
    """A one-year call at 100 on 12 fixings, by Euler's steps with the variance cut off at 0."""
    spot, v0, kappa, theta, xi, rho, rate = HESTON

    def start(normals: Tensor) -> State:
        return *_zeros(normals, 2), torch.full_like(normals[0], v0)

    def step(state: State, fixing: Tensor, normals: Tensor) -> State:
        logs, total, variance = state
        used = variance.relu() / steps
        shock = rho * normals[0] + math.sqrt(1 - rho**2) * normals[1]
        logs = logs + rate / steps - used / 2 + used.sqrt() * shock
        variance = variance + kappa * (theta / steps - used) + xi * used.sqrt() * normals[0]
        return logs, total + fixing * logs.exp(), variance

    def pay(state: State) -> Tensor:
        return (spot / 12 * state[1] - 100).relu() * math.exp(-rate)

    fixings = torch.arange(1, steps + 1, device=device) % (steps // 12) == 0
    return Loop(2, fixings.float(), start, step, pay)


def note(device: torch.device, steps: int = 192) -> Loop:
    """The baseline's note, by log-Euler steps."""
    terms, rows = Note(), []
    length, assets = terms.maturity / steps, len(terms.levels)
    for end in range(1, steps + 1):
        date, between = divmod(end * len(terms.call_levels), steps)
        call = math.inf if between else math.log(terms.call_levels[date - 1])
        watched, discount = (
            end % (steps // terms.monitoring) == 0,
            math.exp(-terms.rate * end * length),
        )
        rows.append([(end - 0.5) * length, call, not between, watched, discount])
    levels, skews, dividends = (
        torch.tensor(x, device=device)[:, None]
        for x in (terms.levels, terms.skews, terms.dividends)
    )
    matrix = terms.correlation + (1 - terms.correlation) * torch.eye(assets)
    root = torch.linalg.cholesky(matrix).to(device) * length**0.5

    def step(state: State, row: Tensor, normals: Tensor) -> State:
        (logs, knocked, ended, owed, paid), (time, call, is_date, watched, discount) = state, row
        vols = levels * (-skews * (2 * logs * (time + 0.25).rsqrt()).tanh()).exp()
        logs = logs + (terms.rate - dividends - vols**2 / 2) * length + vols * (root @ normals)
        worst, owed = logs.amin(0), owed + is_date * terms.coupon
        called, due = (worst >= call).float(), is_date * (worst >= math.log(terms.coupon_level))
        knocked = knocked.maximum(watched * (worst < math.log(terms.knock_in)))
        paid = paid + discount * (1 - ended) * (called + due * owed)
        return logs, knocked, ended.maximum(called), owed * (1 - due), paid

    def pay(state: State) -> Tensor:
        logs, knocked, ended, _, paid = state
        last = 1 + knocked * logs.amin(0).clamp(max=0).expm1()
        return 100 * (paid + math.exp(-terms.rate * terms.maturity) * (1 - ended) * last)

    def start(normals: Tensor) -> State:
        return torch.zeros_like(normals), *_zeros(normals, 4)

    return Loop(assets, torch.tensor(rows, device=device), start, step, pay)
