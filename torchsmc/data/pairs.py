"""Tables that stand side by side, each series with its own dates, as Bloomberg and Refinitiv export them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from torchsmc.data import times, words
from torchsmc.data.columns import is_row_number, series_column
from torchsmc.data.numerals import is_missing, is_number
from torchsmc.data.problems import ReadError, quoted
from torchsmc.data.table import Table

_NEARLY_ALL = 0.9  # leaves room for slips, which are reported by their lines

Clock = tuple[int, ...]
"""Adjacent columns that say when."""


class Part(NamedTuple):
    """Columns of `values` that share their dates, the columns to look for those in, and the rows that they fill."""

    table: Table
    clock: Clock
    values: list[int]


def parts(table: Table, wanted: list[int], date_column: str | Literal[False] | None) -> list[Part]:
    """The `wanted` columns, grouped by the dates that belong to them. Most tables are one part."""
    if date_column is False:
        return [Part(table, (), wanted)]
    others = tuple(place for place in range(len(table.names)) if place not in wanted)
    chosen = () if date_column is None else (table.position(date_column, "date_column"),)
    clocks = _clocks(table, others)
    if len(clocks) < 2:
        return [Part(table, chosen or others, wanted)]
    groups: dict[Clock, list[int]] = {}
    for place in wanted or [series_column(table, clocks[0])]:
        groups.setdefault(chosen or _clock_of(table, place, clocks), []).append(place)
    return [Part(_without_padding(table, [*clock, *values]), clock, values) for clock, values in groups.items()]


def _stem(table: Table, place: int) -> str:
    """The name without the number that tells `Date.1` or `date2` from `Date`."""
    return re.sub(r"[\d ]+$", "", table.meaning(place))


def _clocks(table: Table, places: Sequence[int]) -> list[Clock]:
    """Those that could date a series, the table's main one first."""
    stems = {place: _stem(table, place) for place in places}
    counts = Counter(stems.values())
    repeated = {place for place, stem in stems.items() if counts[stem] > 1 and _names_calendar(table, place)}
    dated = {place for place in places if times.has_written_dates(table, place)}
    timed = repeated | (dated or {place for place in places if times.has_numbered_dates(table, place)})
    clocks = [tuple(run) for is_time, run in groupby(range(len(table.names)), timed.__contains__) if is_time]
    clocks.sort(key=lambda clock: not any(words.names_time(stems[place]) for place in clock))
    return clocks[:1] + [clock for clock in clocks[1:] if clock[0] in repeated or _moves_on(table, clock[0])]


def _names_calendar(table: Table, place: int) -> bool:
    """Columns such as `t1`, `data2` and `year10` more often hold values, so they must look like times as well."""
    if not words.names_time(stem := _stem(table, place)):
        return False
    if stem == table.meaning(place) and stem != "data":
        return True
    cells = table.filled(place)
    counts = all(map(str.isdecimal, cells)) and len(cells) > 2 and times.is_orderly(np.array(cells, dtype=float))
    return counts or times.has_written_dates(table, place) or times.has_numbered_dates(table, place)


def _moves_on(table: Table, place: int) -> bool:
    """Unlike dates of expiry or of the last update, a series' own are all different."""
    cells = table.filled(place)
    return len(set(cells)) >= _NEARLY_ALL * len(cells)


def _clock_of(table: Table, place: int, clocks: list[Clock]) -> Clock:
    """The dates beside a column. Where they may be a second date of each record, as of settlement, it is asked."""
    main = clocks[0]
    nearest = _nearest(table, place, clocks)
    own = table.column(nearest[0])
    undated = sum(is_missing(day) and is_number(cell) for day, cell in zip(own, table.column(place), strict=True))
    if nearest == main or undated > (1 - _NEARLY_ALL) * len(table.filled(place)):
        return main
    if _is_apart(table, place, nearest, main) or own == table.column(main[0]):
        return nearest
    problem = f"Column {quoted(table.names[place])} may be dated by either of two columns, which differ."
    raise ReadError(problem, "date_column", [table.names[nearest[0]], table.names[main[0]]])


def _nearest(table: Table, place: int, clocks: list[Clock]) -> Clock:
    """The one on the left, unless the table's values stand before their dates."""

    def holds_values(places: range) -> bool:
        return any(any(map(is_number, table.glimpse(other))) and not is_row_number(table, other) for other in places)

    before = holds_values(range(min(clocks)[0]))
    after = holds_values(range(max(clocks)[-1] + 1, len(table.names)))
    left = [clock for clock in clocks if clock[0] < place]
    right = [clock for clock in clocks if clock[0] > place]
    return min(right) if not left or (right and before and not after) else max(left)


def _is_apart(table: Table, place: int, clock: Clock, main: Clock) -> bool:
    """Whether the names, an empty column or the lengths show that `clock` begins a table of its own."""
    same_name = _stem(table, clock[0]) == _stem(table, main[0])
    shared_word = not set(table.meaning(clock[0]).split()).isdisjoint(table.meaning(place).split())
    between = range(min(clock[0], main[0]), max(clock[0], main[0]))
    spaced = any(not any(table.column(other)) for other in between)
    return same_name or shared_word or spaced or len(table.filled(clock[0])) != len(table.filled(main[0]))


def _without_padding(table: Table, places: list[int]) -> Table:
    """Without the rows that only a longer neighbour fills."""
    cells = zip(*map(table.column, places), strict=True)
    kept = [row for row, own in enumerate(cells) if not all(map(is_missing, own))]
    if not kept:
        raise ReadError(f"Column {quoted(table.names[places[-1]])} has no values.", "column")
    return table.with_rows(kept)
