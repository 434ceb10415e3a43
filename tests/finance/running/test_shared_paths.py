"""Books whose trades are paid on one set of paths, and scenarios of one market."""

import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstrat as ts
from helpers import assert_close
from studies.cases.random_contracts import Own
from torchstrat import finance as fi
from torchstrat.finance.dupire import fits
from torchstrat.finance.options.shared import Shared

SPOTS = [90.0, 100, 110]
MODEL = fi.BlackScholes(SPOTS, [0.3, 0.2, 0.25], 0.03, correlation=0.5)
SKEW = fi.LocalVol(SPOTS, [lambda t, s: 2.5 / (s + 20).sqrt()] * 3, 0.03, correlation=0.5)


def random_note(rng):
    assets, dates = rng.sample(range(3), rng.randint(1, 3)), rng.randint(1, 4)
    levels = [rng.uniform(0.6, 0.9) for _ in range(2)]
    calls = [rng.uniform(0.8, 1.1) for _ in range(dates)]
    terms = [SPOTS[x] for x in assets], 0.03, *levels, calls, 100, rng.random() < 0.5
    return fi.Autocall(rng.choice([1, 1.5]), dates, *terms, rng.choice([None, 3, 6])), tuple(assets)


@given(st.integers(0, 10**6))
def test_shared_notes_pay_on_every_path_what_each_pays_alone(seed):
    trades = [random_note(random.Random(seed + x)) for x in range(4)]
    whole = Shared(trades)
    normals = torch.randn(64, fi.Payoff(whole, MODEL).dim, generator=torch.manual_seed(seed))
    times, paid = whole.times(), fi.Payoff(whole, MODEL)(normals.double())
    prices = fi.Paths(MODEL, times)(normals.double())
    for (note, assets), column in zip(trades, paid.T, strict=True):
        seen = prices[:, (times - note.times()[:, None]).abs().argmin(1)][:, :, list(assets)]
        assert torch.allclose(column, note.cash_flows(seen) @ (-0.03 * note.times()).exp())


@pytest.mark.parametrize("model", [MODEL, SKEW])
def test_a_random_book_agrees_with_its_single_prices(model):
    book = [fi.OnAssets(*random_note(random.Random(x))) for x in range(3)]
    book.append(fi.OnAssets(Own(2, 3, lambda s: (s.amax((1, 2)) - 100).relu()), [2, 1]))
    whole = fi.price(book, model, max_evaluations=2**14, seed=0)
    for trade, estimate in zip(book, whole, strict=True):
        alone = fi.price(trade, model, max_evaluations=2**14, seed=1)
        assert_close(estimate, alone.value, 0.15, 4 * alone.stderr)


def test_the_errors_of_a_total_a_net_delta_and_a_difference_are_honest():
    """The two trades all but cancel, so errors that were taken as independent would be far off."""
    book = [Own(1, 3, lambda s, k=k: (s.amax((1, 2)) - k).relu()) for k in (90, 91)]
    models = [fi.BlackScholes(SPOTS, vol, correlation=0.5) for vol in (0.2, 0.201)]
    options = {"which": ["delta"], "max_evaluations": 2**10}
    runs = [fi.greeks(book, models, seed=seed, **options) for seed in range(16)]
    for name, function in (
        ("price", lambda x: x[0, 0] - x[0, 1]),
        ("price", lambda x: (x[1] - x[0]).sum()),
        ("delta", lambda x: x[0].sum()),
    ):
        results = [run[name].map(function) for run in runs]
        values, errors = (
            torch.stack([getattr(x, y) for x in results]) for y in ("value", "stderr")
        )
        assert 0.5 < errors.square().mean().sqrt() / values.std() < 2.5


def test_a_scenario_fits_only_the_asset_that_it_moves(monkeypatch):
    starts, fit = [], fits.SurfaceFit

    def counted(*arguments):
        starts.append(arguments[-1])
        return fit(*arguments)

    monkeypatch.setattr(fits, "SurfaceFit", counted)
    surfaces = [fi.VolSurface([1], [90, 100], [[0.231 + x, 0.2]]) for x in (0, 0.01)]
    base = fi.LocalVol([100, 100], surfaces)
    moved = fi.LocalVol([100, 103], surfaces)
    assert [x is None for x in starts] == [True, False, False]  # the second starts from the first
    call = fi.OnAssets(fi.European(100, 1), 1)
    for model, spot in ((base, 100), (moved, 103)):
        truth = fi.price(call.option, fi.BlackScholes(spot, 0.2))
        assert float(fi.price(call, model)) == pytest.approx(float(truth), abs=1e-3)


def test_progress_covers_the_whole_book(capsys):
    book = [fi.Asian(100, x, 4) for x in (1, 2, 3)]
    estimate = fi.price(book, fi.BlackScholes(100, 0.2), progress=True, max_evaluations=2**10)
    assert (
        isinstance(estimate, ts.Estimate)
        and capsys.readouterr().err.split("%")[::3][0].strip() == "33"
    )
