"""Error per draw, which no machine changes: convergence, coverage and time-step bias."""

import argparse
import statistics
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc

import torchstrat as ts
from studies.cases.integrands import general_suite
from studies.cases.listed import CASES, contract, payoff
from studies.files import Results, progress, publish, table
from studies.oracles.heston import heston_european
from studies.peers.libraries import REPLICATES, batch_rows, normals_of
from torchstrat import finance as fi

F64 = torch.float64
HESTONS = {  # maturity, then v0, kappa, theta, xi, rho, rate
    "the paper's": (1, 0.01, 2, 0.01, 0.2, -0.5, 0.095),
    "fast reversion": (1, 0.09, 11.35, 0.022, 0.618, -0.5, 0.05),
    "high variance": (1, 0.04, 4, 0.25, 1, -0.5, 0.01),
    "Feller broken": (1, 0.04, 0.5, 0.04, 1, -0.9, 0.05),
    "Feller broken, ξ = 2": (1, 0.04, 0.5, 0.04, 2, -0.9, 0.05),
    "Feller broken, 10 years": (10, 0.04, 0.5, 0.04, 1, -0.9, 0),
}


def convergence() -> str:
    lines = []
    runs = [
        (name, drift, {}) for name in CASES if name.startswith("asian") for drift in (False, True)
    ]
    for name, drift, options in progress(
        [*runs, ("barrier-60", False, {"directions": 2, "strata": 32})]
    ):
        f, case = payoff(name), CASES[name]
        sampler = ts.AdaptiveStratified(
            16, drift=ts.optimal_drift(f) if drift else None, seed=0, **options
        )
        variances = [float(sampler.step(f).optimal_variance) for _ in range(200)]
        final, estimate = statistics.fmean(variances[-50:]), sampler.estimate()
        error = float((estimate.value - case["reference"]["price"]) / estimate.stderr)
        printed = case["paper"]["adaptive_variance" + "_with_drift" * drift]
        label = name + ", with drift" * drift + ", 2 directions of 32 strata" * bool(options)
        lines.append(
            [label, f"{error:+.1f}", f"{final:.3g}", printed, f"{variances[29] / final:.2f}"]
        )
    return table(["case", "error ÷ stderr", "last 50 steps", "paper", "step 30 ÷ last 50"], lines)


def trained(name: str, variant: str, seed: int) -> list[float]:
    """Return the error of one run at the paper's settings, its standard error, and if it covers."""
    f, truth = payoff(name), CASES[name]["reference"]["price"]
    sampler = ts.AdaptiveStratified(16, variant=variant, seed=seed)
    estimate = [sampler.step(f) for _ in range(200)][-1].estimate
    low, high = estimate.interval()
    return [float(estimate.value) - truth, float(estimate.stderr), bool(low <= truth <= high)]


def variant_line(name: str, variant: str, runs: list[list[float]]) -> list[Any]:
    errors, stderr, covered = np.array(runs, dtype=float).T
    figures = [f"{(errors / stderr).mean():+.2f}", f"{covered.mean():.0%}"]
    figures += [f"{4e6 * np.mean(x**2):.3g}" for x in (errors, stderr)]
    return [name, variant, len(runs), *figures, CASES[name]["paper"]["adaptive_variance"]]


def variants() -> str:
    lines = [
        variant_line(
            name, variant, [trained(name, variant, seed) for seed in progress(range(seeds))]
        )
        for name, most in (("asian-1-65", 100), ("barrier-60", 400))
        for variant, seeds in (("safe", most), ("paper", 10))
    ]
    return table(
        [
            "case",
            "variant",
            "seeds",
            "error ÷ stderr",
            "covered",
            "squared error × draws",
            "stderr² × draws",
            "paper",
        ],
        lines,
    )


def general() -> str:
    lines, size = [], 2**20
    for name, (f, dim, truth) in progress(general_suite().items()):
        ours, plain, rows = [], [], batch_rows(dim, size // REPLICATES, "cpu")
        for seed in range(32 if dim <= 10 else 16 if dim <= 50 else 8):
            ours.append(
                ts.integrate(f, dim, max_evaluations=size, seed=seed, dtype=F64, progress=False)
            )
            for replicate in range(REPLICATES):
                engine = qmc.Sobol(dim, bits=52, rng=np.random.default_rng([seed, replicate]))
                batches = (
                    f(normals_of(engine.random(rows), "cpu"))
                    for _ in range(size // REPLICATES // rows)
                )
                plain.append(sum(float(batch.sum()) for batch in batches) * REPLICATES / size)
        error = np.sqrt(np.mean([(float(e.value) - truth) ** 2 for e in ours]))
        peer = np.sqrt(np.mean((np.array(plain) - truth) ** 2) / REPLICATES)
        covered = sum(bool(e.interval()[0] <= truth <= e.interval()[1]) for e in ours)
        lines.append(
            [
                name,
                dim,
                f"{error:.1e}",
                f"{peer:.1e}",
                f"{error / peer:.2g}",
                f"{covered} of {len(ours)}",
            ]
        )
    return table(["integrand", "dim", "`auto`", "plain Sobol", "ratio", "covered"], lines)


def heston_variance() -> str:
    lines = []
    for name in progress([name for name in CASES if name.startswith("heston")]):
        estimate = fi.price(*contract(name), seed=0, progress=False)
        ours, printed = (
            float(estimate.stderr) ** 2 * estimate.evaluations,
            CASES[name]["paper"]["adaptive_variance"],
        )
        lines.append(
            [name, f"{float(estimate.value):.6g}", f"{ours:.1e}", printed, f"{printed / ours:,.0f}"]
        )
    return table(["case", "price", "variance per evaluation", "paper", "gain"], lines)


def heston_bias() -> str:
    lines, strikes = [], [80.0, 100.0, 120.0]
    for name, (maturity, *numbers) in progress(HESTONS.items()):
        option = fi.European(strikes, maturity)
        truth = torch.tensor(
            [heston_european(k, maturity, 100, *numbers) for k in strikes], dtype=F64
        )
        allowed, default = (
            (1e-3 * truth).clamp(min=0.01),
            fi.Payoff(option, fi.Heston(100, *numbers)).dim - 1,
        )
        cells = []
        for steps in (default // 8, default // 4, default // 2, default):
            model = fi.Heston(100, *numbers, steps=steps)
            estimate = fi.price(
                option,
                model,
                max_evaluations=2**21 if steps == default else 2**18,
                seed=0,
                progress=False,
            )
            bias, noise = (estimate.value - truth) / allowed, estimate.stderr / allowed
            worst = bias.abs().argmax()
            cells.append(f"{bias[worst]:+.2f} ± {noise[worst]:.2f}")
        lines.append([name, default, *cells])
    return table(
        ["parameters", "default steps", "at an eighth", "a quarter", "half", "the default"], lines
    )


def main() -> None:
    parts = {
        part.__name__: part
        for part in (convergence, variants, general, heston_variance, heston_bias)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=parts, default=list(parts), help="only these parts")
    add("--cache", type=Path, default=Path("runs/accuracy"), help="finished parts; delete to rerun")
    add("--page", type=Path, help="the Markdown page to fill in; by default one in the cache")
    args = parser.parse_args()
    warnings.simplefilter("once", ts.AccuracyWarning)
    for name in args.only:
        text = Results(args.cache).get(name, parts[name])
        print(text)
        publish(args.page or args.cache / "accuracy.md", name, text)


if __name__ == "__main__":
    main()
