import pytest
import torch

import torchstrat as ts
from helpers import assert_close
from studies.cases.listed import skew
from torchstrat import finance as fi

RATE = fi.Curve([0.5, 1], [0.02, 0.05])


@pytest.mark.parametrize(
    "model",
    [
        fi.BlackScholes([100, 100], [0.2, fi.Curve([1], [0.3])], RATE, 0.01, 0.5),
        fi.Heston(100, 0.04, 2, 0.05, 0.5, -0.6, RATE, 0.01, steps=4),
        fi.Heston(100, 0.04, 2, 0.05, 0.3, -0.6, RATE, 0.01, steps=8, scheme="alfonsi"),
        fi.LocalVol(100, skew, RATE, 0.01, steps=4),
        fi.Merton(100, 0.2, 2, -0.1, 0.15, RATE, 0.01),
    ],
)
def test_paths_keep_to_their_forwards(model):
    paths = fi.Paths(model, [0, 0.5, 1])
    sampler = ts.AdaptiveSobol(paths.dim, passive=paths.passive, dtype=torch.float64, seed=0).eval()
    assert paths(torch.zeros(7, paths.dim)).shape == (7, 3, model.assets)
    forwards = 100 * torch.tensor([0, 0.005, 0.04]).exp()
    assert_close(sampler.step(lambda y: paths(y)[:, :, -1]).estimate, forwards, 0.15, slack=1e-5)


def test_a_cash_dividend_drops_the_price_but_not_below_zero():
    model = fi.BlackScholes([100, 10], 0, cash_dividends=[(1, [30, 30]), (0.25, 5)])
    paths = fi.Paths(model, [0.2, 0.5, 1, 2])
    assert paths(torch.ones(1, paths.dim))[0].T.tolist() == [[100, 95, 65, 65], [10, 5, 0, 0]]
