"""Short runs on a process: how often they go through its time steps, and what they give."""

import gc
import weakref

import pytest
import torch

from helpers import assert_close
from studies.cases.random_contracts import Own
from torchstrat import finance as fi
from torchstrat.finance.risk import tape

F64 = torch.float64
SHORT = {"max_evaluations": 4096, "seed": 0}
QUOTES = [fi.European(strike, time) for strike in (85, 100, 120) for time in (0.25, 0.5, 1)]
STEPS = 8 + 4 + 4  # of their book, up to each maturity


class Smile(torch.nn.Module):
    """It notes the rows of each call, other than the few that only probe it."""

    def __init__(self):
        super().__init__()
        self.numbers, self.calls = torch.nn.Parameter(torch.tensor([0.2, -0.3], dtype=F64)), []

    def forward(self, time, prices):
        self.calls += [len(prices)] * (len(prices) > 16)
        return (self.numbers[0] + self.numbers[1] * (prices / 100).log().tanh()).clamp(min=0.05)


def gradient(book, **arguments):
    smile = Smile()
    found = fi.price(book, fi.LocalVol(100, smile, 0.02, steps=8), **SHORT | arguments)
    weights = torch.arange(1.0, len(found) + 1, dtype=F64)
    return torch.autograd.grad(found.value @ weights, smile.numbers)[0], found, smile.calls


def test_a_book_takes_one_pass_for_its_prices_and_their_gradient():
    _, first, calls = gradient(QUOTES)
    assert calls == [4096] * STEPS
    _, _, calls = gradient(QUOTES, warm_start=first)
    assert calls == [4096] * STEPS


def test_the_kept_graph_gives_the_gradient_of_the_points_drawn_again(monkeypatch):
    kept, *_ = gradient(QUOTES)
    monkeypatch.setattr(tape, "free_bytes", lambda device: 2**20)
    again, _, calls = gradient(QUOTES)
    assert len(calls) >= 2 * STEPS and torch.allclose(kept, again, rtol=1e-10)


def test_the_graph_goes_with_the_estimate(monkeypatch):
    tapes, start = [], tape.Tape.__init__
    monkeypatch.setattr(
        tape.Tape, "__init__", lambda x, *a: tapes.append(weakref.ref(x)) or start(x, *a)
    )
    gradient(QUOTES)
    gc.collect()
    assert len(tapes) == 1 and tapes[0]() is None


def test_trades_of_any_kind_keep_their_order_and_their_prices():
    class Coupons(fi.Option):
        def cash_flows(self, prices):
            return (prices[:, :, 0] - 100).relu()

    book = [
        fi.European([95, 105], 1),
        Own(0.5, 2, lambda s: torch.cat([s.amax(1), s.amin(1), s[:, 0]], 1)),
        fi.Bermudan(fi.European(100, 1, put=True), 2),
        fi.Asian(100, 0.9, [0, 0.3]),
        fi.European(100, 1, put=True),
        Coupons(1, 3),
        fi.Barrier(fi.Digital(100, 0.7), 90, "down-out", 2, rebate=2),
    ]
    model = fi.LocalVol(100, lambda t, s: 0.2, 0.1, steps=2)
    found = fi.price(book, model, **SHORT)
    truth = fi.price(book, fi.BlackScholes(100, 0.2, 0.1), max_evaluations=2**15, seed=1)
    assert_close(found, truth.value, 0.02 * truth.value, slack=4 * truth.stderr)


def test_a_long_run_shares_its_paths_too():
    smile = Smile().requires_grad_(False)
    fi.price(QUOTES, fi.LocalVol(100, smile, 0.02, steps=8), max_evaluations=2**15, seed=0)
    assert sum(smile.calls) <= STEPS * 2**15


def test_a_jump_among_the_trades_is_not_left_to_the_graph():
    book = [fi.Digital(100, 0.5), fi.Digital(110, 1)]
    found, *_ = gradient(book)
    longer, *_ = gradient(book, max_evaluations=2**16)
    assert longer.abs().min() > 0.1 and torch.allclose(found, longer, atol=0.25)


def test_a_rare_trade_is_still_found():
    book = [fi.European(100, 0.5), fi.European(260, 1)]
    found = fi.price(book, fi.LocalVol(100, lambda t, s: 0.2, steps=2), **SHORT)
    truth = fi.price(book, fi.BlackScholes(100, 0.2)).value
    assert_close(found, truth, 0.2 * truth)


def test_a_step_that_finds_too_little_of_every_price_takes_a_pilot():
    spot = torch.tensor(100.0, dtype=F64, requires_grad=True)
    call = fi.Asian(190, 1, 3)
    found = fi.price(call, fi.LocalVol(spot, lambda t, s: 0.2, steps=3), **SHORT)
    truth = fi.greeks(call, fi.BlackScholes(100, 0.2), which=["delta"], seed=0)
    assert_close(found, truth["price"].value, 0.2 * truth["price"].value)
    found.value.backward()
    assert spot.grad.item() == pytest.approx(float(truth["delta"]), rel=0.4)


def test_a_steps_true_error_is_far_below_its_error_bar():
    """Its replicates are the blocks of one sequence."""
    spot = torch.tensor(100.0, dtype=F64, requires_grad=True)
    model = fi.LocalVol(spot, lambda t, s: 0.2, steps=2)
    runs = [fi.price(QUOTES, model, max_evaluations=4096, seed=x) for x in range(8)]
    errors = (
        torch.stack([x.value for x in runs]) - fi.price(QUOTES, fi.BlackScholes(100, 0.2)).value
    )
    assert (errors / torch.stack([x.stderr for x in runs])).square().mean() < 0.4


def test_a_process_of_several_states_is_watched_at_every_time():
    class Switching(fi.Process):
        """Only late, its vol jumps with a state that the trained number reaches at second hand."""

        def initial_state(self):
            return torch.stack([self.spot.log(), 0 * self.spot, 0 * self.spot])

        def drift(self, time, state):
            return torch.stack([0 * state[:, 0], state[:, 2], self.pull + 0 * state[:, 2]], 1)

        def diffusion(self, time, state):
            vol = torch.where((time > 0.5) & (state[:, 1] > 0), 0.4, 0.1).to(state.dtype)
            return torch.stack([vol, 0 * vol, 0 * vol, 0 * vol, 0 * vol, 1 + 0 * vol], 1).view(
                -1, 3, 2
            )

    model = Switching(100, factors=2, steps=6)
    model.pull = torch.tensor(0.0, dtype=F64, requires_grad=True)
    fi.price(fi.European(100, 1), model, **SHORT).value.backward()
    assert model.pull.grad > 0.5  # along the paths it is 0


def test_a_tensor_from_a_closure_is_refused_even_if_only_late_steps_use_it():
    late = torch.tensor(0.3, requires_grad=True)
    for vol in (
        lambda t, s: late if t > 0.8 else 0.2,
        lambda t, s: torch.where(t > 0.8, late, 0.2),
    ):
        found = fi.price(QUOTES, fi.LocalVol(100, vol, steps=8), **SHORT)
        with pytest.raises(RuntimeError, match="not an attribute"):
            found.value.sum().backward()


def test_greeks_take_few_passes_over_the_steps():
    smile = Smile().requires_grad_(False)
    model, option = fi.LocalVol(100, smile, 0.02, steps=4), fi.Asian(100, 1, 4)
    found = fi.greeks(option, model, max_evaluations=2**16, seed=0)
    assert sum(smile.calls) < 3.6 * 4 * 2**16
    models = [fi.LocalVol(100 + x, smile, 0.02, steps=4) for x in (-1, 0, 1)]
    bumped = fi.price(option, models, max_evaluations=2**18, seed=1).map(lambda x: x.diff(2)[0])
    assert_close(found["gamma"], bumped.value, 1e-3, slack=1e-4 + 4 * bumped.stderr)
