"""The derivatives of `integrate`, and torch's other habits."""

import io
import math

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks

import torchstrat as ts
from helpers import assert_close
from studies.files import ROOT
from torchstrat import finance as fi

F64 = torch.float64
RUN = {"max_evaluations": 2**13, "seed": 0, "dtype": F64}
SLOPE = 0.5 * math.exp(0.125)  # of E exp(a Y) = exp(a² / 2), at a = 0.5


def half():
    return torch.tensor(0.5, dtype=F64, requires_grad=True)


def mean(a, **arguments):
    return ts.integrate(lambda y: (a * y[:, 0]).exp(), 2, **RUN | arguments).value


@pytest.mark.parametrize(
    ("method", "tolerance"), [("auto", 2e-3), ("stratified", 0.1), ("latin", 0.05), ("plain", 0.2)]
)
def test_the_value_has_the_gradient_of_fs_tensors(method, tolerance):
    (slope,) = torch.autograd.grad(mean(a := half(), method=method), a)
    assert slope.item() == pytest.approx(SLOPE, rel=tolerance)


def test_a_tensor_and_what_was_made_of_it_each_count_once():
    a = half()
    b = a.square()
    value = ts.integrate(lambda y: torch.stack([a * y[:, 0] ** 2, b + y[:, 0]], 1), 1, **RUN).value
    (value @ torch.tensor([2.0, 3.0], dtype=F64) + b).backward()
    assert a.grad.item() == pytest.approx(2 + 3 + 1, rel=1e-3)


def test_a_log_has_a_gradient():
    a = half()
    ts.integrate(lambda y: a * y[:, 0] - 700, 1, log=True, **RUN).value.backward()
    slope = torch.func.grad(
        lambda a: ts.integrate(lambda y: a * y[:, 0], 1, log=True, **RUN).value
    )(half().detach())
    assert [a.grad.item(), slope.item()] == pytest.approx([0.5, 0.5], rel=2e-3)


def test_forward_mode_and_torch_func():
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(half().detach(), torch.ones((), dtype=F64))
        slopes = [forward_ad.unpack_dual(mean(dual)).tangent]
    slopes += [how(mean)(half().detach()) for how in (torch.func.grad, torch.func.jacfwd)]
    assert torch.stack(slopes).tolist() == pytest.approx([SLOPE] * 3, rel=2e-3)


def test_no_graph_holds_more_than_a_batch():
    sizes, a = [], half()
    with saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
        mean(a, batch_size=256).backward()
    assert max(sizes) <= 2 * 256


def test_a_loops_variable_is_that_of_its_own_turn():
    a, values = half(), []
    for power in (2, 4):
        values.append(ts.integrate(lambda y: a * y[:, 0] ** power, 1, **RUN).value)  # noqa: B023
    sum(values).backward()
    assert a.grad.item() == pytest.approx(1 + 3, rel=1e-2)


def test_a_gradient_that_would_be_wrong_is_refused():
    a, state = half(), {"power": 2}
    moving = ts.integrate(lambda y: a * (y[:, 0] > a), 1, **RUN).value
    with pytest.raises(RuntimeError, match="f jumps"):
        moving.backward()
    ts.integrate(lambda y: a * (y[:, 0] > 0), 1, **RUN).value.backward()
    assert a.grad.item() == pytest.approx(0.5, rel=1e-2)
    changed = ts.integrate(lambda y: a * y[:, 0] ** state["power"], 1, **RUN).value
    state["power"] = 4
    with pytest.raises(RuntimeError, match="no longer gives"):
        changed.backward()


def test_no_grad_gives_no_graph():
    with torch.no_grad():
        assert not mean(half()).requires_grad


def test_torchs_seed_repeats_a_run():
    def run(seed):
        torch.manual_seed(seed)
        price = fi.price(fi.Asian(100, 1, 3), fi.BlackScholes(100, 0.2), max_evaluations=512)
        return [ts.MonteCarlo(1, draws=2).sample()[0].sum().item(), float(price)]

    assert run(0) == run(0) and not set(run(0)) & set(run(1))


def test_a_compiled_function_breaks_its_graph_at_each_call():
    sampler, graphs = ts.AdaptiveStratified(2, draws=512, seed=0), []

    def loss(a):
        points, weights = sampler.sample()
        values = (a * points[:, 0]).exp()
        sampler.learn(values)
        total = weights @ values + sampler.step(lambda y: (a * y[:, 0]).exp()).value + mean(a)
        terms = fi.Asian(100, 1, 2), fi.BlackScholes(100, a)
        vega = fi.greeks(*terms, which=["vega"], **RUN)["vega"].value
        return total + fi.price(*terms, **RUN).value / vega

    a = half()
    torch.compile(loss, backend=lambda graph, _: graphs.append(graph) or graph)(a).backward()
    assert a.grad.item() == pytest.approx(3 * SLOPE + 1, abs=0.3)
    traces = [node.stack_trace or "" for graph in graphs for node in graph.graph.nodes]
    assert any("test_gradient" in x for x in traces)
    assert not [x for x in traces if "torchstrat/" in x]


def test_a_warm_start_loads_from_a_checkpoint():
    terms = fi.Asian(190, 1, 3), fi.LocalVol(100, lambda t, s: 0.2, steps=3)
    first, file = fi.price(*terms, **RUN), io.BytesIO()
    torch.save({"last": first}, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)["last"]
    kept, restored = (fi.price(*terms, warm_start=x, **RUN) for x in (first, loaded))
    assert kept.value == restored.value != first.value


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/checkpoints").glob("price-*.pt")), ids=lambda path: path.stem
)
def test_every_released_warm_start_keeps_its_importance_sampling(path):
    saved = torch.load(path, weights_only=True)
    terms = fi.Asian(190, 1, 3), fi.LocalVol(100, lambda t, s: 0.2, steps=3)
    found = fi.price(*terms, warm_start=saved, max_evaluations=2**10, seed=0)
    assert found.evaluations == 2**10  # no pilot
    assert_close(found, saved.value, 0.03 * saved.value, 4 * saved.stderr)
