"""What `check_device.py` compares between a device and the CPU."""

import io
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchstrat as ts
from studies.cases.listed import five_hestons, skew, three_assets
from studies.cases.processes import Elastic, Hybrid, Lognormal, SteinStein
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

Check = Callable[..., list[ts.Estimate]]  # takes the arguments of `integrate`

REFERENCE = "cpu"  # as against a `torch.device`, which may be the CPU too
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
    "note": (
        fi.Autocall(1, 2, 100, 0.03, 0.8, 0.7, memory=True, knock_in_monitoring=4),
        fi.LocalVol([100, 100], [skew, skew], 0.03, correlation=0.5),
    ),
    "cliquet": (fi.Cliquet(1, 12, -0.03, 0.03), BS),
    "Bermudan": (fi.Bermudan(fi.European(100, 1, put=True), 3), BS),
    "Bermudan, learned": (fi.Bermudan(fi.European([60, 100], 1, put=True), 2), CURVED),
    "own Bermudan": (fi.Bermudan(Own(1, 1, lambda s: (100 - s[:, 0, 0]).relu()), 2), BS),
    "Bermudan, own model": (fi.Bermudan(fi.European(100, 1, put=True), 3), Lognormal(100, 0.05)),
    "Asian, cash": (
        fi.Asian([95, 105], 1, 2),
        fi.BlackScholes(100, 0.2, cash_dividends=[(0.7, 2)]),
    ),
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


def batches(**arguments: Any) -> list[ts.Estimate]:
    """A closed form, a transform and paths, each with a number that lives on the device."""
    spots = torch.tensor([95.0, 105.0], device=arguments["device"], requires_grad=True)
    heston = fi.Heston(fi.Batch(spots), 0.04, 1, 0.04, fi.Batch([0.3, 0.6]), -0.7, steps=3)
    models = [fi.BlackScholes(fi.Batch(spots), 0.2), heston]
    arguments["max_evaluations"] //= 8
    book = [fi.European(fi.Batch([90, 100]), 1), fi.Asian(100, fi.Batch([0.5, 1]), 3)]
    found = [*fi.greeks(book, models, which=["delta", "vega"], **arguments).values()]
    found += [fi.price(CALL, fi.Heston(fi.Batch(spots), 0.04, 1, 0.04, 0.5, -0.7), **arguments)]
    found[-1].value.sum().backward()
    return [*found, ts.Estimate(spots.grad, torch.full_like(spots, 1e-4), 0)]


def smiles(**arguments: Any) -> list[ts.Estimate]:
    """Fitted surfaces, jumps and rough paths, with Americans, notes and continuous monitoring."""
    quotes, which = fi.VolSurface([1], [80, 100], [[0.26, 0.21]]), ["delta", "vega"]
    terms = {"steps": 3, "correlation": 0.5, "cash_dividends": [(0.4, 2)]}
    pair = fi.LocalVol([100, 100], [quotes, skew], 0.03, **terms)
    note = fi.Autocall(1, 2, 100, 0.03, 0.8, 0.7, [1, 0.9], memory=True, knock_in_monitoring=4)
    american, local = fi.American(fi.European(100, 1, put=True)), fi.LocalVol(100, quotes, 0.03)
    heston = fi.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03)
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
    found += [fi.price(american, [fi.Merton(100, 0.2, 1, -0.1, 0.1, 0.03), heston], **arguments)]
    found += [fi.price(fi.Bermudan(american.option, 2), models[1], **arguments)]
    fit = fi.calibrate(
        fi.RoughBergomi(100, 0.1, 0.1, 1, -0.7, steps=2),
        quotes,
        which=["forward_variance"],
        **arguments,
    )
    vol = fi.implied_vol(fi.price(CALL, fit.model, **arguments), CALL, fit.model)
    return [*found, ts.Estimate(vol, torch.full_like(vol, 1e-3), 0)]


def term_sheets(**arguments: Any) -> list[ts.Estimate]:
    """Seasoned, delayed and cancellable notes; a continuous knock-in; and quantos."""
    note = fi.Autocall(1.5, 3, 100, [0.02, 0.03, 0.04], 0.8, 0.7, [None, 1.1, 1], memory=True)
    book = [
        fi.Delayed(fi.Seasoned(x, 0.6, [[75, 90]]), 0.2)
        for x in (note, fi.Cancellable(note, 3, 100))
    ]
    book += [fi.Autocall(1, 1, 100, 0.03, 0.8, 0.7, knock_in_monitoring="continuous")]
    book += [fi.OnAssets(fi.Bermudan(fi.Asian(100, 1, 2, put=True), 2), 1)]
    heston = fi.Heston([100, 100], 0.04, 2, 0.04, 0.3, -0.6, steps=2, correlation=0.5)
    surfaces = [fi.VolSurface([0.1], [100], [[0.2]])] * 2
    models = fi.BlackScholes([100, 100], 0.2), fi.StochasticLocalVol(heston, surfaces)
    quantos = [fi.Quanto(x, 0.03, 0.1, -0.3) for x in models]
    delta = fi.greeks(book[0], quantos[1], which=["delta"], **arguments)["delta"]
    return [delta, *(fi.price(book, x, **arguments) for x in quantos)]


def five_heston_assets(**arguments: Any) -> list[ts.Estimate]:
    arguments["max_evaluations"] //= 2
    return [*fi.greeks(*five_hestons(steps=1), which=["delta", "v0"], **arguments).values()]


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


def jacobians(**arguments: Any) -> list[ts.Estimate]:
    """Batched backward passes and `torch.func`, in numbers that live on the device."""

    def prices(numbers: Tensor) -> Tensor:
        model = fi.BlackScholes(100 * numbers[0], numbers[1])
        return fi.price(fi.Asian([95, 100], 1, 2), model, **arguments).value

    point = torch.tensor([1.0, 0.2], device=arguments["device"])
    found = (
        torch.autograd.functional.jacobian(prices, point, vectorize=True),
        torch.func.jacrev(prices)(point),
        torch.func.jacfwd(prices)(point),
    )
    # A gradient has no error bar. These are good to a ten-thousandth.
    return [ts.Estimate(x, 1e-3 * x.abs(), 0) for x in found]


def in_float32(products: str, **arguments: Any) -> list[ts.Estimate]:
    """The CPU's reference stays in float64. With `products="high"`, CUDA may use TF32."""
    before, names = torch.get_float32_matmul_precision(), ("Asian", "spread", "Heston", "note")
    if arguments["device"] != REFERENCE:
        arguments["dtype"] = torch.float32
        torch.set_float32_matmul_precision(products)
    try:
        return [fi.price(*CONTRACTS[name], **arguments) for name in names]
    finally:
        torch.set_float32_matmul_precision(before)


def resumed(device: Any, seed: int, max_evaluations: int, **_: Any) -> list[ts.Estimate]:
    """Raise unless a checkpoint resumes bit for bit, and a seed repeats a quantile."""
    f, found = fi.Payoff(fi.Asian([95, 105], 1, 4), BS), []
    options = {"draws": max_evaluations, "seed": seed, "device": device}
    for kind in (ts.AdaptiveStratified, ts.AdaptiveSobol, ts.LatinHypercube, ts.MonteCarlo):
        whole, later, file = kind(f.dim, **options), kind(f.dim, **options), io.BytesIO()
        whole.step(f)
        torch.save(whole.state_dict(), file)
        later.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for sampler in (whole, later) * 2:
            sampler.step(f)
        torch.testing.assert_close(later.state_dict(), whole.state_dict(), rtol=0, atol=0)
        found.append(later.estimate())
    options["max_evaluations"] = 2 * options.pop("draws")
    first, second = (ts.quantile(lambda y: y.sum(1), 2, level=0.9, **options) for _ in range(2))
    torch.testing.assert_close(first.value, second.value, rtol=0, atol=0)
    return [*found, first]


CHECKS: dict[str, Check] = {
    **{name: partial(risk, *contract) for name, contract in CONTRACTS.items()},
    "backward": gradient,
    "batched Jacobians": jacobians,
    "float32": partial(in_float32, "highest"),
    "TF32": partial(in_float32, "high"),
    "exact resume": resumed,
    "continuous time": continuous_time,
    "known prices": known_prices,
    "training": training,
    "batches": batches,
    "smiles": smiles,
    "term sheets": term_sheets,
    "five Heston assets": five_heston_assets,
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
    where, seed = (REFERENCE, 0) if device is None else (device, 1)
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        return check(device=where, seed=seed, max_evaluations=evaluations, progress=False)


def disagreement(reference: list[ts.Estimate], found: list[ts.Estimate]) -> float:
    """Return the largest gap between two outcomes, in errors. It is infinite if a value or an
    error is not finite."""
    worst = 0.0
    for pair in zip(reference, found, strict=True):
        numbers = torch.stack(
            [x.detach().cpu().double() for e in pair for x in (e.value, e.stderr)]
        )
        if not numbers.isfinite().all():
            return math.inf
        gaps = (numbers[0] - numbers[2]).abs()
        worst = max(worst, (gaps / numbers[1].hypot(numbers[3])).where(gaps > 0, 0).max().item())
    return worst


def gap(name: str, device: torch.device, evaluations: int) -> float:
    """Return the `disagreement` of one of the `CHECKS`."""
    return disagreement(*(outcome(CHECKS[name], x, evaluations) for x in (None, device)))
