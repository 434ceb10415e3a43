"""The accelerator path. The tests that need CUDA are skipped without it."""

import collections
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchstrat as ts
from helpers import SMOOTH, assert_close, run, same_state, smooth
from studies.cases.listed import contract
from studies.peers.note_baseline import Note
from torchstrat import finance as fi
from torchstrat.estimators.state import draft
from torchstrat.estimators.stepper import STEPS
from torchstrat.integration.settings import Settings
from torchstrat.runtime import memory
from torchstrat.runtime.devices import send
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.transform import ChangeOfVariables

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
HESTON = (100, 0.04, 1.5, 0.04, 0.3, -0.7)
CONTRACTS = {
    "european": lambda: (fi.European([90, 110], 1), fi.BlackScholes(100, 0.2)),
    "digital": lambda: (fi.Digital(100, 1), fi.Heston(*HESTON, steps=3)),
    "asian": lambda: (fi.Asian(100, 1, [0, 0.5, 1], past=[99]), fi.BlackScholes(100, 0.2)),
    "continuous": lambda: (
        fi.Asian(100, 1, 3, continuous=True),
        fi.Heston(*HESTON, steps=3, scheme="alfonsi"),
    ),
    "spread": lambda: (fi.Basket(1, 1, [1, -1]), fi.BlackScholes([50, 48], 0.2, correlation=0.3)),
    "barrier": lambda: contract("barrier-60"),
}


class Ops(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", CONTRACTS)
def test_a_step_runs_on_meta(make, name):
    f = fi.Payoff(*CONTRACTS[name]())
    sampler = make(f.dim, passive=f.passive, draws=256, drift=[0.1] + [0] * (f.dim - 1))
    sampler.step(f)
    sampler.to("meta")
    assert sampler.step(f.to("meta")).estimate.value.is_meta
    assert sampler.sample()[0].is_meta


def test_several_directions_run_on_meta():
    sampler = ts.AdaptiveStratified(5, directions=2, strata=[-1.0, 0.5], device="meta")
    assert sampler.step(smooth).directions.shape == (5, 2)


def test_ops_and_reads_do_not_grow(make):
    tallies = []
    for draws in (512, 32_768):  # the default strata grow too
        sampler = make(draws=draws)
        run(sampler, smooth, 2)
        if isinstance(sampler, ts.AdaptiveSobol):  # the same rotation, and no table to rebuild
            sampler = make(draws=draws // 4, drift=[0.1] * 5).eval()
            run(sampler, smooth, 1)
        with Ops() as ops:
            sampler.step(smooth)
        tallies.append(ops.counts)
    assert (
        tallies[0]["_local_scalar_dense.default"] == tallies[1]["_local_scalar_dense.default"] == 1
    )
    assert tallies[1].total() <= tallies[0].total()


def test_a_steps_tensor_work_compiles_as_one_graph(make):
    sampler, f = make(draws=512), smooth
    if isinstance(sampler, ts.AdaptiveSobol):  # a payoff is slow to trace, and the same for all
        f = fi.Payoff(*contract("barrier-60"))
        sampler = make(f.dim, draws=512)
    run(sampler, f, 2)
    noise = sampler._draw(sampler._stream(STEPS, 2), 512)

    def work(noise):
        return sampler._advance(Integrand(f, 512), draft(sampler._state), noise).summary.mean

    torch.compiler.reset()
    assert torch.allclose(torch.compile(work, fullgraph=True, backend="eager")(noise), work(noise))


def test_autocast_changes_nothing(make):
    f = fi.Payoff(*contract("basket-0.5"))
    plain, cast = make(f.dim), make(f.dim)
    run(plain, f, 2)
    with torch.autocast("cpu", torch.bfloat16):
        run(cast, f, 2)
    assert same_state(plain.state_dict(), cast.state_dict())


def test_reduced_precision_products_are_never_used(make):
    f = fi.Payoff(*contract("basket-0.5"))
    sampler, dtypes = make(f.dim, drift=[0.01] * f.dim), set()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.__name__.split(".")[0] in ("mm", "addmm", "mv", "bmm"):
                dtypes.add(args[0].dtype)
            return func(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("medium")
    try:
        with Products():
            run(sampler, f, 2)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert dtypes == {torch.float64}


def test_float32_accumulators_suffice(make, monkeypatch):
    """As on MPS, which has no float64."""
    monkeypatch.setattr("torchstrat.runtime.precision.NO_FLOAT64", ("cpu",))
    sampler = make()
    assert_close(run(sampler, smooth), SMOOTH, 0.012)
    on_host = ChangeOfVariables._fields if isinstance(sampler, ts.AdaptiveSobol) else ()
    kept = [x for name, x in sampler.state_dict().items() if name not in on_host]
    assert {x.dtype for x in kept if x.is_floating_point()} == {torch.float32}


@needs_cuda
def test_cuda_estimates_and_resumes(make):
    whole, resumed = make(device="cuda"), make().to("cuda")
    run(whole, smooth, 2)
    resumed.load_state_dict(whole.state_dict())
    assert_close(run(whole, smooth), SMOOTH, 0.012)
    assert run(resumed, smooth).value == whole.estimate().value


@needs_cuda
@pytest.mark.parametrize("name", CONTRACTS)
def test_cuda_greeks_match_the_cpu(name):
    cpu, cuda = (fi.greeks(*CONTRACTS[name](), device=d, seed=0)["delta"] for d in ("cpu", "cuda"))
    assert_close(cuda, cpu.value, 1e-2, slack=4 * cpu.stderr)


@needs_cuda
def test_a_cuda_step_waits_only_for_its_check_and_its_svd(make):
    f = fi.Payoff(*contract("asian-0.5-65"))
    sampler = make(f.dim, device="cuda")
    run(sampler, f, 2)
    with warnings.catch_warnings(record=True, action="always") as seen:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            sampler.step(f)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    waits = [x for x in seen if "called a synchronizing" in str(x.message)]
    assert len(waits) == (3 if isinstance(sampler, ts.AdaptiveStratified) else 1)


@needs_cuda
def test_cuda_goes_on_when_its_memory_runs_out(monkeypatch):
    terms, options = Note().contract(), {"device": "cuda", "max_evaluations": 2**19, "seed": 0}
    expected = fi.greeks(*terms, which=["delta"], **options)["delta"]
    torch.cuda.empty_cache()
    failures = torch.cuda.memory_stats()["num_ooms"]
    torch.cuda.set_per_process_memory_fraction(2**30 / torch.cuda.mem_get_info()[1])
    try:
        assert memory.free_bytes(expected.value.device) < 2**30
        monkeypatch.setattr(memory, "free_bytes", lambda device: 2**36)
        found = fi.greeks(*terms, which=["delta"], **options)["delta"]
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert torch.cuda.memory_stats()["num_ooms"] > failures
    assert_close(found, expected.value.cpu(), 0.01)


def test_an_accelerator_gets_a_larger_default_budget():
    budgets = (Settings({"device": x}, []).goal.evaluations for x in ("cpu", "meta"))
    assert [*budgets] == [2**18, 2**20]


def test_nothing_relies_on_the_default_device(make):
    with torch.device("meta"):
        estimate = run(make(device="cpu"), smooth)
    assert_close(estimate, SMOOTH, 0.012)


@pytest.mark.parametrize("f", [lambda y: y[:, 0].abs() > 5, lambda y: y.norm(dim=1) + y[:, 0] > 3])
def test_no_pilot_relies_on_the_default_device(f):
    with torch.device("meta"):
        estimate = ts.integrate(f, 3, device="cpu", seed=0)
    assert estimate.value == ts.integrate(f, 3, seed=0).value


def test_an_upload_to_cuda_comes_from_pinned_memory():
    calls = []

    class Recorded(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ == "pin_memory" or torch.device("cuda") in args[1:]:
                calls.append((func.__name__, args[0].is_contiguous(), kwargs))
                return args[0]
            return func(*args, **(kwargs or {}))

    with Recorded():
        send(torch.ones(()).expand(3), torch.device("cuda"))
    assert calls == [("pin_memory", True, None), ("to", True, {"non_blocking": True})]


class Surface(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, time, prices):
        return self.level / prices.sqrt()


@pytest.mark.parametrize("way", ["wrapped", "in place", "function"])
def test_a_compiled_surface_stays_compiled_and_has_its_derivatives(way):
    graphs, runs = [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return lambda *args: runs.append(1) or graph(*args)

    def results(surface):
        contract = fi.Asian(100, 1, 2), fi.LocalVol(100, surface, steps=2)
        estimate = fi.price(*contract, max_evaluations=2**11, seed=0)
        greeks = fi.greeks(*contract, which=["gamma", "vega"], max_evaluations=2**11, seed=0)
        own = list(contract[1].parameters())
        slopes = torch.autograd.grad(estimate.value, own) if own else ()
        return [float(x) for x in (estimate, *greeks.values(), *slopes)]

    torch.compiler.reset()
    plain = (lambda time, prices: 2 / prices.sqrt()) if way == "function" else Surface()
    expected = results(plain)
    if way == "in place":
        plain.compile(backend=backend, dynamic=True)
    surface = plain if way == "in place" else torch.compile(plain, backend=backend, dynamic=True)
    assert results(surface) == pytest.approx(expected, rel=1e-9) and runs
    compiled, ran = len(graphs), len(runs)
    results(surface)
    assert (len(graphs), len(runs)) == (compiled, 2 * ran)
