"""Check that a device agrees with the CPU, and time it beside plain torch on that device."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchstrat as ts
from studies.cases import skew, three_assets
from studies.files import table
from studies.processes import Elastic, Hybrid, SteinStein
from studies.random_contracts import Own
from torchstrat import finance as fi

Check = Callable[..., list[ts.Estimate]]  # takes the arguments of `integrate`

BS = fi.BlackScholes(100, 0.2, 0.05)
HESTON = fi.Heston(100, 0.04, 1, 0.04, 0.8, -0.7, 0.03, steps=4)
LOCAL = fi.LocalVol(100, skew, 0.05, steps=4)
CURVED = fi.BlackScholes(100, fi.Curve([0.5, 1], [0.3, 0.25]), 0.03, cash_dividends=[(0.4, 2)])
CALL = fi.European(100, 1)
CONTRACTS: dict[str, tuple[Any, Any]] = {
    "Asian": (fi.Asian(100, 1, 16), BS),
    "spread": (fi.Basket(5, 1, [1, -0.5, -0.4]), three_assets()),
    "exact book": ([CALL, fi.Lookback(100, 1, 4), fi.Barrier(CALL, 90, "down-out", 4)], BS),
    "scenarios": (fi.Asian(100, 1, 3), [BS, fi.BlackScholes(101, 0.25)]),
    "Heston": (CALL, HESTON),
    "local vol": (fi.Digital(100, 1), LOCAL),
    "own process": (
        fi.Barrier(CALL, 90, "down-out", "continuous", 2),
        Hybrid(100, 0.03, 2, 3, vol=0.25, kappa=0.2, theta=0.04, xi=0.015, rho=0.3),
    ),
    "own prices, Bermudan": (
        fi.Bermudan(fi.European(100, 1, put=True), 2),
        Elastic(100, 0.05, 1, 4, vol=0.3, power=0.7),
    ),
    "Merton": (fi.Asian(100, 1, 2), fi.Merton(100, 0.2, 1, -0.1, 0.15)),
    "continuous barrier": (fi.Barrier(CALL, 90, "down-out", "continuous", 2), CURVED),
    "autocall": (fi.Autocall(1, 3, 100, 0.02, 0.7, 0.6), three_assets()),
    "cliquet": (fi.Cliquet(1, 12, -0.03, 0.03), BS),
    "Bermudan": (fi.Bermudan(fi.European(100, 1, put=True), 3), BS),
    "Bermudan, learned": (fi.Bermudan(fi.European([60, 100], 1, put=True), 2), CURVED),
    "own Bermudan": (fi.Bermudan(Own(1, 1, lambda s: (100 - s[:, 0, 0]).relu()), 2), BS),
    "differences": (fi.Lookback(101, 1, [0, 0.5, 1]), CURVED),
    "own call": (Own(1, 2, lambda s: (s.mean((1, 2)) - 100).relu()), BS),
    "no forward variance": (
        Own(1, 4, lambda s: (s.mean((1, 2)) - 100).relu()),
        fi.BlackScholes(100, fi.Curve([0.25, 1], [0.4, 0.2]), 0.03),
    ),
    "own digital": (Own(1, 2, lambda s: (s.mean((1, 2)) > 100).to(s.dtype)), BS),
}


def risk(option: Any, model: Any, **arguments: Any) -> list[ts.Estimate]:
    found = fi.greeks(option, model, which=["delta", "gamma", "vega"], **arguments)
    # Sorted paths are tried only in a budget of some size.
    arguments["max_evaluations"] *= 2
    return [*found.values(), fi.price(option, model, **arguments)]


def gradient(**arguments: Any) -> list[ts.Estimate]:
    vol = torch.tensor(0.2, requires_grad=True)
    contract = fi.Asian(100, 1, 4), fi.BlackScholes(100, vol)
    fi.price(*contract, **arguments).value.backward()
    noise = fi.greeks(*contract, which=["vega"], **arguments)["vega"].stderr.cpu()
    return [ts.Estimate(vol.grad, 2 * noise, 0)]


def integral(f: Callable[..., Any], dim: int, method: str, **arguments: Any) -> list[ts.Estimate]:
    arguments["max_evaluations"] *= 4
    return [ts.integrate(f, dim, method=method, **arguments)]


def peaks(y: Tensor) -> Tensor:
    """Two narrow peaks in the plane of the first two coordinates."""
    gaps = y[:, None, :2] - y.new_tensor([1.5, -1.5])[:, None]
    return (-gaps.square().sum(2) / 0.05).exp().sum(1)


def continuous_time(**arguments: Any) -> list[ts.Estimate]:
    local, barrier = fi.LocalVol(100, skew, 0.05), fi.Barrier(CALL, 90, "down-out", "continuous")
    book = [CALL, fi.Lookback(100, 1, 2)]
    delta = fi.greeks(book, local, which=["delta"], **arguments)["delta"]
    return [delta, fi.price(barrier, fi.Merton(100, 0.2, 1, -0.1, 0.15), **arguments)]


def known_prices(**arguments: Any) -> list[ts.Estimate]:
    """The transform and the forward equation, alone and behind control variates."""
    heston, local = fi.Heston(100, 0.04, 2, 0.04, 0.5, -0.7), fi.LocalVol(100, skew, 0.05)
    own = Own(1, 2, lambda s: (s[:, :, 0] - 100).relu().mean(1))
    strikes = fi.European(torch.linspace(70, 130, 256), 1)
    process = SteinStein(100, 0.03, 2, vol=0.2, kappa=1, xi=0.2, rho=-0.5)
    pairs = [(strikes, heston), (fi.Asian(100, 1, 2), heston), (own, local), (own, process)]
    return [fi.price(*pair, **arguments) for pair in pairs]


def training(**arguments: Any) -> list[ts.Estimate]:
    """Two trades on shared paths, and a gradient through their graph."""
    spot = torch.tensor(100.0, requires_grad=True)
    found = fi.price([CALL, fi.Asian(100, 0.5, 2)], fi.LocalVol(spot, skew, steps=4), **arguments)
    found.value.sum().backward()
    return [found, ts.Estimate(spot.grad, torch.tensor(0.01), 0)]


def smiles(**arguments: Any) -> list[ts.Estimate]:
    """Fitted surfaces, jumps and rough paths, with Americans, notes and continuous monitoring."""
    quotes, which = fi.VolSurface([1], [80, 100], [[0.26, 0.21]]), ["delta", "vega"]
    terms = {"steps": 3, "correlation": 0.5, "cash_dividends": [(0.4, 2)]}
    pair = fi.LocalVol([100, 100], [quotes, skew], 0.03, **terms)
    note = fi.Autocall(1, 2, 100, 0.03, 0.8, 0.7, [1, 0.9], memory=True, knock_in_monitoring=4)
    american, local = fi.American(fi.European(100, 1, put=True)), fi.LocalVol(100, quotes, 0.03)
    book = [
        fi.DoubleBarrier(CALL, 80, 130, "out", "continuous", 1),
        fi.Lookback(105, 1, "continuous"),
    ]
    models = [
        fi.Bates(100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.5, -0.15, 0.2, steps=3),
        fi.RoughBergomi(100, lambda time: 0.04 + time / 50, 0.1, 1.5, -0.7, steps=3),
    ]
    found = [*fi.greeks(note, pair, which=which, **arguments).values()]
    found += [fi.greeks(book, models, which=["delta"], **arguments)["delta"]]
    found += [fi.price(american, local, **arguments), fi.price(note, BS, **arguments)]
    found += [fi.price(american, fi.Merton(100, 0.2, 1, -0.1, 0.1, 0.03), **arguments)]
    fit = fi.calibrate(
        fi.RoughBergomi(100, 0.1, 0.1, 1, -0.7, steps=2),
        quotes,
        which=["forward_variance"],
        **arguments,
    )
    vol = fi.implied_vol(fi.price(CALL, fit.model, **arguments), CALL, fit.model)
    return [*found, ts.Estimate(vol, torch.full_like(vol, 1e-3), 0)]


def beyond_the_mean(**arguments: Any) -> list[ts.Estimate]:
    """Logs with two modes, inputs from torch and from SciPy, both tails, and a mapped estimate."""
    laws = [stats.gamma(2.0), torch.distributions.Weibull(torch.ones(2), 2.0)]
    f = ts.with_inputs(lambda x: x.sum(1), laws)
    arguments["max_evaluations"] *= 4
    return [
        ts.integrate(lambda y: -50 * (y[:, 0].abs() - 1).square() - 900, 2, log=True, **arguments),
        ts.quantile(f, level=[0.01, 0.999], **arguments).map(torch.diff),
        ts.expected_shortfall(f, level=0.999, **arguments),
        ts.integrate(lambda y: y.exp(), 2, method="stratified", **arguments).map(torch.prod),
    ]


CHECKS: dict[str, Check] = {
    **{name: partial(risk, *contract) for name, contract in CONTRACTS.items()},
    "backward": gradient,
    "continuous time": continuous_time,
    "known prices": known_prices,
    "training": training,
    "smiles": smiles,
    "beyond the mean": beyond_the_mean,
    "rare event": partial(integral, lambda y: y[:, :2].abs().amax(1) > 4, 4, "auto"),
    "many rare regions": partial(integral, lambda y: y.abs().amax(1) > 4.5, 8, "auto"),
    "peaks": partial(integral, peaks, 8, "auto"),
    **{
        f"integrate, {method}": partial(
            integral, lambda y: y.sum(1).relu() * (y[:, 0] < 1), 4, method
        )
        for method in ("auto", "stratified", "latin", "plain")
    },
}


def outcome(check: Check, device: torch.device | None, evaluations: int) -> list[ts.Estimate]:
    """Run the `check` on a `device`; or with None, its reference on the CPU, on another seed."""
    where, seed = ("cpu", 0) if device is None else (device, 1)
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        return check(device=where, seed=seed, max_evaluations=evaluations, progress=False)


def disagreement(reference: list[ts.Estimate], found: list[ts.Estimate]) -> float:
    """Return the largest gap between two outcomes, in errors."""
    gaps = [
        (x.value - y.value.cpu()).abs() / x.stderr.hypot(y.stderr.cpu().to(x.stderr))
        for x, y in zip(reference, found, strict=True)
    ]
    return max(gap.nan_to_num(0.0).max().item() for gap in gaps)


def speed(name: str, device: torch.device, evaluations: int) -> list[str]:
    """Time `price`, and as many plain paths in float32, whose error is then scaled to that time."""
    f, generator = fi.Payoff(*CONTRACTS[name]).to(device), torch.Generator(device).manual_seed(0)

    def ours() -> float:
        options = {"device": device, "max_evaluations": evaluations, "progress": False}
        return fi.price(f.option, f.model, seed=0, **options).stderr.item()

    def plain() -> float:
        rows = min(evaluations, 2**20)
        draw = partial(torch.randn, rows, f.dim, generator=generator, device=device)
        return (
            sum(f(draw()).var() for _ in range(evaluations // rows)).item() * rows
        ) ** 0.5 / evaluations

    found = []
    for work in (ours, plain):
        work()
        start = time.perf_counter()
        found += [work(), time.perf_counter() - start]  # reading the error waits for the device
    error, seconds, plain_error, plain_seconds = found
    gain = plain_error * (plain_seconds / seconds) ** 0.5 / error
    return [
        name,
        f"{seconds:.3f}",
        f"{error:.1e}",
        f"{plain_seconds:.3f}",
        f"{plain_error:.1e}",
        f"{gain:,.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="a torch device")
    parser.add_argument("--evaluations", type=int, default=2**22, help="of each timed run")
    parser.add_argument("--only", default="", help="only the checks whose name holds this text")
    args = parser.parse_args()
    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"--device {args.device} cannot be used: {error}")

    budget = min(args.evaluations, 2**16)
    gaps = {
        name: disagreement(outcome(x, None, budget), outcome(x, device, budget))
        for name, x in CHECKS.items()
        if args.only in name
    }
    print(table(["check", "gap in standard errors"], [[k, f"{v:.1f}"] for k, v in gaps.items()]))
    failed = [name for name, gap in gaps.items() if not gap < 5]
    print(f"\n{len(gaps) - len(failed)} of {len(gaps)} checks on {device} agree with the CPU.\n")
    timed = [name for name in ("Asian", "Heston", "autocall", "cliquet") if args.only in name]
    header = ["contract", "seconds", "error", "plain torch: seconds", "error", "gain at equal time"]
    print(table(header, [speed(name, device, args.evaluations) for name in timed]))
    if failed:
        sys.exit(f"These disagree: {', '.join(failed)}")


if __name__ == "__main__":
    main()
