"""What a scheme is: the way from a process's normals to its paths."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.schemes.grid import Grid, Layout, Steps, Trajectory
from torchstrat.finance.schemes.loop import Fields, StepFunction
from torchstrat.runtime.bounds import tensors_in
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.transforms import all_rows, is_traced


class Scheme:
    """A scheme has a `prepare`, which does all that depends on neither the draws nor the state, and
    a `step` on bare tensors, which `simulate` calls. By default it takes one normal for each step
    and factor, in time order, and offers nothing but its paths."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.process = equation, equation.process

    def layout(self, steps: tuple[int, ...]) -> Layout:
        """Return the normals for so many `steps` up to each date."""
        return Layout(sum(steps) * self.process.factors, 0, steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        """Return each normal's factor, and the time at which its step ends."""
        return [(factor, end) for end in steps for factor in range(self.process.factors)]

    def price_loadings(self, grid: Grid, like: Tensor) -> Tensor | None:
        """Return how the factors move the prices today, `(assets, factors)`, if every step has a
        normal for each of them."""
        return None

    def placed(self, normals: Tensor, grid: Grid) -> Tensor:
        """Return `normals` in the dtype that the steps are taken in."""
        return grid.for_own_code(normals)

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        """Return the paths of `normals` `(draws, dim)` on the dates of `grid`: if `bridged` with
        their bridges, and if `stateful` with their states and shocks."""
        raise NotImplementedError

    def has_outline(self) -> bool:
        """Say whether it has an `outline`."""
        return False

    def outline(self, normals: Tensor, grid: Grid) -> Tensor:
        """Return made-up prices `(draws, dates, assets)`, which have been through every op that
        paths would go through, at every time. That takes a few calls in place of a loop."""
        raise NotImplementedError

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        """Return the log-returns, if they are normal given some of the normals."""
        return None

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """Return what says, given a number's name, whether `likelihood_ratio` makes up for it."""
        return lambda name: False

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """Hold the paths of `normals` `(draws, dim)` still on the dates."""
        raise NotImplementedError

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        """Return steps from price to price, which allow sorted paths, if it has any."""
        return None

    def bound(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> StepFunction:
        """Return `step` with these arguments. If the process has been compiled, it is fused
        wherever no graph is wanted."""
        plain, process = partial(step, *arguments, **options), self.process
        if process.compile_options is None or torch.compiler.is_compiling():
            return plain
        numbers = [*process.parameters(), *process.buffers(), *vars(process).values()]
        if any(map(is_traced, tensors_in(numbers))):
            return plain
        fused = torch.compile(step, **process.compile_options)

        def either(constants: Any, fields: Fields, normals: Tensor) -> tuple[Fields, Fields]:
            lone = normals.shape[-1] == 1  # it would be compiled apart
            if lone or any(map(is_traced, tensors_in([constants, *fields.values(), normals]))):
                return plain(constants, fields, normals)
            fields = {name: _of_any_draws(x) for name, x in fields.items()}
            return fused(*arguments, constants, fields, _of_any_draws(normals), **options)

        return either


def _of_any_draws(tensor: Tensor) -> Tensor:
    """Let one compiled step serve any number of draws. If all sizes were left open, or those of a
    view's base, it would be compiled again for each coincidence among them."""
    tensor = tensor.detach()
    torch._dynamo.maybe_mark_dynamic(tensor, tensor.ndim - 1)
    return tensor


@smooth_op
def checked(
    prices: Tensor, results: list[Tensor], complaints: Callable[[int], Iterable[str | None]]
) -> Tensor:
    """Raise unless the `results` `(..., draws)` at the end of the paths are finite, and return the
    `prices` `(dates, assets, draws)`.

    One check serves all the steps. Only if it fails is a path taken again, by `complaints` of its
    row. A device is not made to wait for a batch, nor can `torch.vmap` look: bad paths then get
    prices of NaN, and whoever meets those calls again with one row.
    """
    if prices.is_meta or torch.compiler.is_compiling():
        return prices
    with torch.no_grad():
        zeros = torch.cat([x.reshape(-1, x.shape[-1]) for x in results]).sum(0) * 0
    if all_rows(zeros) is not zeros or (not prices.is_cpu and len(zeros) > 1):
        return prices + zeros
    if not zeros.any():
        return prices
    with torch.no_grad():
        complaint = next(filter(None, complaints(int(zeros.nonzero()[0]))), None)
    raise ValueError(
        complaint or "the paths are not finite; the coefficients must be, at any price"
    )
