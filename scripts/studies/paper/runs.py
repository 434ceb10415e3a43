"""The runs behind each cell of the paper's tables."""

import statistics
from functools import cache
from typing import Any

import torch
from torch import Tensor

import torchstrat as ts
from studies.cases.listed import guess, payoff
from studies.files import Results

_CUBES = 10  # Latin hypercubes drawn in one step


class PaperRuns:
    """Runs each cell once, with `steps` steps of `draws` draws, and keeps it in `results`."""

    def __init__(self, results: Results, steps: int, draws: int, device: str) -> None:
        self.results, self.steps, self.draws, self.device = results, steps, draws, device

    def cell(self, case: str, drift: bool, column: str, allocation: str = "") -> dict[str, Any]:
        """Return a cell's `price` and `variance`, and for adaptive ones their history."""
        allocation = "" if column in ("plain", "adaptive") else allocation
        name = f"{case} {drift} {column} {allocation}"
        return self.results.get(name, lambda: self._run(case, drift, column, allocation))

    def direction(self, case: str, drift: bool, name: str) -> Tensor:
        """Return one of the paper's unit directions, `(dim,)`."""
        if name == "adaptive":
            return torch.tensor(self.cell(case, drift, name)["directions"][-1], dtype=torch.float64)
        if name == "guess":
            return guess(case)
        if name == "regression":
            return _regression(case, drift, 10 * self.draws)
        best = _drift(case)
        return best / best.norm() if name == "drift" else ts.hessian_direction(payoff(case), best)

    def _run(self, case: str, drift: bool, column: str, allocation: str) -> dict[str, Any]:
        f, steps = payoff(case), self.steps
        common = {"drift": _drift(case) if drift else None, "passive": f.passive, "seed": 0}
        common |= {"device": self.device, "draws": self.draws}
        sampler: ts.Estimator
        if column == "plain":
            sampler = ts.MonteCarlo(f.dim, **common)
        elif column == "adaptive":
            sampler = ts.AdaptiveStratified(f.dim, strata=100, **common)
        elif column.startswith("latin"):
            name = column.removeprefix("latin").strip()
            rotation = self.direction(case, drift, name) if name else None
            steps, common["draws"] = steps // _CUBES, self.draws * _CUBES
            sampler = ts.LatinHypercube(f.dim, rotation=rotation, replicates=_CUBES, **common)
        else:
            along = self.direction(case, drift, column)
            sampler = ts.Stratified(
                f.dim, directions=along, strata=100, allocation=allocation, **common
            )
        history = [sampler.step(f) for _ in range(steps)]
        result: dict[str, Any] = {"price": float(history[-1].estimate.value)}
        if column != "adaptive" and allocation != "optimal":
            return result | {
                "variance": statistics.fmean(float(s.variance_per_draw) for s in history)
            }
        variances = [float(step.optimal_variance) for step in history]
        result["variance"] = statistics.harmonic_mean(variances)
        if column == "adaptive":
            result["variances"] = variances
            result["estimates"] = [float(step.estimate.value) for step in history]
            result["directions"] = [step.directions[:, 0].tolist() for step in history]
        return result


@cache
def _drift(case: str) -> Tensor:
    return ts.optimal_drift(payoff(case), dtype=torch.float64)


@cache
def _regression(case: str, drift: bool, draws: int) -> Tensor:
    return ts.regression_direction(payoff(case), drift=_drift(case) if drift else None, draws=draws)
