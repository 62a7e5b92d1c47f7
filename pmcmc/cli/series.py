"""The series that the command works on."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from torchsmc import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """FILE and the options for reading it."""
    parser.add_argument("file", metavar="FILE", nargs="?", help="the data (default: S&P 500 returns, 1995-2007)")
    group = parser.add_argument_group("reading FILE")
    group.add_argument("--column", help="the column to use")
    group.add_argument(
        "--transform", choices=("log-returns", "none"), default="log-returns", help="default: %(default)s"
    )


def load(options: argparse.Namespace, model: "Model") -> "pd.Series":
    """The observations, after saying where they come from."""
    from torchsmc import data

    if options.file is None:
        print("Data: the bundled S&P 500 percent log returns, 1995-2007")
        return data.sp500_returns("1995", "2007")
    column = data.read_series(options.file, options.column)
    print(f"Data: column {column.name!r} of {options.file}; transformation: {options.transform}")
    return data.log_returns(column) if options.transform == "log-returns" else column
