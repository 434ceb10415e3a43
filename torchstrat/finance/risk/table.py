"""What `greeks` returns."""

import html
import math

import numpy as np

from torchstrat.estimate import Estimate, with_error

_MOST_ROWS = 24


class Greeks(dict[str, Estimate]):
    """A dict of estimates by name, which prints as a table."""

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns, as `pandas.DataFrame` takes them: a row for each price, and a column
        for each entry of each Greek and for its standard error."""
        columns = {}
        for label, (values, errors) in self._entries().items():
            columns[label], columns[f"{label} stderr"] = values, errors
        return columns

    def __repr__(self) -> str:
        rows = self._cells()
        if not rows:
            return dict.__repr__(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*filter(None, lines), self._note()])

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(repr(self))  # type: ignore[attr-defined]

    def _repr_html_(self) -> str | None:
        def line(row: list[str], tag: str) -> str:
            cells = (
                f"<{'th' if i == 0 else tag}>{html.escape(x)}</{'th' if i == 0 else tag}>"
                for i, x in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rows = self._cells()
        if not rows:
            return None
        head = line(rows[0], "th") if any(rows[0]) else ""
        body = "".join(line(row, "td") for row in rows[1:])
        # The class keeps a notebook from reading dollar signs in a name as mathematics.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(self._note())}'
            f"</caption><thead>{head}</thead><tbody>{body}</tbody></table>"
        )

    def _shape(self) -> tuple[int, ...]:
        """Return that of the price, or nothing if it has been taken out."""
        return tuple(self["price"].value.shape) if "price" in self else ()

    def _entries(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        shape, entries = self._shape(), {}
        for name, estimate in self.items():
            values, errors = (x.reshape(math.prod(shape), -1) for x in estimate.to_dict().values())
            for column, index in enumerate(np.ndindex(*estimate.value.shape[len(shape) :])):
                entries[f"{name}{list(index) or ''}"] = values[:, column], errors[:, column]
        return entries

    def _cells(self) -> list[list[str]]:
        """Return a header and rows: one for each Greek of one trade, or one for each price."""
        if not self or not all(isinstance(x, Estimate) for x in self.values()):
            return []
        entries, shape = self._entries(), self._shape()
        if not shape:
            return [
                ["", ""],
                *_shortened([[x, with_error(v[0], e[0])] for x, (v, e) in entries.items()]),
            ]
        places = _shortened(list(enumerate(np.ndindex(*shape))), None)
        rows = [
            ["…"] * (len(entries) + 1)
            if x is None
            else [
                ", ".join(map(str, x[1])),
                *(with_error(v[x[0]], e[x[0]]) for v, e in entries.values()),
            ]
            for x in places
        ]
        return [["", *entries], *rows]

    def _note(self) -> str:
        first = next(iter(self.values()))
        return repr(first).rpartition(" (")[2].removesuffix(")")


def _shortened(rows: list, gap: object = ("…", "")) -> list:
    half = _MOST_ROWS // 2
    return rows if len(rows) <= _MOST_ROWS else [*rows[:half], gap, *rows[-half:]]
