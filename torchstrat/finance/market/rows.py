"""Single problems of a module that holds batches, and the check of all of them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchstrat.finance.market.batch import Batch, batches_in, common_length
from torchstrat.finance.market.numbers import replaced
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.transforms import bare, outside_transforms

M = TypeVar("M", bound=nn.Module)


def with_rows(module: M, rows: Mapping[Batch, Tensor]) -> M:
    """Return a copy of `module` in which each batch has given way to one of its `rows`."""
    twin = replaced(module)
    children, buffers = vars(twin)["_modules"], vars(twin)["_buffers"]
    for name, child in list(children.items()):
        if isinstance(child, Batch):
            buffers[name] = rows[children.pop(name)]
        elif child is not None and batches_in(child):
            children[name] = with_rows(child, rows)
    return twin


def bare_rows(batches: list[Batch], row: int) -> dict[Batch, Tensor]:
    """Return the values of one problem, with no graph. Call it outside the transforms."""
    return {x: bare(x.values)[row] for x in batches}


def read_first(module: M, read: Callable[[M], Any]) -> Any:
    """Return what `read` gives for `module`, or for its first problem if it holds batches."""
    if not (batches := batches_in(module)):
        return read(module)
    with outside_transforms():
        first = with_rows(module, bare_rows(batches, 0))
        first.validate_terms()  # type: ignore[operator]
        return read(first)


def validated(module: M, validate: Callable[[M], Any]) -> None:
    """Apply `validate` to `module`; or, if it holds batches, to each problem that could be the
    first to fail."""
    if not (batches := batches_in(module)):
        validate(module)
        return
    common_length(batches)
    with outside_transforms():
        for row in _suspects(batches):
            with naming_row(row):
                validate(with_rows(module, bare_rows(batches, row)))


def extreme_rows(table: Tensor) -> list[int]:
    """Return those in which a column of the `table` is least or greatest, or is NaN."""
    return torch.cat([table.argmin(0), table.argmax(0)]).unique().tolist()


def _suspects(batches: list[Batch]) -> list[int]:
    """A number has a range, or must lie below another. Lists have further rules."""
    if any(x.values.ndim > 1 for x in batches):
        return list(range(len(batches[0])))
    table = torch.stack([fetch(bare(x.values)) for x in batches], 1)
    gaps = (table[:, :index] - table[:, index, None] for index in range(1, len(batches)))
    return sorted({row for x in (table, *gaps) for row in extreme_rows(x)})


def naming_row(row: int) -> AbstractContextManager[None]:
    """Put the `row` of a batch on any error."""
    return naming(f"row {row} of the batch")


@contextmanager
def naming(place: str | None) -> Iterator[None]:
    """Put any `place`, such as that of a trade in a book, on any error."""
    try:
        yield
    except Exception as error:
        if place is not None and type(error) in (ValueError, TypeError, NotImplementedError):
            error.args = (f"{place}: {error}",)
        elif place is not None:
            error.add_note(f"This came from {place}.")
        raise
