import gc
import math
import subprocess
import sys
from functools import partial

import torch
from scipy.stats import norm

import torchstrat as ts
from studies.files import ROOT
from torchstrat.estimate import student_quantile
from torchstrat.finance.plan import plan_of

DIM = 5


def _build(kind, along=None):
    def make(dim=DIM, **options):
        options = {"draws": 2048, "seed": 0} | options
        if along:
            options.setdefault(
                along, [1.0] * (dim - options.get("passive", 0)) + [0.0] * options.get("passive", 0)
            )
        return kind(dim, **options)

    return make


ESTIMATORS = {
    "plain": _build(ts.MonteCarlo),
    "proportional": _build(partial(ts.Stratified, allocation="proportional"), "directions"),
    "optimal": _build(ts.Stratified, "directions"),
    "adaptive": _build(ts.AdaptiveStratified),
    "latin": _build(ts.LatinHypercube),
    "rotated": _build(ts.LatinHypercube, "rotation"),
    "sobol": _build(ts.AdaptiveSobol),
}


def smooth(y):
    return (0.5 * y[:, 0] + 0.3 * y[:, 1] - 0.2 * y[:, -1]).exp()


SMOOTH = math.exp(0.19)


def four_sigmas(dof):
    """Return the standard errors that Student's t exceeds as seldom as a normal exceeds 4."""
    return student_quantile(1 - 2 * norm.sf(4), max(dof, 8))


def assert_close(estimate, truth, most_stderr, slack=0.0):
    """Within 4 sigmas plus `slack`, with a standard error under `most_stderr`."""
    error = (
        estimate.value.detach().cpu().double() - torch.as_tensor(truth, dtype=torch.float64)
    ).abs()
    stderr = estimate.stderr.cpu().double()
    assert (error <= four_sigmas(getattr(estimate, "dof", math.inf)) * stderr + slack).all(), (
        f"{estimate} against {truth}"
    )
    assert (stderr <= torch.as_tensor(most_stderr, dtype=torch.float64)).all(), (
        f"{estimate} is too wide"
    )


def run(sampler, f, steps=8):
    for _ in range(steps):
        sampler.step(f)
    return sampler.estimate()


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def coverage(estimates, truth):
    return sum(low <= truth <= high for low, high in (e.interval() for e in estimates)) / len(
        estimates
    )


def black_scholes(spot=100.0, strike=100.0, vol=0.2, rate=0.05, dividend=0.0, maturity=1.0):
    """A call's price in closed form."""
    deviation, forward = vol * math.sqrt(maturity), spot * math.exp((rate - dividend) * maturity)
    d = math.log(forward / strike) / deviation + deviation / 2
    return math.exp(-rate * maturity) * (forward * norm.cdf(d) - strike * norm.cdf(d - deviation))


def engine_of(option, model):
    return plan_of(option, model, torch.empty(0, dtype=torch.float64)).engine


def collect_less():
    """Keep the garbage collector off the imported modules, and let it run less often."""
    gc.freeze()
    gc.set_threshold(50_000)


def python(*arguments, cwd=ROOT, check=True):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert not check or result.returncode == 0, result.stderr
    return result


def events(folder):
    """What TensorBoard would show: (step, value) by tag, with no value for a picture."""
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    reader = EventAccumulator(
        str(folder), size_guidance={"tensors": 0}, tensor_size_guidance={"images": 0}
    )
    reader.Reload()
    return {
        tag: [(e.step, next(iter(e.tensor_proto.float_val), None)) for e in reader.Tensors(tag)]
        for tag in reader.Tags()["tensors"]
    }
