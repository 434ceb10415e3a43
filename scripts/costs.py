"""What the library's own work costs, as ratios to plain torch. Run it on an idle machine."""

import argparse
import itertools
import math
import os
import random
import resource
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torchstrat as ts
from studies import quantlib_oracle
from studies.cases import contract, payoff
from studies.files import ROOT, Results, publish, table
from studies.heston_oracle import calibrated
from studies.processes import power_law
from torchstrat import finance as fi

F64 = torch.float64
Line = tuple[str, str]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def ratio(first: Callable[[], Any], second: Callable[[], Any], rounds: int = 15) -> str:
    """Time the two in turns, so that both see the same machine, and compare their medians."""
    repeats = max(1, int(0.1 / max(seconds(first), seconds(second))))
    pairs = [(seconds(first, repeats), seconds(second, repeats)) for _ in range(rounds)]
    a, b = map(statistics.median, zip(*pairs, strict=True))
    return f"{a / b:.2f} ({1e3 * a:,.1f} ms ÷ {1e3 * b:,.1f} ms)"


def asian(dim: int) -> fi.Payoff:
    return fi.Payoff(fi.Asian(65, 1, dim), fi.BlackScholes(50, 0.5, 0.05))


def stratified_step() -> Iterator[Line]:
    def lean(y: torch.Tensor) -> torch.Tensor:
        return ((y.cumsum(1) * 0.125 + trend).exp().mean(1) - 65).relu()

    def baseline(f: Callable[..., Any], dim: int, dtype: torch.dtype) -> None:
        normals = torch.randn(20_000, dim, dtype=dtype)
        f(normals), f(normals)

    for dtype in (torch.float32, F64):
        trend = 3.912 - 0.075 * torch.arange(1, 17, dtype=dtype) / 16
        for dim, f in ((16, asian(16)), (16, lean), (100, asian(100)), (1000, asian(1000))):
            step = partial(ts.AdaptiveStratified(dim, dtype=dtype, seed=0).step, f)
            label = f"dim {dim}, {dtype}, {'a one-line f' if f is lean else '`Payoff`'}"
            yield (
                f"Training step ÷ (`randn` + 2 f), {label}",
                ratio(step, partial(baseline, f, dim, dtype), 3 if dim > 100 else 15),
            )


def sobol_points() -> Iterator[Line]:
    for dim in (16, 40):
        sampler = ts.AdaptiveSobol(dim, draws=2**17, dtype=F64, seed=0)
        sampler.step(asian(dim))
        assert sampler.directions is not None
        sampler.reset()
        step = partial(sampler.step, lambda y: y[:, 0])
        yield (
            f"`randn` ÷ a rotated Sobol step on f = y₀, dim {dim}",
            ratio(lambda d=dim: [torch.randn(2**13, d, dtype=F64) for _ in range(16)], step),
        )


def pricing() -> Iterator[Line]:
    f, basket = payoff("asian-0.5-65"), contract("basket-0.5")
    yield (
        "`price` of asian-0.5-65 to 1e-4 ÷ 100,000 plain paths",
        ratio(
            lambda: fi.price(f.option, f.model, atol=1e-4),
            lambda: f(torch.randn(100_000, 16, dtype=F64)).mean(),
        ),
    )
    yield (
        "All `greeks` of the 40-asset basket ÷ its `price`",
        ratio(partial(fi.greeks, *basket), partial(fi.price, *basket), 5),
    )


def book(trades: int) -> list[fi.Option]:
    """Europeans, digitals and monthly Asians in turn, on five maturities."""
    rng, options = random.Random(0), []
    for index in range(trades):
        maturity, put = rng.choice([0.25, 0.5, 1, 1.5, 2]), rng.random() < 0.5
        kind = (fi.European, fi.Digital, partial(fi.Asian, fixings=round(12 * maturity)))[index % 3]
        options.append(kind(rng.uniform(80, 120), maturity, put=put))
    return options


def books() -> Iterator[Line]:
    model, small, large = fi.BlackScholes(100, 0.2, 0.03), book(150), book(1500)
    for call in (fi.price, fi.greeks):
        name, run = f"`{call.__name__}`", partial(call, model=model, atol=1e-3, seed=0)
        yield f"{name} of one European", f"{1e3 * seconds(partial(run, small[0]), 50):.1f} ms"
        loop = partial(lambda run: [run(option) for option in small], run)
        yield (
            f"{name} of 150 trades to 1e-3, a loop ÷ one call",
            ratio(loop, partial(run, small), 1),
        )
        yield f"{name} of 1,500 trades ÷ 150", ratio(partial(run, large), partial(run, small), 1)


def stepping_greeks() -> Iterator[Line]:
    options = {
        "an Asian": fi.Asian(100, 1, 4),
        "a barrier": fi.Barrier(fi.European(100, 1), 85, "down-out", 8),
        "a cliquet": fi.Cliquet(2, 8, -0.05, 0.05, global_floor=-10),
    }
    models = {
        "local vol": partial(fi.LocalVol, 100, partial(power_law, 0.25, -0.7, 100), 0.03),
        "Heston": partial(fi.Heston, 100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03),
    }
    for (name, model), steps, trade in itertools.product(models.items(), (64, None), options):
        calls = (
            partial(call, options[trade], model(steps=steps), max_evaluations=2**16, seed=0)
            for call in (fi.greeks, fi.price)
        )
        yield f"`greeks` ÷ `price` of {trade} under {name}, `steps={steps}`", ratio(*calls, 1)


class Network(torch.nn.Module):
    """A local vol with hidden layers of these `widths`."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        sizes = itertools.pairwise((2, *widths))
        hidden = [x for size in sizes for x in (torch.nn.Linear(*size), torch.nn.Tanh())]
        self.layers = torch.nn.Sequential(*hidden, torch.nn.Linear(widths[-1], 1))

    def forward(self, time: torch.Tensor, prices: torch.Tensor) -> torch.Tensor:
        inputs = torch.stack([time.expand_as(prices), (prices / 100).log()], 1)
        return 0.05 + 0.3 * self.layers(inputs)[:, 0].sigmoid()


def neural_training() -> Iterator[Line]:
    steps, paths, rate, strikes = 24, 4096, 0.02, torch.linspace(80, 120, 7)
    quotes = [fi.European(k, t) for t in (0.25, 0.5, 0.75, 1) for k in strikes.tolist()]

    def plain(network: Network, dtype: torch.dtype) -> None:
        logs, values = torch.full((paths,), math.log(100), dtype=dtype), []
        for step, normals in enumerate(torch.randn(steps, paths, dtype=dtype)):
            vols = network(logs.new_tensor(step / steps), logs.exp())
            logs = logs + (rate - vols * vols / 2) / steps + vols * normals / steps**0.5
            if (step + 1) % (steps // 4) == 0:
                values.append((logs.exp()[:, None] - strikes).relu().mean(0))
        torch.cat(values).square().sum().backward()

    def ours(model: fi.LocalVol, last: list[Any]) -> None:
        last[0] = fi.price(quotes, model, max_evaluations=paths, warm_start=last[0])
        last[0].value.square().sum().backward()

    for widths, dtype in (((32, 32), F64), ((32, 32), torch.float32), ((16,), torch.float32)):
        network = Network(*widths).to(dtype)
        step = partial(ours, fi.LocalVol(100, network, rate, steps=steps), [None])
        yield (
            f"A step of training a local vol ÷ a plain loop, hidden layers {widths}, {dtype}",
            ratio(step, partial(plain, network, dtype)),
        )


def calibration() -> Iterator[Line]:
    names = runpy.run_path(str(ROOT / "examples/calibrate.py"))
    surface, start, spot = names["SURFACE"], names["START"], names["MARKET"]["spot"]
    quotes = torch.stack(surface.quotes()[:3], 1).tolist()
    calls = [fi.European(strike, maturity) for maturity, strike, _ in quotes]

    def error(model: fi.Model) -> str:
        misses = fi.implied_vol(fi.price(calls, model), calls, model) - surface.quotes().vols
        return f"{1e4 * misses.square().mean().sqrt():.2f}"

    ours = partial(fi.calibrate, start, surface)
    for order in (144, 64, 32):  # QuantLib's default first
        peer = partial(
            calibrated, quotes, spot, [x.item() for x in start.variance_dynamics()], order
        )
        yield (
            f"`calibrate` ÷ QuantLib with {order} nodes, Heston on 155 quotes; errors of "
            f"{error(ours().model)} and {error(fi.Heston(spot, *peer()))} basis points",
            ratio(ours, peer, 5),
        )


def american() -> Iterator[Line]:
    """QuantLib gets the smallest grid that is as exact, and bumps for its vega and its rho."""
    option, model = fi.American(fi.European(100, 1, put=True)), fi.BlackScholes(100, 0.2, 0.05)
    truth = quantlib_oracle.american(100, 360, True, 100, 0.2, 0.05)
    ours = partial(fi.greeks, option, model, which=["delta", "gamma", "vega", "rho"])

    def peer(grid: tuple[int, int], bumps: Any = ((0, 0), (1e-4, 0), (0, 1e-4))) -> list[float]:
        on_grid = partial(quantlib_oracle.american_on_grid, 100, 360, True, [], grid, 100)
        return [on_grid(0.2 + x, 0.05 + y).NPV() for x, y in bumps]

    grids = sorted(
        itertools.product([50 << x for x in range(10)], [50, 100, 200, 400, 800, 1600]),
        key=math.prod,
    )
    own = abs(float(ours()["price"]) - truth)
    for error in (2e-3, own):
        # Two grids in a row must be that exact, or errors of opposite signs might just cancel.
        exact = (
            x
            for x in grids
            if all(abs(peer((x[0] * k, x[1]), [(0, 0)])[0] - truth) < error for k in (1, 2))
        )
        grid = next(exact, grids[-1])
        yield (
            f"`greeks` of an American put to {own:.0e} ÷ QuantLib to {error:.0e}, on {grid[0]:,} "
            f"steps and {grid[1]:,} nodes",
            ratio(ours, partial(peer, grid), 3),
        )


def scaling() -> Iterator[Line]:
    f = asian(16)
    for kind in (ts.MonteCarlo, ts.AdaptiveStratified, ts.LatinHypercube):
        large, small = (partial(kind(16, draws=draws).step, f) for draws in (200_000, 20_000))
        yield f"`{kind.__name__}` step, 200,000 ÷ 20,000 draws", ratio(large, small, 7)
    large, small = (
        partial(ts.integrate, f, max_evaluations=n, progress=False) for n in (10**7, 10**6)
    )
    yield "`integrate`, 10⁷ ÷ 10⁶ evaluations", ratio(large, small, 3)


def compiling() -> Iterator[Line]:
    for name in ("asian-0.5-65", "basket-0.5"):
        plain, compiled = payoff(name), payoff(name)
        compiled.compile(dynamic=True)
        steps = [partial(ts.AdaptiveStratified(f.dim, seed=0).step, f) for f in (compiled, plain)]
        first = seconds(steps[0])
        yield (
            f"Step on {name}, compiled ÷ plain",
            f"{ratio(*steps)}, after {first:.0f} s of compiling",
        )


def fusing() -> Iterator[Line]:
    plain, compiled = (
        fi.Payoff(fi.European(100, 1), fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7)) for _ in "ab"
    )
    compiled.model.compile()
    steps = [partial(ts.MonteCarlo(f.dim, dtype=F64, seed=0).step, f) for f in (compiled, plain)]
    first = seconds(steps[0])
    yield (
        "Step on a Heston call, `model.compile()` ÷ plain",
        f"{ratio(*steps, 7)}, after {first:.0f} s of compiling",
    )


def child(*words: str, launcher: tuple[str, ...] = (), **environment: str) -> float:
    command = [sys.executable, *launcher, __file__, "--child", *words]
    return float(
        subprocess.run(
            command, env=os.environ | environment, capture_output=True, check=True
        ).stdout
    )


def memory() -> Iterator[Line]:
    # A child inherits its parent's peak, which would hide its own, so a small process starts it.
    relay = ("-c", "import subprocess, sys; subprocess.check_call([sys.executable, *sys.argv[1:]])")
    for dim, evaluations in ((16, 10**8), (2500, 2**17)):
        growth = child("memory", str(dim), str(evaluations), launcher=relay)
        yield (
            f"Peak memory of `integrate`, dim {dim:,}, {evaluations:,} evaluations",
            f"{growth:.0f} MiB above the import",
        )


def ranks() -> Iterator[Line]:
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    )
    for label, *job in (
        ("training steps", "steps"),
        ("`price` on 7 replicates", "price", "524288"),
        ("`price` on 8 replicates", "price", "600000"),
    ):
        launchers = [(*torchrun, f"--nproc-per-node={n}", "--") for n in (1, 2)]
        pairs = [
            [child(*job, launcher=x, OMP_NUM_THREADS="1") for x in launchers] for _ in range(3)
        ]
        one, two = map(statistics.median, zip(*pairs, strict=True))
        yield (
            f"One one-thread rank ÷ two, heston-0.04-100, {label}",
            f"{one / two:.2f} ({one:.1f} s ÷ {two:.1f} s)",
        )


def run_child(job: str, *numbers: str) -> None:
    if job == "memory":
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        ts.integrate(asian(int(numbers[0])), max_evaluations=int(numbers[1]), dtype=F64)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / unit)
        return
    dist.init_process_group("gloo")
    f, shared = payoff("heston-0.04-100"), {"seed": 0, "process_group": dist.group.WORLD}
    if job == "steps":
        work = partial(ts.AdaptiveStratified(f.dim, passive=f.passive, **shared).step, f)
        work()
        spent = seconds(work, 30) * 30
    else:
        work = partial(fi.price, *contract("heston-0.04-100"), **shared)
        work(max_evaluations=2**14)
        spent = seconds(partial(work, max_evaluations=int(numbers[0])))
    if dist.get_rank() == 0:
        print(spent)
    dist.destroy_process_group()


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            stratified_step,
            sobol_points,
            pricing,
            books,
            stepping_greeks,
            neural_training,
            calibration,
            american,
            scaling,
            compiling,
            fusing,
            memory,
            ranks,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=parts, default=list(parts), help="only these parts")
    add("--cache", type=Path, default=Path("runs/costs"), help="finished parts; delete to rerun")
    add("--page", type=Path, help="the Markdown page to fill in; by default one in the cache")
    add("--child", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        run_child(*args.child)
        return
    results, lines = Results(args.cache), []
    for name in args.only:
        lines += results.get(name, lambda name=name: list(parts[name]()))
    text = table(["measure", "result"], lines)
    print(text)
    publish(args.page or args.cache / "costs.md", "costs", text)


if __name__ == "__main__":
    main()
