"""How results print: a few lines and a table, as text in a terminal and as HTML in a notebook."""

import html
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsmc.support.tensors import as_numpy, has_values

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 40
_ROWS_OF_A_LONG_TABLE = 6
_MOST_COLUMNS = 12
_DIGITS = 4


class Displayed:
    """Base class of results. A subclass supplies `_heading`, and usually `_table`."""

    def __init_subclass__(cls, **options: Any) -> None:
        """`dataclass` writes a `__repr__` for every class that lacks one of its own."""
        super().__init_subclass__(**options)
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _heading(self) -> str:
        raise NotImplementedError

    def _table(self) -> "pd.DataFrame | None":
        return None

    def __repr__(self) -> str:
        table = self._table()
        return self._heading() + ("" if table is None else "\n" + table.to_string(**_style(table)))

    def _repr_html_(self) -> str:
        table = self._table()
        heading = html.escape(self._heading()).replace("\n", "<br>")
        return f"<div><p>{heading}</p>{'' if table is None else table.to_html(border=0, **_style(table))}</div>"


def _style(table: "pd.DataFrame") -> dict[str, Any]:
    rows = None if len(table) <= _MOST_ROWS else _ROWS_OF_A_LONG_TABLE
    return {"max_rows": rows, "max_cols": _MOST_COLUMNS, "float_format": number}


def number(value: float) -> str:
    """Four significant digits, and one decimal at least from a thousand on, where log-likelihoods lie."""
    return f"{value:.1f}" if 10 ** (_DIGITS - 1) <= abs(value) < 1e9 else f"{value:.{_DIGITS}g}"


def with_error(value: float, error: float) -> str:
    """A log-likelihood, and its Monte Carlo error if it has one."""
    return f"{value:.2f}" + (f" (Monte Carlo error {error:.2g})" if error else "")


def in_brief(values: Tensor) -> str:
    """One number, or the range of several, to two decimals."""
    if not has_values(values) or not values.numel():
        return "unknown"
    array = as_numpy(values)
    return f"{array.item():.2f}" if array.size == 1 else f"{array.min():.2f} to {array.max():.2f}"
