import itertools

import pytest
import torch

import torchstrat as ts
from helpers import engine_of, run, smooth
from studies.cases.random_contracts import Own
from torchstrat import finance as fi
from torchstrat.estimators import adaptive_sobol
from torchstrat.finance.batch.points import Points
from torchstrat.runtime import memory
from torchstrat.sampling.design import Design
from torchstrat.sampling.strata import group_sums, segment_sums


def cramped(f, most, rows):
    def limited(x):
        if len(x) > most:
            raise torch.OutOfMemoryError("out of memory")
        rows.append(len(x))
        return f(x)

    return limited


def test_running_out_of_memory_loses_nothing_and_counts_nothing_twice(make):
    rows = []
    tight = run(make(dtype=torch.float64), cramped(smooth, 300, rows), 3)
    roomy = run(make(dtype=torch.float64), smooth, 3)
    assert tight.evaluations == roomy.evaluations == sum(rows)
    assert float(tight) == pytest.approx(float(roomy), rel=1e-9)


def test_greeks_and_backward_halve_their_batches_too():
    def results(most):
        vol = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
        option = Own(1, 16, cramped(lambda s: (s.mean((1, 2)) - 100).relu(), most, []))
        contract, options = (
            (option, fi.BlackScholes(100, vol)),
            {"max_evaluations": 2**13, "seed": 0},
        )
        fi.price(*contract, **options).value.backward()
        return [float(vol.grad), *map(float, fi.greeks(*contract, **options).values())]

    assert results(200) == pytest.approx(results(10**9), rel=1e-6)


def test_greeks_go_on_when_their_points_do_not_fit(monkeypatch):
    def results(most):
        def points(design, block):
            sizes.append(block.rows)
            if block.rows > most:
                raise torch.OutOfMemoryError("out of memory")
            return original(design, block)

        monkeypatch.setattr(Design, "block", points)
        option = Own(1, 16, lambda s: (s.mean((1, 2)) - 100).relu())
        greeks = fi.greeks(option, fi.BlackScholes(100, 0.2), max_evaluations=2**16, seed=0)
        return [*map(float, greeks.values())]

    original, sizes = Design.block, []
    tight = results(2**11)
    assert max(sizes) > 2**11 and tight == pytest.approx(results(10**9), rel=1e-6)


def test_a_run_goes_on_when_the_values_of_a_step_do_not_fit(monkeypatch):
    options, original = {"max_evaluations": 2**16, "seed": 0}, adaptive_sobol.replicate_means
    roomy, sizes = ts.integrate(smooth, 5, dtype=torch.float64, **options), []

    def means(terms, *rest):
        if terms.shape[1] > 500:
            raise torch.OutOfMemoryError("out of memory")
        sizes.append(terms.shape[1])
        return original(terms, *rest)

    monkeypatch.setattr(adaptive_sobol, "replicate_means", means)
    tight = ts.integrate(smooth, 5, dtype=torch.float64, **options)
    assert max(sizes) == 256 and tight.evaluations == roomy.evaluations
    assert float(tight) == pytest.approx(float(roomy), rel=1e-12)


def test_a_batch_takes_fewer_problems_at_once_when_memory_runs_out(monkeypatch):
    def prices():
        option = fi.Asian(fi.Batch(torch.linspace(90, 110, 13)), 1, 4)
        return fi.price(option, fi.BlackScholes(100, 0.2), max_evaluations=2**9, seed=0).value

    def points(self, rows, *rest):
        return original(self, cramped(torch.clone, 3, sizes)(rows), *rest)

    roomy, original, sizes = prices(), Points.__call__, []
    monkeypatch.setattr(Points, "__call__", points)
    assert torch.allclose(prices(), roomy, rtol=1e-12) and max(sizes) == 3


def test_no_memory_at_all_is_still_an_error():
    with pytest.raises(torch.OutOfMemoryError):
        ts.integrate(cramped(smooth, 0, []), 5)


def test_a_batch_allows_for_its_outputs_and_the_free_memory(monkeypatch):
    f = engine_of(
        fi.Asian(torch.linspace(80, 120, 41), 1, 252), fi.BlackScholes(100, 0.2)
    ).with_hints()
    monkeypatch.setattr(memory, "free_bytes", lambda device: 2**32)
    rows = memory.default_batch_size(f.dim, torch.device("cuda"), f)
    assert 2**27 < rows * 41 * 252 * 8 * 4 <= 2**30


def test_a_batch_grows_with_a_large_card(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device: 80 * 2**30)
    assert 2**30 <= memory.default_batch_size(1000, torch.device("cuda")) * 1000 * 8 < 2**33


def test_segment_sums_are_group_sums():
    labels, values = torch.tensor([0, 0, 2, 2, 2]), torch.arange(10.0).view(5, 2).requires_grad_()
    assert torch.equal(segment_sums(values, labels, 4), group_sums(values, labels, 4))
    assert torch.autograd.grad(segment_sums(values, labels, 4)[2].sum(), values)[0].sum() == 6
    assert torch.autograd.gradgradcheck(
        lambda x: segment_sums(x, labels, 4).square(), values.double()
    )


def test_backward_does_not_depend_on_the_free_memory_of_the_moment(monkeypatch):
    def vega(sizes):
        vol = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
        option = Own(1, 2, lambda s: (s.mean((1, 2)) > 100).to(s.dtype))
        value = fi.price(option, fi.BlackScholes(100, vol), max_evaluations=2**13, seed=0).value
        with monkeypatch.context() as patch:
            patch.setattr(
                "torchstrat.estimators.stepper.default_batch_size", lambda *_: next(sizes)
            )
            return torch.autograd.grad(value, vol)[0].item()

    assert vega(itertools.cycle([4096, 64, 1024, 128])) == pytest.approx(
        vega(itertools.repeat(4096))
    )
