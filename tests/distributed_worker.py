"""One rank of the distributed tests. It saves what it saw in the given folder."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import torch
import torch.distributed as dist

import torchstrat as ts
from helpers import ESTIMATORS, run, smooth
from studies.cases.processes import Hybrid
from torchstrat import finance as fi
from torchstrat.integration import goal as stopping


def exchanges(sampler):
    sizes, all_reduce = [], dist.all_reduce
    run(sampler, smooth, 2)
    dist.all_reduce = lambda tensor, **options: (
        sizes.append(tensor.nbytes) or all_reduce(tensor, **options)
    )
    sampler.step(smooth)
    dist.all_reduce = all_reduce
    return sizes


def failure(work):
    try:
        work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


def main(folder):
    dist.init_process_group()  # whose backend is not simply "gloo"
    rank, shared, seen = dist.get_rank(), {"process_group": dist.group.WORLD}, {}

    def broken(y):
        if rank == 1:
            raise OSError("no data")
        return smooth(y)

    for name, make in ESTIMATORS.items():
        sampler, own = make(seed=None, **shared), {"strata": 20} if "strata" in repr(make()) else {}
        sampler.load_state_dict(torch.load(folder / f"{name}.pt"))
        errors = [
            failure(lambda s=sampler, f=f: s.step(f))
            for f in (broken, lambda y: smooth(y) / (1 - rank))
        ]
        first_rows = []
        run(sampler, lambda y, rows=first_rows: rows.append(y[0].clone()) or smooth(y))
        fresh = make(seed=None, **shared)
        run(fresh, smooth, 2)
        seen[name] = {
            "errors": errors,
            "state": sampler.state_dict(),
            "fresh": fresh.state_dict(),
            "point": first_rows[0],
            "bytes": [exchanges(make(draws=draws, **own, **shared)) for draws in (1024, 16_384)],
        }

    wide = ts.AdaptiveStratified(5, draws=2048, seed=0, **shared)  # too many sums for a roll call
    estimate = run(wide, lambda y: smooth(y)[:, None] * torch.arange(1, 21))
    seen["wide"] = estimate.value, estimate.stderr

    rows = []

    def counted(y):
        rows.append(len(y))
        return smooth(y)

    # Clocks that owe nothing to the machine, and that disagree between the ranks.
    stopping.time = SimpleNamespace(perf_counter=lambda: sum(rows) * (1 + 2 * rank) / 1e5)
    seen["integrate"] = [
        (estimate.value, estimate.stderr)
        for goal in ({"atol": 1e-5}, {"max_seconds": 1}, {"method": "stratified", "rtol": 1e-3})
        for estimate in [ts.integrate(counted, 5, dtype=torch.float64, seed=0, **goal, **shared)]
    ]
    timed = {"max_seconds": 1, "batch_size": 4096 if rank else 64, "seed": 0}
    seen["unlike memory"] = float(ts.integrate(counted, 5, **timed, **shared))
    mac = dist.new_group(backend="mps:gloo")
    seen["as on a Mac"] = float(
        ts.integrate(smooth, 5, max_evaluations=4096, seed=0, process_group=mac)
    )
    seen["callback"] = failure(
        lambda: ts.integrate(smooth, 5, callbacks=[lambda s: 1 / rank], **shared)
    )
    vol = torch.tensor(0.2, requires_grad=True)
    contract, options = (
        (fi.Asian(100, 1, 4), fi.BlackScholes(100, vol)),
        {"max_evaluations": 2**14, "seed": 0},
    )
    fi.price(*contract, **options, **shared).value.backward()
    seen["vega"] = [
        float(vol.grad),
        *(float(fi.greeks(*contract, **options, **s)["vega"].value) for s in (shared, {})),
    ]
    model, budget = fi.BlackScholes(100, 0.25, 0.03), {"max_evaluations": 2**15, "seed": 0}
    book = [
        fi.Cliquet(1, 12, -0.03, 0.03),
        fi.Autocall(1, 4, 100, 0.02, 0.7, 0.6),
        fi.Lookback(100, 1, 4),
    ]
    both = [fi.price(book, model, **budget, **s) for s in (shared, {})]
    seen["book"] = [(x.value, x.stderr, x.method) for x in both]
    process = Hybrid(100, 0.03, 2, vol=0.25, kappa=0.2, theta=0.04, xi=0.015, rho=0.3)
    found = fi.price(fi.European(100, 5), process, atol=0.05, max_seconds=60, seed=0, **shared)
    seen["process"] = float(found), float(found.stderr)
    heston = fi.Heston(100, 0.04, 2, 0.04, 0.5, -0.7, 0.02)
    cliquet = fi.Cliquet(2, 8, -0.05, 0.05, global_floor=-10)
    found = fi.price(cliquet, heston, max_evaluations=2**13, seed=0, **shared)
    seen["control"], seen["kept graph"] = (float(found), float(found.stderr)), []
    for group in (shared, {}):
        spot = torch.tensor(100.0, requires_grad=True)
        local = fi.LocalVol(spot, lambda t, s: 2 / s.sqrt(), steps=4)
        calls = [fi.European(100, time) for time in (0.5, 1)]
        fi.price(calls, local, max_evaluations=2**12, seed=0, **group).value.sum().backward()
        seen["kept graph"].append(spot.grad.item())
    options = {"max_evaluations": 2**14, "seed": 0} | shared
    gamma = ts.with_inputs(lambda x: x.sum(1), [torch.distributions.Exponential(1.0)] * 2)
    derived = [
        ts.integrate(lambda y: 30 * y[:, 0] + 1000, 2, log=True, **options),
        ts.quantile(gamma, level=0.999, **options),
        ts.expected_shortfall(lambda y: y[:, 0], 2, level=0.999, **options),
        ts.integrate(lambda y: y[:, :1] + y.new_tensor([1, 3]), 2, method="plain", **options).map(
            torch.diff
        ),
    ]
    seen["derived"] = [(float(x), float(x.stderr)) for x in derived]
    torch.save(seen, folder / f"rank{rank}.pt")

    sampler = ts.MonteCarlo(5, **shared)
    (folder / f"death{rank}.txt").write_text(
        failure(lambda: sampler.step(lambda y: os._exit(0) if rank else smooth(y)))
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    os._exit(0)  # a group whose other rank has died may abort while Python shuts down
