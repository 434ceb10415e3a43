"""Runs on the simulated accelerator, which cannot be uninstalled, and prints JSON."""

import json
import sys
import traceback

import torch

import simulated_device
import torchstrat as ts
from check_device import CHECKS, disagreement
from helpers import ESTIMATORS, SMOOTH, assert_close, run, same_state, smooth
from torchstrat import finance as fi
from torchstrat.runtime import precision

ASIAN = fi.Asian(65, 1, 16), fi.BlackScholes(50, 0.5, 0.05)
HESTON = fi.European(100, 1), fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)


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


def counts(device):
    found = {}
    for name, call, contract in (
        ("price", fi.price, ASIAN),
        ("greeks", fi.greeks, ASIAN),
        ("heston", fi.price, HESTON),
    ):
        with simulated_device.record() as seen:
            result = call(*contract, device=device, seed=0)
        price = result["price"] if name == "greeks" else result
        found[name] = seen.ops, seen.syncs, seen.bytes / price.evaluations, price.stderr.item()
    f, sampler = fi.Payoff(*ASIAN), ts.AdaptiveStratified(16, device=device, seed=0)
    sampler.step(f)
    with simulated_device.record() as seen:
        sampler.step(f)
    return found | {"step": (seen.ops, seen.syncs)}


def main(float64):
    torch.set_num_threads(1)
    device, failures = simulated_device.install(float64), {}
    precision.NO_FLOAT64 += () if float64 else (device.type,)

    def agrees(name):
        assert disagreement(CHECKS[name], device, 2**12) < 5

    jobs = {name: lambda x=make: estimator(x, device) for name, make in ESTIMATORS.items()}
    jobs |= {name: lambda x=name: agrees(x) for name in CHECKS} | {
        "placement": lambda: placement(device)
    }
    for name, job in jobs.items():
        try:
            job()
        except Exception:
            failures[name] = traceback.format_exc()[-700:]
    print(
        json.dumps({"ran": len(jobs), "failures": failures, "counts": float64 and counts(device)})
    )


if __name__ == "__main__":
    main(sys.argv[1] == "float64")
