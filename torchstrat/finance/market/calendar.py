"""Calendar dates as times in years."""

import datetime
from typing import Any

import numpy as np

_YEAR = np.timedelta64(365, "D")


def years(dates: Any, since: Any) -> Any:
    """Return the actual days from `since` to `dates`, over 365.

    A time of day is ignored. Rolling to business days is for a calendar library.

    Args:
        dates: One, which gives a float, or many, which give a list. Each is a `datetime.date`, an
            ISO string, or NumPy's or pandas'.
        since: One such date, not after any of the `dates`.
    """
    days, start = _days("dates", dates), _days("since", since)
    if start.ndim:
        raise ValueError(f"since must be one date, got {since!r}")
    if (days < start).any():
        raise ValueError(
            f"dates must not lie before since, {start}, got {days.min()}; count them from the day "
            "on which the trade was struck, and wrap it in Seasoned"
        )
    return ((days - start) / _YEAR).tolist()


def _days(name: str, given: Any) -> np.ndarray:
    entries = np.asarray(given)
    entries = entries if entries.dtype.kind == "M" else np.asarray(given, dtype=object)
    return np.array([_day(name, x) for x in entries.flat], "datetime64[D]").reshape(entries.shape)


def _day(name: str, value: Any) -> np.datetime64:
    try:
        date = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        date = None
    if not isinstance(date, datetime.date | np.datetime64) or date != date:  # as NaT is not
        raise ValueError(f"{name} must hold dates, such as '2026-03-20', got {value!r}")
    day: Any = date.date() if isinstance(date, datetime.datetime) else date
    return np.datetime64(day, "D")
