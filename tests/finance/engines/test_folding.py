"""Folding a rotation into a model's loadings must change nothing but the time."""

import pytest
import torch

import torchstrat as ts
from helpers import assert_close, black_scholes, engine_of
from torchstrat import finance as fi

F64 = torch.float64
PAIR = fi.BlackScholes([100, 90], [0.2, 0.3], 0.05, correlation=0.4)
CONTRACTS = {
    "basket": (fi.Basket([90, 100], 1, [0.5, 0.5]), PAIR),
    "watched basket": (fi.Barrier(fi.Basket(90, 1, [0.5, 0.5]), 120, "up-out", 3), PAIR),
    "asian": (fi.Asian(100, 1, [0, 0.3, 1], past=[99]), fi.BlackScholes(100, 0.2, 0.05)),
    "long asian": (fi.Asian(100, 1, 40), fi.BlackScholes(100, 0.2, 0.05)),
}


@pytest.mark.parametrize("form", ["payoff", "smooth"])
@pytest.mark.parametrize("name", CONTRACTS)
def test_values_are_the_same(name, form):
    f = (fi.Payoff if form == "payoff" else engine_of)(*CONTRACTS[name]).with_hints()
    generator = torch.Generator().manual_seed(0)
    points, matrix = torch.randn(50 + f.dim, f.dim, dtype=F64, generator=generator).split(50)

    def transform(x):
        return x @ matrix / f.dim**0.5 + 0.1

    expected = f(transform(points))
    assert expected.std() > 0
    assert torch.allclose(f.fold(transform, points)(points), expected)


def test_a_large_step_keeps_its_gradient():
    vol = torch.tensor(0.2, dtype=F64, requires_grad=True)
    f = fi.Payoff(fi.Asian(100, 1, 8), fi.BlackScholes(100, vol))
    folded, opaque = (
        ts.AdaptiveSobol(8, draws=2**18, drift=[0.1] * 8, dtype=F64, seed=0).eval().step(g).value
        for g in (f, lambda y: f(y))
    )
    assert torch.allclose(*(torch.autograd.grad(x, vol)[0] for x in (folded, opaque)))


class Doubled(fi.Payoff):
    def forward(self, normals):
        return 2 * super().forward(normals)


@pytest.mark.parametrize("change", ["subclass", "hook", "model hook"])
def test_a_users_changes_are_not_bypassed(change):
    f = (Doubled if change == "subclass" else fi.Payoff)(
        fi.European(0, 1), fi.BlackScholes(100, 0.2, 0.05)
    )
    if change != "subclass":
        (f if change == "hook" else f.model).register_forward_hook(lambda _, x, out: 2 * out)
    step = ts.AdaptiveSobol(1, draws=2**19, dtype=F64, seed=0).eval().step(f)
    assert_close(step.estimate, 2 * black_scholes(strike=1e-12), 1e-2)


def test_a_wrong_dim_is_still_named():
    f = fi.Payoff(*CONTRACTS["asian"])
    with pytest.raises(ValueError, match="dim=payoff.dim"):
        ts.AdaptiveSobol(8, draws=2**17).eval().step(f)
