"""Dates that only their whole column explains: a year with a period's number, and dates that look like numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsmc.data import words

_YEAR_PERIOD = re.compile(r"([12]\d{3})([-/:., ]?)(\d\d?)")
_COMPACT_DAY = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_NUMBER_MARKS = ("", ".", ",")
_SPELLINGS = {12: "{}-{:02}", 4: "{}Q{}", 2: "{}H{}"}
_NEARLY_ALL = 0.9  # the rest are slips, and are reported by their lines
_MOST = 0.7  # of the steps between dates are the usual one, despite holidays and gaps
_FEWEST_YEARS = 5  # fewer numbers than these could be data that happen to step like dates
_FEWEST_STAMPS = 8
_SPREADSHEET_DAYS = (10_000, 73_000)  # 1927 to 2100
_CALENDAR_STEPS = ((7, 7), (28, 33), (89, 94), (364, 367))  # days in a week, month, quarter and year of business


class _Reading(NamedTuple):
    """The rows' years and periods, if a year has `per_year` periods."""

    per_year: int
    years: np.ndarray
    periods: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        return (self.periods >= 1) & (self.periods <= self.per_year)

    @property
    def steps(self) -> np.ndarray:
        return np.abs(np.diff(self.per_year * self.years + self.periods))


def respelt(cells: Sequence[str], name: str, sure: bool) -> list[str] | None:
    """Cells such as 20151, 1871.1 or 1959:4 as months, quarters or halves in a spelling that leaves no doubt.

    `name` is the column's plain name. Unless it is `sure` to say when, it must also move as a calendar does.
    """
    if not any(_YEAR_PERIOD.fullmatch(words.narrow(cell)) for cell in cells[:10]):
        return None
    parts = {row: found for row, cell in enumerate(cells) if (found := _YEAR_PERIOD.fullmatch(words.narrow(cell)))}
    if 2 * len(parts) <= len(cells):
        return None
    mark = next(iter(parts.values()))[2]
    if mark in _NUMBER_MARKS and any(_is_whole_year(cell) for cell in cells):  # decimal years, or day numbers
        return None
    years = np.array([int(found[1]) for found in parts.values()])
    digits = [found[3] for found in parts.values()]
    readings = [each for each in _readings(years, digits, mark, name) if each.valid.mean() >= _NEARLY_ALL]
    if not readings:
        return None
    best = max(readings, key=lambda reading: (reading.steps == 1).sum())
    if not _is_credible(best, digits, mark, name) or not (sure or _moves_like_a_calendar(best, mark)):
        return None
    spelt = list(cells)
    for row, year, period, valid in zip(parts, best.years, best.periods, best.valid, strict=True):
        if valid:
            spelt[row] = _SPELLINGS[best.per_year].format(year, period)
    return spelt


def _is_whole_year(cell: str) -> bool:
    return re.fullmatch(r"\d{4}([.,]0+|0)?", cell) is not None


def _readings(years: np.ndarray, digits: list[str], mark: str, name: str) -> list[_Reading]:
    """Those that the spelling and the name allow, the likeliest first."""
    padded = any(period.startswith("0") for period in digits)
    single = all(len(period) == 1 for period in digits)
    if name in words.MONTH or (padded and mark in ("-", "/") and name not in words.QUARTER):
        counts = [12]
    elif name in words.QUARTER or (single and not mark):
        counts = [4, 12, 2]
    else:
        counts = [12, 4] if padded else [12, 4, 2]
    readings = [_Reading(count, years, np.array(digits, dtype=int)) for count in counts]
    if mark in (".", ",") and not single and name not in words.QUARTER:  # as a number, October is 1871.1
        readings.insert(0, _Reading(12, years, np.array([period.ljust(2, "0") for period in digits], dtype=int)))
    return readings


def _is_credible(reading: _Reading, digits: list[str], mark: str, name: str) -> bool:
    """2015.1 to 2015.9 may be tenths of a year, and 20151 to 20159 a spreadsheet's days."""
    if mark not in _NUMBER_MARKS or name in words.MONTH | words.QUARTER or any(len(period) == 2 for period in digits):
        return True
    close = len(digits) == 1 or np.median(reading.steps) <= reading.per_year
    return bool(reading.per_year < 12 and reading.valid.all() and close)


def _moves_like_a_calendar(reading: _Reading, mark: str) -> bool:
    """By single periods, or by three months. A price can creep by cents, but does not then leap to the next year."""
    steps = reading.steps[reading.steps > 0]
    if len(steps) < 2 or (mark in (".", ",") and np.ptp(reading.years) == 0):
        return False
    return bool(max(np.mean(steps == 1), np.mean(steps == 3)) >= _MOST)


def evident(cells: Sequence[str], name: str) -> bool:
    """Whether bare numbers show by their form and their steps that they are dates, whatever the column is called."""
    if respelt(cells, name, sure=False) is not None:
        return True
    if not all(re.fullmatch(r"[0-9]{4,19}([.,][0-9]+)?", cell) for cell in cells) or len(set(cells)) < 2:
        return False
    if sum(_COMPACT_DAY.fullmatch(cell) is not None for cell in cells) >= _NEARLY_ALL * len(cells):
        return True
    values = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    steps = np.abs(np.diff(values))
    steps = steps[steps > 0]
    if len(steps) + 1 < _FEWEST_YEARS or max(np.mean(np.diff(values) >= 0), np.mean(np.diff(values) <= 0)) < _MOST:
        return False
    return _are_years(values, steps) or (len(steps) + 1 >= _FEWEST_STAMPS and _are_stamps(values, steps))


def _are_years(values: np.ndarray, steps: np.ndarray) -> bool:
    """Whole years, or decimal ones by halves, quarters or months."""
    if not 1600 <= values.min() <= values.max() <= 2200:
        return False
    if (values % 1 == 0).all():
        return bool(np.mean(steps == 1) >= _NEARLY_ALL)
    even = (np.mean(np.abs(steps - 1 / count) < 0.01) >= _NEARLY_ALL for count in _SPELLINGS)
    return bool(np.ptp(values) >= 1 and any(even))


def _are_stamps(values: np.ndarray, steps: np.ndarray) -> bool:
    """Unix times by whole minutes, or a spreadsheet's days by working days or by longer periods."""
    if (times := stamps(values, spreadsheet=True)) is None or (values % 1 != 0).any():
        return False
    if values.max() >= _SPREADSHEET_DAYS[1]:
        seconds = np.abs(np.diff(times)) / np.timedelta64(1, "s")
        usual = np.median(seconds[seconds > 0]) if seconds.any() else 1
        return bool(np.mean(seconds % 86400 == 0) >= _MOST or (usual % 60 == 0 and np.mean(seconds == usual) >= _MOST))
    if np.is_busday(times.astype("M8[D]")).all() and np.mean(steps == 1) >= _MOST:
        return True
    return any(np.mean((steps >= least) & (steps <= most)) >= _NEARLY_ALL for least, most in _CALENDAR_STEPS)


def stamps(values: np.ndarray, spreadsheet: bool) -> np.ndarray | None:
    """Unix times of 1973 to 2100 in any usual unit, or a spreadsheet's days."""
    if spreadsheet and _SPREADSHEET_DAYS[0] <= values.min() <= values.max() < _SPREADSHEET_DAYS[1]:
        return np.datetime64("1899-12-30", "us") + np.round(86400 * values).astype("m8[s]")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 < values.max() / per_second < 4.1e9 and values.min() / per_second > -4.1e9:
            return np.round(values * (1e6 / per_second)).astype(np.int64).astype("M8[us]")
    return None
