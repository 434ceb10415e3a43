"""Which numbers the watch clears."""

import pytest
import torch

from helpers import assert_close
from torchstrat import finance as fi
from torchstrat.integration.continuity import WATCHED_DRAWS, Watch

SMOOTH, KINK, JUMP = "smooth", "kink", "jump"


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, incoming):
        return incoming


def verdicts(pay):
    """`pay` gets draws that move with the number a, and the number b."""
    leaves = {name: torch.ones((), requires_grad=True) for name in "ab"}
    watch = Watch(leaves)
    x = watch.random(torch.linspace(-1, 2, WATCHED_DRAWS)) * leaves["a"]
    with watch:
        pay(x, leaves["b"])
    return [JUMP if k in watch.jumps else KINK if k in watch.kinks else SMOOTH for k in leaves]


@pytest.mark.parametrize(
    ("pay", "verdict"),
    [
        (lambda x: (x.exp() / 2 - x**2).to(x).view(len(x), x.shape[0] // 13).T, SMOOTH),
        (lambda x: (x.max(0).values - 1).clamp(min=0) + x.sort().values[0].abs(), KINK),
        (lambda x: torch.maximum(x, torch.zeros_like(x)), KINK),
        (lambda x: x * (x > 1e9), JUMP),
        (lambda x: x[x.max(0).indices], JUMP),
        (lambda x: x.floor(), JUMP),
        (lambda x: x // 2, JUMP),
        (lambda x: x.div(2, rounding_mode="floor"), JUMP),
        (lambda x: x.sign().relu(), JUMP),
        (lambda x: x * x.detach(), JUMP),
        (lambda x: x * x.data, JUMP),
        (lambda x: x * x.sum().item(), JUMP),
        (lambda x: x.numpy(), JUMP),
        (lambda x: x.frexp().mantissa, JUMP),
        (StraightThrough.apply, JUMP),
    ],
)
def test_jumps_are_seen_wherever_they_lie(pay, verdict):
    assert verdicts(lambda x, b: pay(x)) == [verdict, SMOOTH]


@pytest.mark.parametrize(
    ("pay", "verdict"),
    [
        (lambda x, b: (x > 0) * b, [JUMP, SMOOTH]),
        (lambda x, b: x.detach() > b, [JUMP, JUMP]),
        (lambda x, b: x * b.relu() if b > 0 else x, [SMOOTH, SMOOTH]),
        (lambda x, b: x * b.item(), [SMOOTH, JUMP]),
        (lambda x, b: torch.zeros(13, 1)[:, 0].add_(x).add_(b).relu(), [KINK, KINK]),
    ],
)
def test_each_number_has_its_own_verdict(pay, verdict):
    assert verdicts(pay) == verdict


@pytest.mark.parametrize(("level", "height"), [(60, 10), (45, 10), (130, 0.3), (210, 10)])
def test_a_steep_ramp_reaches_the_greeks_wherever_it_lies(level, height):
    class Ramp(fi.Option):
        def forward(self, prices):
            last = prices[:, 0, 0]
            return (last - 100).relu() + height * ((last - level) / 1e-4).clamp(0, 1)

    model, which = fi.BlackScholes(100, 0.2, 0.05), ["vega"]
    parts = fi.greeks([fi.European(100, 1), fi.Digital(level + 5e-5, 1)], model, which=which)
    truth = parts["vega"].value @ torch.tensor([1, height], dtype=torch.float64)
    assert_close(fi.greeks(Ramp(1), model, which=which, seed=0)["vega"], truth, 5e-3)
