"""Dates as people write them. One order of day, month and year must fit the whole column.

pandas would guess from the first date and fall back row by row, which misreads 01/02/2024 silently.
"""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchsmc.data import words
from torchsmc.data.problems import ReadError, quoted

if TYPE_CHECKING:
    import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = re.compile(
    r"(?:^|(?<=\d)T|[ ,]+(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d{1,9})?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[A-Z]{1,4})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_TRIPLE = re.compile(r"(\d{1,4})([-/.]| (?=\d\d? ))\s?(\d\d?)\2\s?(\d{4}|\d\d?)\.?")
_YEAR_MONTH = re.compile(r"(?P<y>[12]\d{3})(?:[-/:]|[- ]?[Mm])(?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>[12]\d{3})")
_YEAR_PART = (
    re.compile(r"(?P<year>\d{4})[-:/. ]?(?P<kind>[QTKHS])0?(?P<part>[1-4])"),
    re.compile(r"(?P<kind>[QTKHS])(?P<part>[1-4])[-/ ]?(?P<year>\d{4})"),
    re.compile(r"(?P<kind>Q)(?P<part>[1-4])[-/ ]'?(?P<year>\d\d)"),
    re.compile(r"(?P<part>[1-4])(?P<kind>[QTH])[-/ ]?(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d{4})(?:[-/ ]|[年년] ?第?)(?P<part>[1-4])(?P<kind>Q|季度|四半期|분기)"),
)
_HALVES = ("H", "S")
_YEAR = re.compile(r"(\d{4}) ?(?:年|年度|년)")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)?")


class Written(NamedTuple):
    """A date's three numbers in the `order` that its spelling shows, which is None for the likes of 01/02/03."""

    numbers: tuple[int, int, int]
    order: str | None
    short_year: bool = False
    seconds: float = 0.0
    offset: int | None = None


def is_date(cell: str) -> bool:
    """Whether the cell is spelt like a date, and not as a bare number."""
    return not cell.isdigit() and _written(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day alone."""
    return len(cell) < 40 and _CLOCK.match(words.narrow(cell)) is not None


def _written(cell: str) -> Written | None:
    if len(cell) > 60:
        return None
    cell = " ".join(words.narrow(cell).split())
    if ":" not in cell or (clock := _CLOCK.search(cell)) is None:
        return _day(cell)
    day = _day(cell[: clock.start()])
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if day is None or hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    offset = 0 if clock["zone"] in ("Z", "UTC", "GMT") else None
    if clock["sign"]:
        offset = int(clock["sign"] + "60") * (60 * int(clock["hours"]) + int(clock["minutes"] or 0))
    return day._replace(seconds=3600 * hour + 60 * minute + second, offset=offset)


@lru_cache(maxsize=1024)
def _day(text: str) -> Written | None:
    if found := _ISO.fullmatch(text) or _COMPACT.fullmatch(text):
        return Written((int(found[1]), int(found[2]), int(found[3] or 1)), "ymd")
    if found := _TRIPLE.fullmatch(text):
        first, mark, middle, last = found.groups()
        numbers = (int(first), int(middle), int(last))
        if len(first) == 4:
            return Written(numbers, "ymd") if len(last) < 3 else None
        if len(first) == 3 or len(last) == 1 or (mark == " " and len(last) < 4):
            return None
        return Written(numbers, None, short_year=len(last) == 2)
    if found := _YEAR_MONTH.fullmatch(text):
        return Written((int(found["y"] or found["y2"]), int(found["m"] or found["m2"]), 1), "ymd")
    if found := _YEAR.fullmatch(text):
        return Written((int(found[1]), 1, 1), "ymd")
    return _part_of_year(text.upper()) or _worded(text)


def _part_of_year(text: str) -> Written | None:
    """A quarter or a half."""
    for spelling in _YEAR_PART:
        if found := spelling.fullmatch(text):
            month = (6 if found["kind"] in _HALVES else 3) * (int(found["part"]) - 1) + 1
            return Written((int(found["year"]), month, 1), "ymd", short_year=len(found["year"]) == 2)
    return None


def _worded(text: str) -> Written | None:
    """With the name of a month or a weekday."""
    month = None
    digits = re.findall(r"\d+", text)
    names = re.findall(r"[^\W\d]+", words.plain(text.replace("(", " "))) if 0 < len(digits) < 4 else []
    for name in names:
        if (number := _month(name)) is not None:
            month = number  # the last, since "mar." may also be a Tuesday
        elif name not in words.DATE_FILLERS and not (len(name) > 1 and any(d.startswith(name) for d in words.WEEKDAYS)):
            return None
    sizes = [len(number) for number in digits]
    numbers = [int(number) for number in digits]
    if month is None:
        return _day("/".join(digits)) if names and (len(digits) == 3 or "月" in text or "월" in text) else None
    if sizes in ([4], [2]):
        return Written((month, 1, numbers[0]), "my", short_year=sizes == [2])
    if sizes in ([4, 1], [4, 2]):
        return Written((numbers[0], month, numbers[1]), "ymd")
    if len(sizes) == 2 and sizes[0] < 3 and sizes[1] in (2, 4):
        if text.rstrip("0123456789").count(digits[0]) and re.search(r"\d\D*[^\W\d]{3}", text):
            return Written((numbers[0], month, numbers[1]), "dmy", short_year=sizes[1] == 2)
        return Written((month, numbers[0], numbers[1]), "mdy", short_year=sizes[1] == 2)
    return None


@lru_cache(maxsize=256)
def _month(name: str) -> int | None:
    months = [month for month, names in enumerate(words.MONTHS, 1) if any(full.startswith(name) for full in names)]
    return months[0] if len(name) > 2 and len(months) == 1 else None


def read(cells: Sequence[str], lines: Sequence[int], order: str | None) -> tuple["pd.DatetimeIndex", str]:
    """The dates in the cells' own order, and which of `ORDERS` they were written in."""
    import pandas as pd

    dates = []
    for cell, line in zip(cells, lines, strict=True):
        if (date := _written(cell)) is None:
            title = "" if cell[:1].isdigit() else " If it begins a second, stacked series, give that a file of its own."
            raise ReadError(
                f"Line {line} has {quoted(cell)} where a date should be. Correct or delete the line.{title}"
            )
        dates.append(date)
    _check_years(dates, cells, lines)
    days, order = _settle(dates, cells, lines, order)
    times = days.astype("M8[us]") + np.array([round(1e6 * date.seconds) for date in dates], "m8[us]")
    offsets = [date.offset for date in dates if date.offset is not None]
    # A daily series keeps its local dates: in UTC, midnight in Tokyo would fall on the day before.
    if len(offsets) < len(dates) or len(np.unique(days)) == len(days) or len({date.seconds for date in dates}) == 1:
        return pd.DatetimeIndex(times), order
    return pd.DatetimeIndex(times - np.array(offsets, "m8[s]"), tz="UTC"), order


def _check_years(dates: list[Written], cells: Sequence[str], lines: Sequence[int]) -> None:
    """`Jan 20` is a month of 2020 beside `Feb 20`, but a day of no year beside `Jan 21`."""
    months = [date.numbers[0] for date in dates if date.order == "my" and date.short_year]
    if months and 2 * sum(a == b for a, b in pairwise(months)) >= len(months) - 1:
        raise ReadError(f"The dates, such as {quoted(cells[0])} on line {lines[0]}, need a year of four digits.")


def _settle(
    dates: list[Written], cells: Sequence[str], lines: Sequence[int], order: str | None
) -> tuple[np.ndarray, str]:
    open_rows = [row for row, date in enumerate(dates) if date.order is None]
    if not open_rows:
        orders = [{"my": "mdy"}.get(dates[0].order or "", dates[0].order or "ymd")]
    elif order is not None:
        orders = [order]
    else:
        orders = list(ORDERS if all(dates[row].short_year for row in open_rows) else ORDERS[:2])
    readings = {order: _days(dates, order) for order in orders}
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        order = min(orders, key=lambda order: np.isnat(readings[order]).sum())
        row = int(np.isnat(readings[order]).argmax())
        how = f" in the order {order!r}" if dates[row].order is None else ""
        raise ReadError(f"Line {lines[row]} has {quoted(cells[row])}, which is no date{how}. Correct it.")
    if len(valid) > 1 and "ymd" in valid and len(runs := {o: d for o, d in valid.items() if _is_run(d)}) > 0:
        valid = runs if list(runs) == ["ymd"] else {o: d for o, d in valid.items() if o != "ymd" or o in runs}
    if "dmy" in valid and all(re.match(r"\d+\.", cells[row]) for row in open_rows):
        valid.pop("mdy", None)  # nobody writes the month first with full stops
    (order, days), *others = valid.items()
    for other, alternative in others:
        for row in np.flatnonzero(days != alternative)[:1]:
            raise ReadError(
                f"{quoted(cells[row])} on line {lines[row]} may be {days[row]} ({order}) or {alternative[row]} "
                f"({other}), and no other date settles the order of day, month and year.",
                "date_order",
                list(valid),
            )
    return days, order


def _is_run(days: np.ndarray) -> bool:
    steps = np.diff(days).astype(np.int64)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _days(dates: list[Written], order: str) -> np.ndarray:
    """The days if the dates that leave it open are in `order`, with NaT for those that do not exist."""
    places = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "my": (2, 0, 1), "ymd": (0, 1, 2)}
    numbers = np.array([date.numbers for date in dates])
    year, month, day = np.take_along_axis(numbers, np.array([places[date.order or order] for date in dates]), 1).T
    short = np.array([date.short_year for date in dates]) & (year < 100)
    if short.any():
        year[short] = _with_centuries(year[short])
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    exists = (year > 99) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """Years in sequence run on from 99 to 00, and the newest is no later than next year."""
    latest = datetime.date.today().year + 1
    running = np.unwrap(years, period=100)
    if _is_run(running):
        return running + (latest - running.max()) // 100 * 100
    return latest - (latest - years) % 100
