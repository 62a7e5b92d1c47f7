"""Choosing among the series of one file by the labels in their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from torchsmc.data.numerals import number
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.data.table import Table, tidy

_SHOWN = 10  # labels in a message


def narrowed(table: Table, where: Mapping[str, str]) -> Table:
    """The rows that have the given label in each of the named columns."""
    for name in where:
        table = _filled_down(table, table.position(name, "where"))
    for name, label in where.items():
        place = table.position(name, "where")
        cells = table.column(place)
        if not (rows := matching(cells, label)):
            labels = list(dict.fromkeys(filter(None, cells)))
            among = " among the rows chosen so far" if table.chosen_by else ""
            instead = listed(labels, _SHOWN) or "is empty"
            problem = f"Column {quoted(table.names[place])} has no {quoted(label)}{among}, but {instead}."
            raise ReadError(problem, "where", [{table.names[place]: first} for first in labels[:1]] or [...])
        table = replace(table.with_rows(rows), chosen_by=(*table.chosen_by, place))
    return table


def matching(cells: Sequence[str], label: str) -> list[int]:
    """The rows that have this label; failing that, in another case, and then as a number, so that 001004 is 1004."""
    label = tidy(label)
    for form in (str, str.casefold, lambda text: number(text, ".")):
        if (sought := form(label)) is not None and (same := {c for c in set(cells) if form(tidy(c)) == sought}):
            return [row for row, cell in enumerate(cells) if cell in same]
    return []


def _filled_down(table: Table, place: int) -> Table:
    """Where a label stands on its block's first row alone, as merged cells leave it, with it on every row."""
    cells = table.column(place)
    labels = list(filter(None, cells))
    repeats = any(cell and cell == before for before, cell in pairwise(cells))
    if not cells[0] or len(labels) == len(cells) or repeats or 2 * len(labels) > len(cells):
        return table
    rows = []
    label = ""
    for row, cell in zip(table.rows, cells, strict=True):
        label = cell or label
        rows.append([*row[:place], *[""] * (place - len(row)), label, *row[place + 1 :]])
    return replace(table, rows=rows)
