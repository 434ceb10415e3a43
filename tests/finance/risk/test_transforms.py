"""`price` under each of torch's ways to differentiate."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

from studies.cases.random_contracts import Own
from torchstrat import finance as fi

F64, BS = torch.float64, fi.BlackScholes
SMALL = {"max_evaluations": 2**11, "seed": 0}
START = torch.tensor([0.2, 100.0], dtype=F64)


def rows_of(f, x):
    value = f(x := x.clone().requires_grad_())
    return torch.stack([torch.autograd.grad(v, x, retain_graph=True)[0] for v in value])


def batched(f, x):
    value = f(x := x.clone().requires_grad_())
    return torch.autograd.grad(value, x, torch.eye(len(value), dtype=F64), is_grads_batched=True)[0]


def dual(f, x, tangent):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, tangent))).tangent


def by_columns(jvp):
    return lambda f, x: torch.stack([jvp(f, x, t) for t in torch.eye(len(x), dtype=F64)], 1)


JACOBIANS = {
    "vectorized": lambda f, x: functional.jacobian(f, x, vectorize=True),
    "vectorized forward": lambda f, x: functional.jacobian(
        f, x, vectorize=True, strategy="forward-mode"
    ),
    "batched": batched,
    "grad": lambda f, x: torch.stack([func.grad(lambda y, i=i: f(y)[i])(x) for i in range(3)]),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "jvp": by_columns(lambda f, x, t: func.jvp(f, (x,), (t,))[1]),
    "jvp by two backward passes": by_columns(lambda f, x, t: functional.jvp(f, x, t)[1]),
    "dual numbers": by_columns(dual),
}
PRICES = {
    "closed form": lambda x: (fi.European([90, x[1], 110], 1), BS(100, x[0], 0.05)),
    "book": lambda x: (
        [fi.Asian(x[1], 1, 3), fi.Lookback(x[1], 1, 3), fi.Asian(95, 1, 3, put=True)],
        BS(100, fi.Curve([0.5, 1], [0.25, x[0]]), cash_dividends=()),
    ),
    "a run of its own": lambda x: (fi.Asian([90, x[1], 110], 1, 3), BS(100, x[0])),
    "differences in scenarios": lambda x: (
        fi.Barrier(fi.European(90, 1), 1.2 * x[1], "up-out", 2, rebate=1),
        [
            fi.Merton(100, x[0], 1, -0.1, 0.1),
            BS(100, x[0], cash_dividends=[(0.3, 2)]),
            fi.LocalVol(x[1], lambda t, s: 2 / s.sqrt(), steps=2),
        ],
    ),
}


def priced(name):
    budget = 2**13 if name == "a run of its own" else 2**11
    return lambda x: fi.price(*PRICES[name](x), max_evaluations=budget, seed=0).value


@pytest.fixture(scope="module")
def by_backward():
    return {name: rows_of(priced(name), START) for name in PRICES}


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.parametrize("way", JACOBIANS)
def test_every_way_gives_the_jacobian_of_backward(way, name, by_backward):
    found = JACOBIANS[way](priced(name), START)
    assert found.any(1).all()
    torch.testing.assert_close(found, by_backward[name], rtol=1e-8, atol=1e-10)


def test_the_vegas_of_three_calls(by_backward):
    vegas = by_backward["closed form"][:, 0].tolist()
    assert vegas == pytest.approx([27.1626, 37.5240, 39.5760], abs=5e-5)


def twice(f, x):
    (slope,) = torch.autograd.grad(f(x := x.clone().requires_grad_()), x, create_graph=True)
    return torch.autograd.grad(slope.sum(), x)


@pytest.mark.parametrize(
    "second",
    [
        twice,
        functional.hessian,
        lambda f, x: functional.hessian(f, x, vectorize=True),
        lambda f, x: functional.hvp(f, x, x),
        *(
            lambda f, x, a=a, b=b: a(b(f))(x)
            for a in (func.jacrev, func.jacfwd)
            for b in (func.jacrev, func.jacfwd)
        ),
    ],
)
def test_a_second_derivative_points_to_greeks(second):
    with pytest.raises(RuntimeError, match="greeks gives gamma"):
        second(lambda x: priced("closed form")(x).square().sum(), START)


@pytest.mark.parametrize("way", ["vectorized", "jacrev", "jacfwd", "dual numbers"])
@pytest.mark.parametrize("pay", [torch.relu, lambda x: (x > 0).double()])
def test_a_tensor_in_a_closure_is_refused(way, pay):
    def f(x):
        strike = x[1]
        option = Own(1, 1, lambda s: pay(s[:, 0] - strike))
        return fi.price(option, BS(100, x[0]), **SMALL).value

    with pytest.raises(RuntimeError, match="not an attribute"):
        JACOBIANS[way](f, START)


def test_a_constant_in_a_closure_is_not():
    def f(vol):
        strike = torch.tensor(50.0) * 2
        option = Own(1, 1, lambda s: (s[:, 0, 0] - strike).relu())
        return fi.price(option, BS(100, vol), max_evaluations=2**15, seed=0)

    assert func.grad(lambda x: f(x).value)(START[0]).item() == pytest.approx(39.695, rel=1e-2)


@pytest.mark.parametrize("way", [func.grad, func.jacfwd])
def test_greeks_do_not_pass_for_constants(way):
    with pytest.raises(RuntimeError, match="name the higher Greek"):
        way(lambda x: fi.greeks(fi.European(100, 1), BS(x, 0.2))["delta"].value)(START[1])


def test_a_modules_parameters_under_functional_call():
    class Pricer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = BS(torch.nn.Parameter(START[1].clone()), torch.nn.Parameter(START[0] * 1))

        def forward(self):
            return fi.price(fi.Asian(100, 1, 3), self.model, **SMALL).value

    pricer = Pricer()
    found = func.grad(lambda x: func.functional_call(pricer, x))(dict(pricer.named_parameters()))
    pricer().backward()
    assert all(found[name] == x.grad != 0 for name, x in pricer.named_parameters())
