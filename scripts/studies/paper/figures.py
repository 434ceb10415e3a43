"""The paper's six figures, from our own runs."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from studies.cases.listed import CASES, payoff
from studies.paper.runs import PaperRuns

_LABELS = {
    "adaptive": r"learned $\mu^{(N)}$",
    "drift": r"drift $\mu_\star$",
    "GHS": r"Hessian $\mu_g$",
    "regression": r"regression $\mu_{reg}$",
    "guess": r"guess $\mu_l$",
}
_ASIAN, _HESTON = "asian-0.1-45", ("heston-0.01-120", "heston-0.04-70")

# The panels of each figure: what is drawn, for which case, and whether with the drift.
FIGURES = {
    1: [("directions", _ASIAN, True), ("directions", "basket-0.1", True)],
    2: [(what, _ASIAN, True) for what in ("trajectory", "estimates", "variances")],
    3: [(what, _ASIAN, False) for what in ("directions", "estimates", "variances")],
    4: [("directions", "barrier-60", drift) for drift in (False, True)],
    5: [("variances", case, False) for case in _HESTON],
    6: [("directions", case, False) for case in _HESTON],
}


def draw(runs: PaperRuns, number: int, path: Path) -> None:
    """Save figure `number` as a PNG."""
    panels = FIGURES[number]
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (what, case, drift) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        axes.set_title(f"{case}, {'with' if drift else 'no'} drift", fontsize=10)
        if what == "directions":
            _directions(axes, runs, case, drift)
            continue
        history = runs.cell(case, drift, "adaptive")
        axes.plot(history["directions" if what == "trajectory" else what], linewidth=1)
        label = {"trajectory": "components of the direction", "estimates": "pooled estimate"}
        axes.set(xlabel="step", ylabel=label.get(what, r"$(\sum p_i \sigma_i)^2$"))
        if what == "variances":
            axes.set_yscale("log")
        else:
            axes.ticklabel_format(useOffset=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def _directions(axes: Any, runs: PaperRuns, case: str, drift: bool) -> None:
    f, learned = payoff(case), runs.direction(case, drift, "adaptive")
    for name in ("adaptive", "regression") if CASES[case]["kind"] == "heston" else _LABELS:
        direction = runs.direction(case, drift, name).double()
        direction = (direction * (direction @ learned).sign())[: f.dim - f.passive]
        style = "o" if name == "adaptive" else "-"
        axes.plot(range(1, len(direction) + 1), direction, style, label=_LABELS[name], markersize=3)
    axes.set(xlabel="coordinate", ylabel="component")
    axes.legend(fontsize=8)
