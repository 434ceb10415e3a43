"""What the library's own work costs, as ratios to plain torch. Run it on an idle machine."""

import argparse
import os
import random
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torchstrat as ts
from studies.cases.listed import contract, payoff
from studies.files import Results, publish, table
from studies.peers.book_risk import note_book, note_bumps, note_greeks
from studies.peers.bumped_sobol import jump_greeks
from studies.peers.desk_costs import heston_risk, leverage_fit, note_models
from studies.peers.smile_costs import american, calibration, stepping_greeks
from studies.peers.training_script import batches, deep_hedging, neural_training
from studies.timing import Line, ratio, seconds
from torchstrat import finance as fi

F64 = torch.float64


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
            note_book,
            note_greeks,
            note_bumps,
            jump_greeks,
            note_models,
            heston_risk,
            leverage_fit,
            neural_training,
            deep_hedging,
            batches,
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
