"""The one-call entry point."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch

from torchstrat.estimate import Estimate, Step
from torchstrat.integration.gradient import Traced
from torchstrat.integration.logs import integrate_logs
from torchstrat.integration.run import Run, dim_of
from torchstrat.runtime.hints import Function
from torchstrat.runtime.transforms import outside_transforms, untraced


@untraced
def integrate(
    f: Function,
    dim: int | None = None,
    *,
    log: bool = False,
    method: str = "auto",
    atol: float | None = None,
    rtol: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    callbacks: Iterable[Callable[[Step], Any]] = (),
    progress: bool | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    device: torch.device | str | int | None = None,
    dtype: torch.dtype | None = None,
    process_group: Any = None,
) -> Estimate:
    """Estimate E[f(Y)] for a standard normal Y, with nothing to tune.

    With a budget and no tolerance, the budget is spent; with neither, 2^18 evaluations are, or
    2^20 on a GPU. The value has first derivatives in the tensors that `f` uses. `backward` draws
    the points again, so its memory is bounded. If `f` raises or Ctrl-C arrives, the exception's
    `estimate` attribute holds the estimate so far.

    Args:
        f: Maps `(draws, dim)` to `(draws,)` or `(draws, outputs)`.
        dim: By default `f.dim`. If `f.passive` exists, it is used too.
        log: `f` returns logs, and -inf stands for 0. The result is the log of the mean of exp(f),
            and the error bar and the tolerances are those of that log.
        method: `"auto"`, `"sobol"`, `"stratified"`, `"latin"` or `"plain"`.
        atol, rtol: Stop once the 95% half-width of every output is within the larger of `atol`
            and `rtol * abs(value)`. With no budget, give up after 2^28 evaluations.
        max_evaluations: The most rows that `f` is given, learning included.
        max_seconds: The time to plan for. It is checked between steps.
        callbacks: Each is called with every `Step`; a `TensorBoardLogger` is one.
        progress: Show a bar on a terminal, and an occasional line elsewhere. By default only a
            terminal gets it, once two seconds have passed.
        batch_size, seed, device, dtype, process_group: As for the estimators.
    """
    if log not in (True, False):
        raise TypeError(f"log must be True or False, got {log!r}")
    arguments: dict[str, Any] = {
        "method": method,
        "atol": atol,
        "rtol": rtol,
        "max_evaluations": max_evaluations,
        "max_seconds": max_seconds,
        "callbacks": callbacks,
        "progress": progress,
        "batch_size": batch_size,
        "seed": seed,
        "device": device,
        "dtype": dtype,
        "process_group": process_group,
    }
    traced = Traced(f, dim_of(f, dim))
    if log:
        return integrate_logs(traced, arguments)
    with outside_transforms():
        run = Run(traced.f, None, **arguments)
        estimate = run.finish()
    return replace(estimate, value=traced.mean(estimate.value, traced.f, run.sampler))
