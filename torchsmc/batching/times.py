"""Finds out which times the labels of some rows stand for, whatever kind of pandas index holds them."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_YEARS = (1600, 2100)  # whole numbers that all lie here are taken for years, and not for row numbers
_CLOCK_NAME = re.compile(r"t|time|timestamp|step|date|year|yr", re.IGNORECASE)
_SUBDIVISION_NAME = re.compile(
    r"^[qmt]$|half|quarter|qtr|mon|week|day|hour|min|sec|time|period|tick|seq", re.IGNORECASE
)
_ISO_DAY = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:\d\d[\d:.]*(?P<offset> ?(Z|[+-][\d:]+))?)?")
_ISO_PERIODS = {"M": r"\d{4}[-M](0[1-9]|1[0-2])", "Q": r"\d{4}-?Q[1-4]"}


@dataclass(frozen=True)
class Times:
    """The times of some rows."""

    index: Any
    """A pandas index of dates, periods, durations or numbers."""
    counts_rows: bool = False
    """Whether these are mere row numbers, which sorting, dropping and joining may leave in any order."""
    shared: bool = False
    """Whether rows are meant to share a time, as do ticks within a day."""

    @property
    def dated(self) -> bool:
        """Whether these are dates or periods."""
        return hasattr(type(self.index), "year")  # the index itself would compute every year


def times_of(index: Any, earlier: Times | None = None) -> Times | None:
    """The times that a pandas index stands for, or None if it holds names.

    Args:
        earlier: the times of the rows before these, which settle what ambiguous integers mean.
    """
    if index is None or not len(index):
        return None
    times = _of_levels(index, earlier) if index.nlevels > 1 else _of_level(index, earlier)
    if times is None or times.counts_rows or times.shared or times.index.is_unique:
        return times
    return replace(times, shared=_are_ticks(times.index))


def is_dated(index: Any) -> bool:
    """Whether a pandas index holds dates or periods, in any form."""
    times = times_of(index)
    return times is not None and times.dated


def comparable(first: Times, second: Times) -> tuple[Any, Any] | None:
    """Both indexes on one clock, if there is one."""
    one = first.index
    other = second.index
    if first.counts_rows or second.counts_rows or first.dated != second.dated:
        return None
    if not first.dated:
        return (one, other) if (one.dtype.kind == "m") == (other.dtype.kind == "m") else None
    if periods := {each.dtype for each in (one, other) if each.dtype.kind != "M"}:
        frequency = (other if one.dtype.kind == "M" else one).freq
        return (_as_periods(one, frequency), _as_periods(other, frequency)) if len(periods) == 1 else None
    if (one.tz is None) == (other.tz is None):
        return one if one.tz is None else one.tz_convert(other.tz), other
    whole_days = one.is_normalized and other.is_normalized
    return (one.tz_localize(None), other.tz_localize(None)) if whole_days else None


def _as_periods(index: Any, frequency: Any) -> Any:
    return index.tz_localize(None).to_period(frequency) if index.dtype.kind == "M" else index


def _of_level(index: Any, earlier: Times | None = None) -> Times | None:
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return Times(index)
    if isinstance(index, pd.IntervalIndex):
        return _of_level(index.left)
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)  # which finds a plain type, if any
    if index.dtype.kind in "iu":
        return _of_integers(index, earlier)
    if index.dtype.kind in "Mmf" or isinstance(index, pd.PeriodIndex):
        return Times(index)
    return _of_objects(index)


def _of_integers(index: Any, earlier: Times | None) -> Times:
    """Years, 20200131 and 202001 are times, and so is whatever has the name of one."""
    import pandas as pd

    named = _CLOCK_NAME.fullmatch(str(index.name)) is not None
    counted = earlier is not None and earlier.counts_rows
    if not named and (counted or index[0] < _YEARS[0]):
        return Times(index, counts_rows=True)
    values = index.to_numpy()
    if _are_years(values // 10_000):
        days = pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce")
        if not days.hasnans:
            return Times(days)
    if _are_years(values // 100):
        periods = _months_or_quarters(values // 100, values % 100, earlier)
        return Times(index, counts_rows=True) if periods is None else Times(periods)
    return Times(index, counts_rows=not (named or _are_years(values)))


def _of_objects(index: Any) -> Times | None:
    """`datetime.date` objects, and text that starts with the year. Other text has no one sure reading."""
    import pandas as pd

    first = next(iter(index.dropna()), None)
    if isinstance(first, datetime.date):
        days = pd.to_datetime(index, errors="coerce", utc=getattr(first, "tzinfo", None) is not None)
    elif not isinstance(first, str):
        return None
    elif found := _ISO_DAY.fullmatch(first):
        days = pd.to_datetime(index, errors="coerce", format="ISO8601", utc=True)
        days = days if found["offset"] else days.tz_localize(None)
    else:
        return _of_period_names(index.astype(str))
    return Times(days) if days.isna().mean() <= 0.5 else None


def _of_period_names(text: Any) -> Times | None:
    if text.str.fullmatch(r"[0-9]{4,8}").all():
        return _of_integers(text.astype("int64"), None)
    for frequency, pattern in _ISO_PERIODS.items():
        if text.str.fullmatch(pattern).all():
            years = text.str[:4].astype("int64").to_numpy()
            parts = text.str[5:].str.lstrip("Q").astype("int64").to_numpy()
            return Times(_periods(years, parts, frequency))
    return None


def _of_levels(index: Any, earlier: Times | None) -> Times | None:
    """The level of a MultiIndex that tells the time. The later ones may subdivide it, and the others name series."""
    levels = [_of_level(index.get_level_values(place)) for place in range(index.nlevels)]
    clocks = [(place, level) for place, level in enumerate(levels) if level is not None and not level.counts_rows]
    if not clocks:  # row numbers under names are what pandas.concat makes of undated series
        rows = levels[-1]
        return Times(rows.index) if rows is not None and levels[0] is None else None
    place, times = min(clocks, key=lambda clock: not clock[1].dated)
    finer = [index.get_level_values(later) for later in range(place + 1, index.nlevels)]
    if not finer or not all(map(_subdivides, finer)):
        return times
    if len(finer) == 1 and finer[0].dtype.kind in "iu" and times.index.dtype.kind in "iu":
        periods = _months_or_quarters(times.index.to_numpy(), finer[0].to_numpy(), earlier)
        if periods is not None and _are_years(times.index.to_numpy()):
            return Times(periods)
    return replace(times, shared=True)


def _subdivides(level: Any) -> bool:
    if level.dtype.kind in "Mm" or isinstance(level[0], datetime.time):
        return True
    return level.dtype.kind in "iuf" if level.name is None else _SUBDIVISION_NAME.search(str(level.name)) is not None


def _months_or_quarters(years: np.ndarray, parts: np.ndarray, earlier: Times | None) -> Any:
    """Periods from their numbers within the year, or None if those could be something else."""
    before = "" if earlier is None else str(earlier.index.dtype)
    most = parts.max()
    if parts.min() < 1 or most > 12:
        return None
    if most > 4 or before == "period[M]":
        return _periods(years, parts, "M")
    if before.startswith("period[Q") or (most == 4 and years.min() < years.max()):
        return _periods(years, parts, "Q")
    return None


def _periods(years: np.ndarray, parts: np.ndarray, frequency: str) -> Any:
    import pandas as pd

    a_year = 4 if frequency == "Q" else 12
    ordinals = (years.astype(np.int64) - 1970) * a_year + parts.astype(np.int64) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _are_years(values: np.ndarray) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _are_ticks(index: Any) -> bool:
    """Ticks come in bunches of all sizes. A slip repeats a few times, and stacked series repeat them all alike."""
    sizes = index.value_counts().to_numpy()
    return bool(sizes.max(initial=0) > 2 and np.bincount(sizes).max() <= len(sizes) / 2)
