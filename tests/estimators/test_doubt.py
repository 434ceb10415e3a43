"""Where few draws stand behind a result, its error bar says so by itself."""

import math
import warnings

import pytest
import torch
from scipy.stats import norm
from torch.distributions import Cauchy, Pareto

import torchstrat as ts
from helpers import ESTIMATORS, assert_close, run
from torchstrat import finance as fi

F64 = torch.float64


def doubted(call, *arguments, **options):
    with pytest.warns(ts.AccuracyWarning):
        found = call(*arguments, **options)
    assert not found.converged
    return found


def of_law(law):
    return ts.with_inputs(lambda x: x[:, 0], law)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda y: y[:, 0] - y[:, 1] > 5.2, norm.sf(5.2 / 2**0.5)),
        (lambda y: (y[:, 0] - y[:, 1] - 5).relu(), 7.175e-5),
        (lambda y: (4 * y[:, 1]).exp(), math.exp(8)),
        (lambda y: (-400 * (y - 1).square().sum(1)).exp(), (801**-0.5 * math.exp(-400 / 801)) ** 5),
    ],
)
def test_no_estimator_is_confident_and_wrong(name, f, truth):
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        found = [run(ESTIMATORS[name](seed=seed, dtype=F64), f, 4) for seed in range(6)]
    assert all(abs(x.value - truth) < 6 * x.stderr for x in found)


def test_a_few_hits_of_an_indicator_keep_a_useful_error_bar():
    found = doubted(run, ts.MonteCarlo(1, draws=2**14, seed=0), lambda y: y[:, 0] > 3.2, 1)
    assert_close(found, norm.sf(3.2), norm.sf(3.2))


def test_a_heavy_tail_that_float32_cuts_short_widens_the_error_bar():
    assert_close(doubted(ts.integrate, of_law(Pareto(1.0, 1.1)), seed=0), 11, 0.01)
    assert_close(ts.integrate(of_law(Pareto(1.0, 1.5)), seed=0, dtype=F64), 3, 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_an_infinite_mean_has_an_infinite_error_bar(dtype):
    cauchy, options = of_law(Cauchy(0.0, 1.0)), {"seed": 0, "dtype": dtype}
    found = [
        doubted(ts.integrate, cauchy, **options),
        doubted(ts.integrate, of_law(Pareto(1.0, 0.8)), **options),
        doubted(ts.expected_shortfall, cauchy, level=0.99, **options),
        doubted(ts.integrate, lambda y: y[:, 0] ** 2 / 2, 3, log=True, **options),
    ]
    assert all(x.stderr.isinf() for x in found)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_each_of_many_outputs_has_an_honest_error_bar(dtype):
    centres = torch.randn(1000, 4, generator=torch.Generator().manual_seed(0)).double()
    options = {"log": True, "max_evaluations": 2**14, "seed": 0, "dtype": dtype}
    found = doubted(
        ts.integrate, lambda y: -(torch.cdist(y.double(), centres) ** 2) / 0.02, 4, **options
    )
    truth = 2 * math.log(1 / 101) - centres.square().sum(1) / 2.02
    assert not ((found.value - truth).abs() > 6 * found.stderr).any()


def test_the_doubt_stays_with_its_own_output():
    def f(y):
        return torch.stack([y[:, 0].square(), 0 * y[:, 0]], 1)

    found = doubted(ts.integrate, f, 2, max_evaluations=2**14, seed=0)
    assert_close(found.map(lambda x: 2 * x[0]), 2, 0.01)
    assert found.map(torch.sum).stderr.isinf()


def test_a_price_that_no_draw_hits_is_in_doubt_by_one_draws_share_of_the_spot():
    class Never(fi.Option):
        def forward(self, prices):
            return (prices[:, 0, 0] - 1e9).relu()

    found = doubted(fi.price, Never(1), fi.BlackScholes(100, 0.2), max_evaluations=2**14, seed=0)
    assert found.value == 0 and 100 / 2**14 <= found.stderr < 400 / 2**14


def test_an_old_checkpoint_of_a_pilot_that_did_not_settle_is_still_in_doubt():
    sampler = ts.AdaptiveSobol(2, draws=256, seed=0)
    sampler.step(lambda y: y.sum(1).exp())
    state = sampler.state_dict()
    text = bytes(state["scalars"].tolist()).replace(
        b'"values": {', b'"values": {"unsettled": true, '
    )
    older = {"scalars": torch.tensor([*text], dtype=torch.uint8), "format_version": torch.tensor(3)}
    sampler.load_state_dict(state | older)
    assert doubted(sampler.estimate).stderr.isinf()


def test_latin_replicates_that_nearly_tie_on_a_jump():
    def f(y):
        return (y[:, 0] > norm.isf(100.03 / 256)) + 0.01 * y[:, 1].tanh()

    found = (ts.LatinHypercube(2, draws=2048, seed=x, dtype=F64).step(f).estimate for x in range(8))
    for estimate in found:
        assert_close(estimate, 100.03 / 256, 2e-3)
