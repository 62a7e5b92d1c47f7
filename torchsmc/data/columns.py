"""What a table's columns mean: which says when, and which holds the series."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from torchsmc.data import dates, words
from torchsmc.data.numerals import is_number, number
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.data.table import Table
from torchsmc.errors import warn

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Times:
    """A label for each row, the columns that it came from, and the order of day, month and year there."""

    index: "pd.Index"
    columns: tuple[int, ...] = ()
    order: str | None = None


def times(table: Table, name: str | Literal[False] | None, order: str | None, taken: list[int]) -> Times:
    """The rows' dates, or their times if those are plain numbers, or else their positions."""
    import pandas as pd

    positions = Times(pd.RangeIndex(len(table.rows)))
    if name is False:
        return positions
    places = [p for p in range(len(table.names)) if p not in taken] if name is None else []
    places = places or ([] if name is None else [table.position(name, "date_column")])
    named = [place for place in places if name is not None or words.names_time(table.names[place])]
    for place in named + places[:200]:
        if 2 * sum(map(dates.is_date, cells := table.glimpse(place))) >= max(len(cells), 1):
            return _dated(table, table.column(place), (place,), order)
    if len(table.names) == 1:
        return positions
    if name is None and (found := _in_parts(table, named)):
        return found
    for place in named or [place for place in places[:1] if place == 0 or not table.glimpse(0)]:
        if found := _numbered(table, place, order, named=bool(named)):
            ordered = found.index.is_monotonic_increasing or found.index.is_monotonic_decreasing
            if name is None and found.index.dtype.kind != "M" and not ordered:
                problem = f"Column {quoted(table.names[place])} is named like a time, but its numbers rise and fall."
                raise ReadError(problem, "date_column", [table.names[place], False])
            return found
    for place in named or places[:1]:
        cells = table.glimpse(place)
        labels = len(set(cells)) > 1 and not any(map(is_number, cells)) and any(map(str.isdigit, "".join(cells)))
        if name is not None or labels or (cells and named and not all(map(is_number, cells))):
            raise ReadError(
                f"Column {quoted(table.names[place])} seems to say when, but its {listed(cells[:2])} cannot be read as "
                "dates. Write them like 2024-01-31, or take the rows in the file's order.",
                "date_column",
                [False],
            )
    return positions


def _dated(table: Table, cells: list[str], columns: tuple[int, ...], order: str | None) -> Times:
    clock = max(columns) + 1
    if (beside := table.glimpse(clock)) and all(map(dates.is_clock, beside)):
        cells = [
            f"{day.removesuffix(' 00:00:00')} {time}" for day, time in zip(cells, table.column(clock), strict=True)
        ]
        columns = (*columns, clock)
    index, order = dates.read(cells, table.lines, order)
    return Times(index, columns, order)


def _in_parts(table: Table, places: list[int]) -> Times | None:
    """From a column of years with one of quarters, or with one of months and perhaps one of days."""
    year, quarter, month, day = (
        next((place for place in places if words.plain(table.names[place]) in names), None)
        for names in (words.YEAR, words.QUARTER, words.MONTH, words.DAY)
    )
    if year is None or (part := quarter if month is None else month) is None:
        return None
    columns = (year, part) if day is None or month is None else (year, part, day)
    rows = zip(*map(table.column, columns), strict=True)
    cells = [f"{row[0]}Q{row[1].lstrip('Qq')}" if month is None else "-".join(row) for row in rows]
    return _dated(table, cells, columns, None)


def _numbered(table: Table, place: int, order: str | None, named: bool) -> Times | None:
    """From bare numbers. A column that is not `named` as time must show by its steps that it is."""
    import pandas as pd

    cells = table.column(place)
    name = words.plain(table.names[place])
    values = np.array([number(cell.replace(",", "."), ".") for cell in cells], dtype=float)
    known = values[~np.isnan(values)]
    if 2 * len(known) <= len(values):
        return None
    steps, low, high = np.diff(known), *np.quantile(known, [0.1, 0.9])
    whole = (known % 1 == 0).all()
    monotone = (steps > 0).all() or (steps < 0).all()
    counts = whole and len(known) > 2 and monotone and np.median(np.abs(steps)) == 1
    if whole and (18000101 <= low <= high <= 22001231 or 180001 <= low <= high <= 220012):
        months = known // 100 % 100 if low > 1e6 else known % 100
        if named or np.mean((months >= 1) & (months <= 12)) > 0.9:
            return _dated(table, cells, (place,), order)
    years = whole and 1000 <= low <= high <= 2200 and (counts or name in words.YEAR | words.DATE)
    if not (named or years or (counts and known.min() in (0, 1) and (np.abs(steps) == 1).all())):
        return None
    if name == "t" and not monotone:  # a temperature, perhaps
        return None
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise ReadError(f"Line {table.lines[row]} has {quoted(cells[row])} where a time should be. Correct that line.")
    if years and name != "t" and 0 < known.min() <= known.max() < 10000:
        return Times(pd.DatetimeIndex((values.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[us]")), (place,))
    if name != "t" and (stamps := _stamps(values, spreadsheet=name not in words.TIME)) is not None:
        return Times(pd.DatetimeIndex(stamps), (place,))
    if not monotone and name in words.QUARTER | words.MONTH | words.DAY | {"data"}:
        return None
    return Times(pd.Index(values.astype(np.int64) if whole and np.abs(known).max() < 2**53 else values), (place,))


def _stamps(values: np.ndarray, spreadsheet: bool) -> np.ndarray | None:
    """Unix times of 1973 to 2100 in any usual unit, or a spreadsheet's days of 1927 to 2100."""
    if spreadsheet and 10_000 <= values.min() <= values.max() < 73_000:
        return np.datetime64("1899-12-30", "us") + np.round(86400 * values).astype("m8[s]")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 < values.max() / per_second < 4.1e9 and values.min() / per_second > -4.1e9:
            return np.round(values * (1e6 / per_second)).astype(np.int64).astype("M8[us]")
    return None


def chronology(table: Table, when: Times) -> tuple[np.ndarray, str]:
    """The rows from oldest to newest, and how the file had them."""
    index = when.index
    lines = table.lines
    for row in np.flatnonzero(index.duplicated())[:1]:
        first = int(np.argmax(index == index[row]))
        raise ReadError(
            f"Lines {lines[first]} and {lines[row]} are both for {label(index[row])}. Keep one row for each time."
        )
    if index.is_monotonic_increasing:
        return np.arange(len(index)), "oldest first" if when.columns else "undated"
    if index.is_monotonic_decreasing:
        return np.arange(len(index))[::-1], "newest first"
    rising = index[1:] > index[:-1]
    breaks = np.flatnonzero(rising != (rising.mean() > 0.5))
    if len(breaks) < len(index) / 10:  # a few rows out of place are often mistyped
        one, other = (f"line {lines[row]} ({label(index[row])})" for row in (breaks[0], breaks[0] + 1))
        warn(f"The dates break their order between {one} and {other}. The rows were sorted; check those two dates.")
    return index.argsort(), "unordered"


def label(time: object) -> str:
    """A date or a position, for messages."""
    return str(time).removesuffix(" 00:00:00")


def series_column(table: Table, when: Times) -> int:
    """The only column of numbers, or the closing price among a quotation's."""
    cells = {place: table.glimpse(place) for place in range(len(table.names)) if place not in when.columns}
    names = {place: words.plain(table.names[place]) for place in cells if cells[place]}
    numeric = [place for place in names if any(map(is_number, cells[place]))]
    numeric = [place for place in numeric if not _is_row_number(table, place)] or numeric
    quotation = not words.BESIDE_PRICE.isdisjoint(names.values())
    if not quotation and any(name.partition(" ")[2] == "open" for name in names.values()):  # AAPL.Open, or 1. open
        names = {place: name.partition(" ")[2] for place, name in names.items()}
    for kind in (words.ADJUSTED, words.CLOSE, words.PRICE if quotation else ()):
        if len(found := [place for place, name in names.items() if name in kind]) == 1:
            return found[0]
        if found:
            break
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        example = next((f", but text such as {quoted(cells[place][0])}" for place in names), "")
        raise ReadError(f"It has no column of numbers{example}.")
    raise ReadError(f"It has several columns of numbers: {listed([table.names[p] for p in numeric])}.", "column")


def _is_row_number(table: Table, place: int) -> bool:
    cells = table.column(place) if place == 0 else []
    return len(cells) > 2 and cells[0] in ("0", "1") and all(c == str(n) for n, c in enumerate(cells, int(cells[0])))
