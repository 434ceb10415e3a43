"""The arguments of `integrate`, for a call that shares them out among several runs."""

from typing import Any

import torch

from torchstrat.integration.goal import Goal
from torchstrat.integration.run import METHODS, listed
from torchstrat.monitoring.progress import Progress
from torchstrat.runtime import checks
from torchstrat.runtime.precision import resolve_device, wide_dtype
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.normals import seed_or_drawn

_GOAL = ("atol", "rtol", "max_evaluations", "max_seconds")
_OTHERS = (
    "method",
    "callbacks",
    "progress",
    "batch_size",
    "seed",
    "device",
    "dtype",
    "process_group",
)


class Settings:
    """Checks `arguments` before any work, and fills in the seed, the dtype and the device.

    Args:
        modules: The device is that of the first of their tensors that has left the host.
        quiet: Its runs issue no warnings, and widen no error bar.

    Attributes:
        like: An empty tensor with the run's dtype and device.
        progress: One display for all its runs.
        doubled: Its runs double their Sobol sequences once the budget is spent.
        sorts: Whether they sort the paths that allow it; None leaves that to a trial.
    """

    def __init__(
        self, arguments: dict[str, Any], modules: list[torch.nn.Module], quiet: bool = False
    ) -> None:
        self.quiet, self.doubled = quiet, False
        self.sorts: bool | None = None
        for name in arguments:
            if name not in _GOAL + _OTHERS:
                raise TypeError(
                    f"unexpected argument {name!r}; those of integrate are {_GOAL + _OTHERS}"
                )
        device = arguments.get("device")
        device = resolve_device(_device_of(modules) if device is None else device)
        dtype = checks.float_dtype(arguments.get("dtype") or wide_dtype(device))
        self.like = torch.empty(0, dtype=dtype, device=device)
        self.ranks = Ranks(arguments.get("process_group"), device)
        self.goal = Goal(*map(arguments.get, _GOAL), self.ranks)  # type: ignore[call-arg, arg-type]
        self.method = checks.choice("method", arguments.get("method", "auto"), METHODS)
        self.callbacks = listed(arguments.get("callbacks", ()))
        rows = arguments.get("batch_size")
        self.batch_size = None if rows is None else checks.count("batch_size", rows)
        self.seed: int = self.ranks.first(seed_or_drawn(arguments.get("seed")))
        filled = {"dtype": dtype, "device": device, "seed": self.seed, "callbacks": self.callbacks}
        self.progress = Progress(arguments.get("progress") if self.ranks.rank == 0 else False)
        self._arguments = arguments | filled | {"progress": self.progress}

    def set_budget(self, evaluations: int) -> None:
        """Make so many `evaluations` the only goal."""
        self._arguments["max_evaluations"] = evaluations
        self.goal = Goal(None, None, evaluations, None, self.ranks)

    def for_run(self, spent: int, runs_left: int) -> dict[str, Any]:
        """Return the arguments of one of the `runs_left`, which has already `spent` evaluations.
        Each run has the whole budget of evaluations, and an equal share of the time left."""
        goal, arguments = self.goal, dict(self._arguments)
        if spent:
            arguments["max_evaluations"] = goal.evaluations - spent
        if goal.timed:
            arguments["max_seconds"] = self.seconds(runs_left)
        return arguments

    def seconds(self, runs_left: int) -> float:
        """Return the time for one of the `runs_left`. There is some, however late it is."""
        return max(self.goal.seconds - self.goal.elapsed(), self.goal.seconds / 20) / runs_left

    def for_gradient(self, spent: int, evaluations: int) -> "Settings":
        """Return the silent settings of the gradient of a price that took so many `evaluations`,
        of which it had `spent` some before its run.

        A gradient has no error bar, so it is kept within the one that `greeks` gives. It has the
        same seed and budget, and so as a rule the same steps, pilot and scrambles. It then goes on
        to twice the length. With a larger budget from the start, those would be chosen anew, and
        now and then leave ten times the error.
        """
        goal = self.goal
        budget = evaluations if goal.has_tolerance or goal.timed else goal.evaluations
        settings = self.for_replay(max(budget - spent, 2))
        settings.doubled = True
        return settings

    def for_replay(self, evaluations: int) -> "Settings":
        """Return silent settings with the same seed, for so many `evaluations`."""
        return Settings(self.for_trial(evaluations) | {"seed": self.seed}, [])

    def for_problem(self, index: int, share: float) -> dict[str, Any]:
        """Return the arguments of one problem among many, with draws of its own and this `share` of
        the time that is left."""
        own = {"seed": self.seed + (index + 1) * 2**96, "progress": False, "callbacks": ()}
        timed = {"max_seconds": self.seconds(1) * share} if self.goal.timed else {}
        return self._arguments | own | timed

    def for_trial(self, evaluations: int, index: int = 0) -> dict[str, Any]:
        """Return the arguments of a short and silent run, on draws of its own for each `index`."""
        kept = {k: v for k, v in self._arguments.items() if k not in (*_GOAL, "callbacks")}
        seed = self.seed + (index + 1) * 2**64
        return kept | {"max_evaluations": evaluations, "progress": False, "seed": seed}


def _device_of(modules: list[torch.nn.Module]) -> torch.device | None:
    for top in modules:
        for tensor in (*top.buffers(), *top.parameters()):
            if not tensor.is_cpu:
                return tensor.device
    return None
