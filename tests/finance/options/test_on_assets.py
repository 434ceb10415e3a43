"""Options on some of a model's assets."""

import pytest
import torch

import torchstrat as ts
from helpers import assert_close, black_scholes
from torchstrat import finance as fi

SPOTS, VOLS, SMALL = [90.0, 100, 110], [0.3, 0.2, 0.25], {"max_evaluations": 2**15, "seed": 0}
CORRELATION = torch.tensor([[1, 0.2, 0.7], [0.2, 1, -0.1], [0.7, -0.1, 1]], dtype=torch.float64)
MODEL = fi.BlackScholes(SPOTS, VOLS, 0.05, correlation=CORRELATION)
CALL, SPREAD = fi.European(100, 1), fi.Basket(10, 1, [1, -1])


class Lognormal(fi.Process):
    def __init__(self):
        super().__init__(SPOTS, 0.05, factors=3, steps=1)
        self.vol = torch.tensor(VOLS, dtype=torch.float64)

    def initial_state(self):
        return self.spot.log()

    def drift(self, time, state):
        return (self.rate - self.vol**2 / 2)[None]

    def diffusion(self, time, state):
        return (self.vol[:, None] * torch.linalg.cholesky(CORRELATION))[None]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x,
        lambda x: fi.Barrier(x, 80, "down-out", "continuous"),
        lambda x: fi.Bermudan(x, 4),
        fi.American,
    ],
)
def test_it_keeps_the_engine_of_a_model_of_its_own_assets(wrap):
    put = fi.European(100, 1, put=True)
    alone = fi.price(wrap(put), fi.BlackScholes(100, 0.2, 0.05))
    for option in (fi.OnAssets(wrap(put), 1), wrap(fi.OnAssets(put, [1]))):
        estimate = fi.price(option, MODEL)
        assert estimate.method == alone.method and float(estimate) == pytest.approx(float(alone))


@pytest.mark.parametrize("model", [MODEL, Lognormal()])
def test_the_order_counts_and_other_assets_have_no_greeks(model):
    pair = fi.BlackScholes([110, 90], [0.25, 0.3], 0.05, correlation=0.7)
    truths = fi.greeks(SPREAD, pair, which=["delta", "vega"], **SMALL)
    nested = fi.OnAssets(fi.OnAssets(SPREAD, [0, 2]), [2, 1, 0])
    greeks = fi.greeks(nested, model, which=["delta", "vega"], **SMALL)
    assert_close(greeks["price"], truths["price"].value, 0.05, 1e-4)
    for name, most in (("delta", 0.005), ("vega", 0.5)):
        assert_close(greeks[name][[2, 0]], truths[name].value, most, 1e-3)
        assert greeks[name].value[1] == 0


def test_gradients_and_the_bare_payoff():
    vols = torch.tensor(VOLS, dtype=torch.float64, requires_grad=True)
    option, model = fi.OnAssets(CALL, 1), fi.BlackScholes(SPOTS, vols, 0.05, correlation=0.3)
    fi.price(option, model).value.backward()
    assert vols.grad.tolist() == pytest.approx([0, 37.5240347, 0])
    assert_close(ts.integrate(fi.Payoff(option, MODEL), **SMALL), black_scholes(), 0.05)


def test_only_the_assets_in_use_are_simulated():
    seen = set()
    vols = [lambda t, s, i=i: seen.add(i) or 0.2 for i in range(3)]
    book = [fi.OnAssets(fi.Autocall(1, 2, 100, 0.02, 0.8, 0.7), x) for x in ([0, 2], [2])]
    fi.price(book, fi.LocalVol(SPOTS, vols, steps=4), **SMALL)
    assert seen == {0, 2}


def test_bad_assets_are_named():
    for assets in ([], [1, 1], [-1]):
        with pytest.raises(ValueError, match="assets"):
            fi.OnAssets(CALL, assets)
    with pytest.raises(TypeError, match="assets"):
        fi.OnAssets(CALL, [0.5])
    for bad, words in ((fi.OnAssets(CALL, 3), "from 0 to 2"), (fi.OnAssets(CALL, [0, 1]), "one")):
        with pytest.raises(ValueError, match=rf"option\[1\].*{words}"):
            fi.price([fi.OnAssets(CALL, 0), bad], MODEL)
