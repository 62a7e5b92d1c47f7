"""Which of a table's columns holds the series."""

from collections.abc import Collection

from torchsmc.data import words
from torchsmc.data.numerals import is_number
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.data.table import Table


def series_column(table: Table, clock: Collection[int]) -> int:
    """The only column of numbers, or the closing price among a quotation's. The `clock` columns say when."""
    taken = {*clock, *table.chosen_by}
    cells = {place: table.glimpse(place) for place in range(len(table.names)) if place not in taken}
    names = {place: words.plain(table.names[place]) for place in cells if cells[place]}
    numeric = [place for place in names if any(map(is_number, cells[place]))]
    numeric = [place for place in numeric if not is_row_number(table, place)] or numeric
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


def is_row_number(table: Table, place: int) -> bool:
    """Whether this is a first column that counts the rows."""
    cells = table.column(place) if place == 0 else []
    return len(cells) > 2 and cells[0] in ("0", "1") and all(c == str(n) for n, c in enumerate(cells, int(cells[0])))
