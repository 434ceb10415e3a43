"""Inputs of other laws than the standard normal."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import torchstrat as ts
from helpers import assert_close

A, B = torch.tensor([1.5, 2.5], dtype=torch.float64)
PAIRS = [
    (laws.Normal(A, B), stats.norm(1.5, 2.5)),
    (laws.LogNormal(A, B), stats.lognorm(2.5, scale=math.exp(1.5))),
    (laws.Uniform(0 * A, B), stats.uniform(0, 2.5)),
    (laws.Exponential(B), stats.expon(scale=0.4)),
    (laws.Laplace(A, B), stats.laplace(1.5, 2.5)),
    (laws.Cauchy(A, B), stats.cauchy(1.5, 2.5)),
    (laws.Gumbel(A, B), stats.gumbel_r(1.5, 2.5)),
    (laws.HalfNormal(B), stats.chi(1, scale=2.5)),
    (laws.HalfCauchy(B), stats.halfcauchy(scale=2.5)),
    (laws.Weibull(A, B), stats.weibull_min(2.5, scale=1.5)),
    (laws.Pareto(A, B), stats.pareto(2.5, scale=1.5)),
    (laws.GeneralizedPareto(0 * A, B, A), stats.genpareto(1.5, scale=2.5)),
    (laws.Kumaraswamy(A**0, B), stats.beta(1, 2.5)),
    (laws.Gamma(A, B), stats.gamma(1.5, scale=0.4)),
    (laws.InverseGamma(A, B), stats.invgamma(1.5, scale=2.5)),
    (laws.Chi2(B), stats.chi2(2.5)),
    (laws.Beta(A, B), stats.beta(1.5, 2.5)),
    (laws.StudentT(B, A, B), stats.t(2.5, 1.5, 2.5)),
    (laws.Poisson(B), stats.poisson(2.5)),
    (stats.Normal(mu=1.5, sigma=2.5), stats.norm(1.5, 2.5)),
]


def inputs(distributions):
    return ts.with_inputs(lambda x: x, distributions)


@pytest.mark.parametrize(("law", "exact"), PAIRS, ids=[type(x).__name__ for x, _ in PAIRS])
def test_both_tails_keep_their_precision(law, exact):
    z = np.array([-8, -3, -0.2, 0, 0.2, 3, 8])
    expected = np.where(z < 0, exact.ppf(stats.norm.cdf(z)), exact.isf(stats.norm.sf(z)))
    for own in (law, exact):
        normals = torch.tensor(z[:, None], requires_grad=True)
        found = inputs([own])(normals)[:, 0]
        assert np.allclose(found.detach(), expected, rtol=1e-9, atol=0)
        if hasattr(exact, "pdf"):
            slopes = torch.autograd.grad(found.sum(), normals)[0][:, 0]
            assert np.allclose(slopes, stats.norm.pdf(z) / exact.pdf(expected), rtol=1e-6, atol=0)


def test_a_failure_probability_of_one_in_a_billion_in_float32():
    law = stats.weibull_min(1.5)
    f = ts.with_inputs(lambda x: x.amax(1) > law.isf(5e-10), [law, laws.Weibull(1.0, 1.5)])
    assert_close(ts.integrate(f, max_evaluations=2**16, seed=0), 1e-9, 2e-11)


def test_laws_with_several_inputs_lie_in_a_row():
    covariance = np.array([[2.0, -1], [-1, 1]])
    pair = laws.MultivariateNormal(torch.ones(2).double(), torch.tensor(covariance))
    f = inputs([pair, stats.multivariate_normal([1, 1], covariance), stats.expon(scale=[1, 2])])
    x = f(torch.eye(7, 6).double())
    assert f.dim == 6 and np.allclose(x[6], [1, 1, 1, 1, math.log(2), math.log(4)])
    roots = (x[:4] - x[6])[:, :4]
    assert np.allclose(roots.T @ roots, np.kron(np.eye(2), covariance))


def test_gradients_flow_where_torch_has_an_inverse():
    rate, shape = (torch.tensor(2.0, requires_grad=True) for _ in range(2))
    f = ts.with_inputs(lambda x: x.sum(1), [laws.Exponential(rate), laws.Gamma(3.0, rate)])
    ts.LatinHypercube(2, seed=0).step(f).value.backward()
    assert rate.grad.item() == pytest.approx(-1, rel=2e-3)
    with pytest.raises(RuntimeError, match="cannot invert Gamma"):
        inputs(laws.Gamma(shape, 1.0))(torch.zeros(1, 1)).sum().backward()


@pytest.mark.parametrize(
    "law",
    [
        laws.Dirichlet(torch.ones(2)),
        laws.Normal(torch.ones(2, 2), 1),
        stats.gamma,
        stats.gamma(-1),
        3.0,
    ],
)
def test_a_law_that_cannot_be_used_is_named_by_its_place(law):
    with pytest.raises(TypeError, match=r"distributions\[1\] \(.*\) cannot be used"):
        inputs([stats.norm(), law])


def test_an_input_too_large_for_float32_stays_finite():
    f = ts.with_inputs(lambda x: x[:, 0], torch.distributions.Cauchy(0.0, 1.0))
    assert f(torch.tensor([[-14.0], [14.0]])).abs().tolist() == [torch.finfo().max] * 2
