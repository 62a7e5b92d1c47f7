"""Tables whose dates run along the header, with a series in each row, as the World Bank and Eurostat export them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from torchsmc.data import periods, selection, times, words
from torchsmc.data.dates import is_date
from torchsmc.data.decoding import Rows
from torchsmc.data.numerals import is_missing, is_number
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.data.splitting import is_value
from torchsmc.data.table import Table, column_names, tidy

_FEWEST_DATES = 4
_TOP_ROWS = 100  # among which the header stands
_MOSTLY = 0.8  # of the cells between the first date and the last are dates; the rest are slips, which are reported
_SHOWN = 10  # labels in a message
_DRESSED = re.compile(r"(?:X|Y|YR|F)?(\d{4}\S*?)(?: ?\[\w+\])?")  # X1990 from R, 1990 [YR1990] from DataBank


class Wide(NamedTuple):
    """A row for each series, the header's `line`, and its `dates` by the places of their columns."""

    table: Table
    line: int
    dates: dict[int, str]

    @property
    def labelling(self) -> list[int]:
        """The columns that describe the series, those of text first."""
        places = [place for place in range(len(self.table.names)) if place not in self.dates]
        places = [place for place in places if any(self.table.column(place))]
        return sorted(places, key=lambda place: all(map(is_value, self.table.glimpse(place))))


def find(rows: Rows, wanted: Collection[str]) -> Wide | None:
    """The table, if its dates run along a row and down no column, and none of them is `wanted` as a column."""
    filled = (line for line, row in enumerate(rows) if any(row))
    top = next((line for line in islice(filled, _TOP_ROWS) if _has_many_values(rows[line])), None)
    if top is None or not (dates := _dates_in(rows[top])) or not set(wanted).isdisjoint(rows[top]):
        return None
    span = slice(min(dates), max(dates) + 1)
    lines = [line for line in range(top + 1, len(rows)) if any(rows[line][span]) or _is_record(rows[line], span)]
    if not any(is_number(cell) for line in lines for cell in rows[line][span]) or _dates_in(rows[lines[0]]):
        return None
    body = [rows[line] for line in lines]
    found = Wide(Table(column_names([rows[top]], body), body, [line + 1 for line in lines]), top + 1, dates)
    return None if any(_says_when(found.table, place) for place in found.labelling) else found


def _bare(cell: str) -> str:
    return found[1] if (found := _DRESSED.fullmatch(cell)) and not is_value(cell) else cell


def _has_many_values(row: list[str]) -> bool:
    return sum(is_value(_bare(cell)) for cell in row[:200]) >= _FEWEST_DATES


def _is_record(row: list[str], span: slice) -> bool:
    """Of a row with no values: a series that is empty has several labels, and a footnote has one cell."""
    return len(row) >= span.stop and sum(map(bool, row)) > 1


def _dates_in(row: list[str]) -> dict[int, str]:
    """From the row's first date to its last, and a mistyped one at either end; nothing if they are no calendar."""
    cells = [_bare(cell) for cell in row]
    places = [place for place, cell in enumerate(cells) if is_date(cell) or (is_number(cell) and cell[:4].isdigit())]
    found = [cells[place] for place in places]
    if len(set(found)) < max(_FEWEST_DATES, _MOSTLY * len(found)) or len(found) < _MOSTLY * (places[-1] - places[0]):
        return {}
    if sum(map(is_date, found)) < _MOSTLY * len(found) and not periods.evident(found, ""):
        return {}
    beside = [place for place in (places[0] - 1, places[-1] + 1) if 0 <= place < len(cells)]
    ends = [*places, *(place for place in beside if _is_slip(cells[place]))]
    return {place: cells[place] for place in range(min(ends), max(ends) + 1) if cells[place]}


def _is_slip(cell: str) -> bool:
    """A word of digits with one letter among them at most, such as 20O7."""
    return " " not in cell and sum(map(str.isdigit, cell)) >= 3 and sum(map(str.isalpha, cell)) <= 1


def _says_when(table: Table, place: int) -> bool:
    """Unlike each series' date of revision, a table's own dates are all different, and run in order."""
    cells = table.filled(place)
    if len(cells) < 2 or len(set(cells)) < _MOSTLY * len(cells):
        return False
    if words.names_time(table.meaning(place)):
        return True
    return place == 0 and (times.has_written_dates(table, place) or times.has_numbered_dates(table, place))


def series(found: Wide, wanted: Sequence[str], where: Mapping[str, str], delimited: bool) -> list[Table]:
    """A table of dates and values for each of the rows that are `wanted` by a label, or else for the only row."""
    for place in found.dates:
        if not is_value(cell := found.dates[place]):
            raise ReadError(f"Line {found.line} has {quoted(cell)} where a date should be. Correct it.")
    for date, count in Counter(found.dates.values()).most_common(1):
        if count > 1:
            raise ReadError(f"Line {found.line} has {quoted(date)} {count} times. Keep one column for each time.")
    usual = Counter(map(len, found.table.rows)).most_common(1)[0][0]
    found = found._replace(table=selection.narrowed(found.table, where))
    tables = []
    for name, row in [(tidy(label), _row_called(found, label)) for label in wanted] or [_only_row(found)]:
        cells = found.table.rows[row]
        line = found.table.lines[row]
        if delimited and (len(cells) != usual or len(cells) <= max(found.dates)):
            raise ReadError(
                f"Line {line} has {len(cells)} cells where {max(usual, max(found.dates) + 1)} are expected. "
                "Complete it, or put quotation marks around any value that holds the separator."
            )
        pairs = [[date, cells[place] if place < len(cells) else ""] for place, date in found.dates.items()]
        tables.append(Table(["date", name], pairs, [line] * len(pairs)))
    return tables


def _row_called(found: Wide, label: str) -> int:
    for place in found.labelling:
        if len(rows := selection.matching(found.table.column(place), label)) == 1:
            return rows[0]
        if rows:
            lines = [found.table.lines[row] for row in rows[:2]]
            problem = f"Lines {lines[0]} and {lines[1]} are both for {quoted(label)}."
            if (other := _telling(found._replace(table=found.table.with_rows(rows)))) is None:
                raise ReadError(f"{problem} Keep one of them.")
            raise ReadError(problem, "where", [{found.table.names[other]: found.table.column(other)[rows[0]]}])
    raise _which(found, f"none is called {quoted(label)}")


def _only_row(found: Wide) -> tuple[str, int]:
    table = found.table
    rows = [row for row, cells in enumerate(table.rows) if not all(is_missing(c) for c in cells[min(found.dates) :])]
    if len(rows := rows or [0]) > 1:
        raise _which(found, f"there are {len(rows):,}")
    return next((tidy(table.column(place)[rows[0]]) for place in found.labelling), "") or "value", rows[0]


def _telling(found: Wide) -> int | None:
    """The first column that tells some of the rows apart."""
    return next((place for place in found.labelling if len(set(found.table.column(place))) > 1), None)


def _which(found: Wide, trouble: str) -> ReadError:
    problem = f"Its dates run along line {found.line}, so each row is a series, and {trouble}."
    if not found.labelling:
        return ReadError(f"{problem} Begin each row with a name.")
    place = found.labelling[0] if (telling := _telling(found)) is None else telling
    labels = list(dict.fromkeys(filter(None, found.table.column(place))))
    return ReadError(f"{problem} They are {listed(labels, _SHOWN)}.", "column")
