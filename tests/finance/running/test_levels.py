"""Grids of several sizes share their paths, and their differences give the bias."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close, black_scholes
from studies.cases import processes
from torchstrat import finance as fi
from torchstrat.finance.numerics.extrapolation import Measured, remainders
from torchstrat.finance.running.book import Book
from torchstrat.finance.running.coupling import Coupling

F64 = torch.float64
DOWN_OUT = fi.Barrier(fi.European(100, 1), 90, "down-out", "continuous")
DUPIRE = partial(processes.dupire, 0.2, 1.0, -0.7, 100, 0.03)


@pytest.mark.parametrize(
    ("option", "model"),
    [
        (fi.Asian(100, 1, 3), fi.LocalVol(100, DUPIRE, 0.03, knots=[0.1])),
        (DOWN_OUT, fi.Heston(100, 0.04, 2, 0.05, 0.3, -0.6, scheme="alfonsi")),
        (DOWN_OUT, fi.Merton(100, 0.2, 3, -0.1, 0.1)),
    ],
)
def test_coupled_levels_get_standard_normals_and_nearly_the_same_paths(option, model):
    plans = [Book(option, model, {}).groups[0].plans[0].at(x) for x in range(3)]
    coupling = Coupling(plans, plans[0].like)
    z = torch.randn(4000, coupling.dim, dtype=F64, generator=torch.Generator().manual_seed(0))
    levels = list(coupling(z))[::-1]
    for x in levels:
        assert (
            x.mean(0).abs().max() < 0.07 and (x.T.cov() - torch.eye(x.shape[1])).abs().max() < 0.1
        )
    ends = [c.simulation.simulate(c.terms, x)[:, -1, 0] for c, x in zip(plans, levels, strict=True)]
    assert torch.stack(ends).corrcoef().min() > 0.97


@pytest.mark.parametrize("power", [0.25, 0.4, 0.45])
def test_a_vol_that_is_singular_today_gets_steps_that_gather_there(power):
    model = fi.LocalVol(100, lambda time, prices: 0.1 * time**-power + 0 * prices)
    truth = black_scholes(vol=0.1 / (1 - 2 * power) ** 0.5, rate=0)
    assert_close(fi.price(fi.European(100, 1), model), truth, 0.02)


def test_a_variance_whose_integral_is_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="towards time 0"):
        fi.price(fi.European(100, 1), fi.LocalVol(100, lambda time, _: 0.1 * time**-0.5))


@given(st.floats(0.5, 2), st.floats(-1, 1), st.sampled_from([0, 1e-3, 1e-2]), st.integers(0, 99))
def test_extrapolation_covers_any_order(order, higher, noise, seed):
    levels = np.arange(9.0)
    bias = 2 ** (-order * levels) * (1 + higher / 2 * 2**-levels)
    differences = np.diff(bias)[:5, None] + noise * np.random.default_rng(seed).normal(size=(5, 1))
    found = remainders(Measured(differences, np.full((5, 1), noise), np.ones((5, 1))), 8)
    assert (np.abs(found.offsets[:, 0] + bias) < 5 * found.errors[:, 0] + 1e-9).all()
    assert noise or found.errors[5, 0] < 0.3 * bias[5]
