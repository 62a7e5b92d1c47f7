"""Reading a series from a file."""

from typing import TYPE_CHECKING

from torchsmc.errors import check_choice
from torchsmc.storage import PathLike

if TYPE_CHECKING:
    import pandas as pd


def read_series(path: PathLike, column: str | None = None) -> "pd.Series":
    """One column of a CSV file whose first column holds ISO dates, oldest first, with NaN where a value is missing."""
    import pandas as pd

    table = pd.read_csv(path, index_col=0)
    table.index = pd.to_datetime(table.index, format="ISO8601")
    if column is None and len(table.columns) != 1:
        raise ValueError(f"{path} has the columns {', '.join(table.columns)}. Choose one with column=.")
    name = table.columns[0] if column is None else check_choice("column", column, table.columns)
    return table[name].astype("float64").sort_index()
