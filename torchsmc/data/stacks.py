"""Noticing several series one under another, which must never be read as one."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from torchsmc.data import words
from torchsmc.data.numerals import is_missing, is_number
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.data.splitting import is_value
from torchsmc.data.table import Table
from torchsmc.data.times import Times, has_written_dates
from torchsmc.errors import warn
from torchsmc.support.indexes import label

_FIX = "Give each series a file or a column of its own"
_LEAP = 5  # times the largest of all other moves, which even a crash is not
_FEWEST_MOVES = 10  # to know what a series' largest move is
_MOSTLY_SHARED = 1.5  # groups at each time, on average
_SERIAL_DIGITS = 4  # a shorter number that stays put for a while is a dummy or a count
_CODE = re.compile(r"(?=.*[A-Z])[A-Z\d^][A-Z\d.=_-]{1,11}")  # such as MSFT, ^GSPC or 7203.T


class _Labels(NamedTuple):
    """A column whose few values sort the rows into groups: its name, its values, and each row's group."""

    name: str
    values: list[str]
    groups: np.ndarray

    @property
    def in_blocks(self) -> bool:
        return np.count_nonzero(np.diff(self.groups)) == len(self.values) - 1

    @property
    def numbered(self) -> bool:
        return is_number(self.values[0])

    def said(self) -> str:
        return f"column {quoted(self.name)} has {listed(self.values, 3)}"

    def error(
        self, problem: str = "It stacks", hint: str = " Delete that column if they are one, or else choose."
    ) -> ReadError:
        return ReadError(f"{problem} several series: {self.said()}.{hint}", "where", [{self.name: self.values[0]}])


def check_identifiers(table: Table, taken: Collection[int]) -> None:
    """Refuse a table in which a column named like an identifier has several values, whatever the dates do."""
    for place in _may_identify(table, taken):
        name = table.meaning(place)
        named = words.names_code(name) or (words.names_subject(name) and _is_text(table, place))
        if named and (labels := _labels(table, place)):
            raise labels.error()


def check_repeats(table: Table, when: Times, taken: Collection[int]) -> None:
    """Refuse a time that has two rows, and name the column that tells them apart if there is one."""
    repeated = np.flatnonzero(when.index.duplicated())
    if not len(repeated):
        return
    moments = when.index.factorize()[0]
    row = repeated[0]
    first = int(np.argmax(moments == moments[row]))
    clash = f"Lines {table.lines[first]} and {table.lines[row]} are both for {label(when.index[row])}"
    if len(repeated) == 1:
        raise ReadError(f"{clash}. Keep one row for each time.")
    places = [place for place in range(len(table.names)) if place not in {*taken, *when.columns}]
    for labels in _all_labels(table, places):
        separated = len(np.unique(moments * len(labels.values) + labels.groups))
        # Two identifiers may share the work, but numbers that do not finish it are more probably values.
        if separated == len(moments) or (not labels.numbered and separated >= _MOSTLY_SHARED * (moments.max() + 1)):
            raise labels.error(f"{clash}, so it seems to stack", _hint(labels))
    for place in places:
        if has_written_dates(table, place) and len(set(table.column(place))) == len(moments):
            raise ReadError(f"{clash}, but another column has a date for each.", "date_column", [table.names[place]])
    raise ReadError(
        f"{clash}, and {len(repeated):,} rows in all repeat a time. Keep one row for each time. "
        f"If it stacks several series, {_FIX.lower()}."
    )


def _hint(labels: _Labels) -> str:
    counts = labels.numbered and len(labels.values) in (4, 12) and "1" in labels.values
    return " If it counts quarters or months, call the columns 'year' and 'quarter' or 'month'." if counts else ""


def check_joins(table: Table, when: Times, taken: Collection[int], values: list[np.ndarray]) -> None:
    """Blocks whose times do not overlap show by their labels, or by a leap in the `values` where they meet."""
    if (row := _leap(values, when, np.array(table.dividers()))) is not None:
        raise ReadError(
            f"It seems to stack several series: the values leap at line {table.lines[row]}, where a header or another "
            f"line divides the rows. {_FIX}, or delete the dividing lines if they are one."
        )
    for labels in _all_labels(table, _may_identify(table, {*taken, *when.columns})):
        if not labels.in_blocks or words.names_remark(labels.name):
            continue
        if labels.numbered and min(map(len, labels.values)) < _SERIAL_DIGITS:
            continue
        coded = all(map(_CODE.fullmatch, labels.values))
        leaps = _leap(values, when, labels.groups) is not None
        turns_back = not (when.index.is_monotonic_increasing or when.index.is_monotonic_decreasing)
        if (turns_back and not labels.numbered) or (coded and leaps):
            raise labels.error()
        if coded or leaps:
            warn(
                f"The rows were read as one series, but may be several stacked ones: {labels.said()}. If so, pick one."
            )


def _may_identify(table: Table, taken: Collection[int]) -> list[int]:
    """The other columns. Under one permanent number, a new name or ticker is still the same firm's."""
    places = [place for place in range(len(table.names)) if place not in taken]
    permanent = [place for place in places if table.meaning(place) in words.PERMANENT_CODE]
    if any(len(set(table.filled(place))) == 1 for place in permanent):
        return [place for place in places if table.meaning(place) not in words.CHANGEABLE_CODE]
    return places


def _is_text(table: Table, place: int) -> bool:
    return not any(map(is_value, table.glimpse(place)))


def _all_labels(table: Table, places: list[int]) -> Iterator[_Labels]:
    """Of the columns of text, and then of whole numbers. An hour or a week names no series."""
    places = [place for place in places if table.meaning(place) not in words.CALENDAR | words.FINER_TIME]
    texts = [place for place in places if _is_text(table, place)]
    numbers = [place for place in places if all(map(str.isdigit, table.glimpse(place)))]
    return filter(None, (_labels(table, place) for place in texts + numbers))


def _labels(table: Table, place: int) -> _Labels | None:
    """None unless there are several, and not one for each row. A label may stand on its block's first row alone."""
    cells = table.column(place)
    if is_missing(cells[0]):
        return None
    numbers: dict[str, int] = {}
    groups: list[int] = []
    for cell in cells:
        groups.append(groups[-1] if is_missing(cell) else numbers.setdefault(cell, len(numbers)))
    most = len(cells) / 2 if is_number(cells[0]) else len(cells) - 1
    return _Labels(table.names[place], list(numbers), np.array(groups)) if 1 < len(numbers) <= most else None


def _leap(columns: list[np.ndarray], when: Times, groups: np.ndarray) -> int | None:
    """The first row of a group at which the values move by far more than they ever do within a group."""
    for values in columns if groups.any() else ():
        rows = when.index.argsort()
        rows = rows[~np.isnan(values[rows])]
        across = np.diff(groups[rows]) != 0
        if (~across).sum() < _FEWEST_MOVES:
            continue
        waits = np.diff(when.index.values[rows]).astype(float)
        moves = np.abs(np.diff(values[rows])) / np.sqrt(np.maximum(waits / np.median(waits), 1))  # as a random walk's
        largest = moves[~across].max() or np.inf  # a rate that is set now and then moves only in leaps
        for leap in np.flatnonzero(across & (moves > _LEAP * largest)):
            return int(rows[leap : leap + 2].max())
    return None
