"""Runs on the simulated accelerator, which cannot be uninstalled.

It prints what the short jobs found, and the counts of some work, as JSON. With `--long` it compares
the longer checks with the CPU instead, and fails if any disagrees.
"""

import json
import sys
import traceback
from functools import cache, partial
from unittest import mock

import pytest
import torch

import device_counts
import simulated_device
import torchstrat as ts
from check_device import MOST_GAP
from helpers import ESTIMATORS, SMOOTH, assert_close, collect_less, run, same_state, smooth
from studies.cases.device_checks import CHECKS, CONTRACTS, disagreement, outcome
from studies.cases.listed import skew
from studies.peers.book_risk import example
from studies.peers.note_baseline import Note
from torchstrat import finance as fi
from torchstrat.runtime import devices, precision

EVALUATIONS = 2**12
ASIAN = fi.Asian(65, 1, 16), fi.BlackScholes(50, 0.5, 0.05)
HESTON = fi.Asian(100, 1, 4), fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)


def estimator(make, device):
    whole, resumed, back = make(device=device, drift=[0.1] * 5), make().to(device), make()
    run(whole, smooth, 2)
    whole.learn(smooth(whole.sample()[0]))
    resumed.load_state_dict(whole.state_dict())
    assert_close(run(whole, smooth, 6), SMOOTH, 0.015)
    assert run(resumed, smooth, 6).value == whole.estimate().value
    back.load_state_dict(whole.state_dict())
    assert same_state(back.to(device).state_dict(), whole.state_dict())


def placement(device):
    """Parameters may be anywhere, and the first that has left the host sets the device."""
    vol = torch.tensor(0.5, device=device, requires_grad=True)
    option, model = (
        fi.Barrier(fi.Asian(65, 1, [0.5, 1]), 99, "up-out", 2),
        fi.BlackScholes(50, vol, 0.05),
    )
    estimate = fi.price(option, model, max_evaluations=2**12, seed=0)
    estimate.value.backward()
    assert estimate.value.device == vol.grad.device == device and vol.grad != 0
    f = fi.Payoff(option, model)
    for payoff in (f, fi.Payoff(option, fi.BlackScholes(50, 0.5, 0.05)).to(device)):
        assert_close(
            ts.integrate(payoff, device=device, max_evaluations=2**13, seed=0),
            estimate.value.item(),
            0.05,
            1e-3,
        )


def table_lookup(device):
    """On CUDA a bad index ends the context, so none may reach the device."""
    table, run_op, fatal = torch.linspace(0, 2, 141).to(device), simulated_device._run, []

    def strict(op, args, kwargs):
        try:
            return run_op(op, args, kwargs)
        except (IndexError, RuntimeError) as error:
            fatal.append(error)
            raise

    with mock.patch.object(simulated_device, "_run", strict):
        for f in (lambda x: table[x], lambda x: table.gather(0, x)):
            estimate = ts.integrate(
                lambda y, f=f: f((10 * y[:, 0] + 70.5).long()),
                2,
                device=device,
                max_evaluations=2**14,
                seed=0,
            )
            assert_close(estimate, 1, 1e-3)
    assert not fatal, fatal[0]


def transforms(device):
    def f(x):
        option = fi.Barrier(fi.Asian([95, 100], 1, 2), 130 * x[1], "up-out", 2, rebate=1)
        options = {"method": "plain", "max_evaluations": 2**10, "seed": 0}
        return fi.price(option, fi.BlackScholes(100, x[0]), device=device, **options).value

    x = torch.tensor([0.2, 1.0])
    jacobian = torch.autograd.functional.jacobian
    plain, batched = (jacobian(f, x, vectorize=vectorize) for vectorize in (False, True))
    assert plain.all() and torch.allclose(plain, batched, rtol=1e-3)


def sums_are_reproducible(device):
    """No sum goes through atomic additions, or gives one thread a whole segment."""
    with device_counts.record() as seen:
        run(ts.AdaptiveStratified(2, draws=2048, device=device, seed=0), torch.exp, 2)
        ts.quantile(smooth, 5, level=0.9, device=device, max_evaluations=2**12, seed=0)
    assert seen.names["segment_reduce"] and not seen.names.keys() & device_counts.ATOMIC
    assert not seen.serial


def built_in_indices_are_not_guarded(device):
    option, model = CONTRACTS["note"]
    with device_counts.record() as seen:
        ts.integrate(fi.Payoff(option, model), device=device, max_evaluations=2**13, seed=0)
    assert seen.sites and not any("bounds.py" in site for site in seen.sites)


def a_bad_coefficient_is_named(device):
    """A batch does not wait for the check, so a comparison must not hide its NaN."""
    model = fi.LocalVol([100, 100], [lambda t, s: (s - 80).sqrt() / 20] * 2, steps=4)
    with pytest.raises(ValueError, match="vol must return finite"):
        fi.price(fi.Autocall(1, 2, [100, 100], 0.04, 0.8, 0.6), model, device=device)


def launches(option, model, device, call=fi.price, **arguments):
    with device_counts.record() as seen:
        call(option, model, device=device, seed=0, **arguments)
    return seen.ops


def growth(device):
    """The launches of many problems, and of many notes, over those of few."""
    batches = [fi.Batch(torch.linspace(90, 110, count)) for count in (2, 64)]
    model = fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, steps=4)
    few, many = (launches(fi.Asian(x, 1, 4), model, device, max_evaluations=256) for x in batches)
    names = example("book.py")
    market, notes = names["market"](), names["BOOK"]
    one, forty = (launches(x, market, device, max_evaluations=2**13) for x in (notes[:1], notes))
    return {"batch": [many / few], "book": [forty / one]} | growth_of_greeks(device)


def growth_of_greeks(device):
    """The launches of long replicates over those of short ones, and of many deltas over few."""

    def deltas(assets, evaluations):
        note = fi.Autocall(1, 2, 100, 0.03, 0.8, 0.7)
        model = fi.LocalVol([100] * assets, [skew] * assets, steps=4, correlation=0.5)
        call = partial(fi.greeks, which=["delta"], max_evaluations=evaluations)
        return launches(note, model, device, call)

    few = deltas(2, 2**12)
    return {"replicates": [deltas(2, 2**15) / few], "deltas": [deltas(8, 2**12) / few]}


def counts(device):
    found = {}
    for name, call, contract in (
        ("price", fi.price, ASIAN),
        ("greeks", fi.greeks, ASIAN),
        ("heston", fi.price, HESTON),
        ("note", fi.price, Note().contract()),
    ):
        with device_counts.record() as seen:
            result = call(*contract, device=device, max_evaluations=2**18, seed=0)
        price = result["price"] if name == "greeks" else result
        found[name] = seen.ops, seen.syncs, seen.bytes / price.evaluations, price.stderr.item()
    f, sampler = fi.Payoff(*ASIAN), ts.AdaptiveStratified(16, device=device, seed=0)
    sampler.step(f)
    with device_counts.record() as seen:
        sampler.step(f)
    return found | growth(device) | {"step": (seen.ops, seen.syncs)}


@cache
def reference(name):
    return outcome(CHECKS[name], None, EVALUATIONS)


def agrees(name, device):
    assert disagreement(reference(name), outcome(CHECKS[name], device, EVALUATIONS)) < MOST_GAP


JOBS = {name: partial(estimator, make) for name, make in ESTIMATORS.items()}
JOBS |= {name: partial(agrees, name) for name in CHECKS}
OTHERS = (
    placement,
    table_lookup,
    transforms,
    sums_are_reproducible,
    built_in_indices_are_not_guarded,
    a_bad_coefficient_is_named,
)
JOBS |= {job.__name__: job for job in OTHERS}
# Those that take over a second.
LONG = ["own process", "own prices, Bermudan", "continuous barrier", "autocall", "note", "TF32"]
LONG += ["Bermudan, learned", "Bermudan, own model", "Asian, cash", "no forward variance"]
LONG += ["continuous time", "batches", "smiles", "term sheets", "five Heston assets"]
LONG += [built_in_indices_are_not_guarded.__name__]


def failures(names, float64):
    device, found = simulated_device.install(float64), {}
    devices.LIKE_CUDA += (device.type,)
    precision.NO_FLOAT64 += (device.type,) * (not float64)
    for name in names:
        try:
            JOBS[name](device)
        except Exception:
            found[name] = traceback.format_exc()[-700:]
    return found


def main():
    torch.set_num_threads(1)
    collect_less()
    if "--long" in sys.argv:
        found = [*failures(LONG, float64=True).items(), *failures(LONG, float64=False).items()]
        sys.exit("\n".join(f"{name}: {trace}" for name, trace in found) or None)
    short = [x for x in JOBS if x not in LONG]
    seen = {"ran": len(short), "float64": failures(short, float64=True)}
    seen["counts"] = counts(simulated_device.install())
    print(json.dumps(seen | {"float32": failures(short, float64=False)}))


if __name__ == "__main__":
    main()
