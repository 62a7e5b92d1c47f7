"""What an experiment is given: its data, and a place for its tables and figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd


class Source(NamedTuple):
    columns: tuple[str, ...]
    published: str


SOURCES = {
    "ge_monthly_logret_1926_1999": Source(("log_return_pct",), "Tsay (2005), as m.geln in the R package FinTS"),
    "alcoa_realized_vol_2003_2004": Source(
        ("rv_5min", "rv_10min", "rv_20min"), "Tsay (2005), as aa.3rv in the R package FinTS"
    ),
    "brazil_unemployment_pme_2002_2009": Source(
        ("unemployment_pct",), "IBGE's monthly employment survey, through Ipeadata and the R package TSPred"
    ),
    "ibovespa_daily_1997_2001": Source(("close",), "BM&FBovespa, through Ipeadata"),
    "gbpusd_daily_returns_1981_1985": Source(
        ("log_return_pct",), "Harvey, Ruiz and Shephard (1994), as svpdx in the R package fanplot"
    ),
}


class MissingDataError(Exception):
    """A data file is absent, so its experiment is skipped."""


class BadDataError(Exception):
    """A data file is there but is not what the experiment needs."""


@dataclass(frozen=True)
class Context:
    data: Path | None
    output: Path
    quick: bool = False
    """Whether to cut particles, draws and replicates to what shows that the experiment runs."""

    def series(self, stem):
        """The file `stem`.csv as a data frame, oldest first, indexed by its first column of ISO dates."""
        columns, published = SOURCES[stem]
        layout = f"a header row, ISO dates in the first column, and then {', '.join(columns)}"
        path = (self.data or Path()) / f"{stem}.csv"
        if self.data is None or not path.is_file():
            raise MissingDataError(
                f"it needs {path.name} in the folder given by --data, with {layout}. Source: {published}."
            )
        try:
            frame = pd.read_csv(path, index_col=0)[list(columns)].astype(float)
            frame.index = pd.to_datetime(frame.index.astype(str), format="ISO8601")
        except (KeyError, ValueError) as error:
            raise BadDataError(f"{path} must have {layout} ({str(error).splitlines()[0]}).") from error
        if frame.empty:
            raise BadDataError(f"{path} has no rows.")
        return frame.sort_index()

    def table(self, name, frame):
        """Print a data frame and write it to `name`.csv."""
        print(f"\n{name}\n{frame.to_string(float_format='{:.6g}'.format)}")
        frame.to_csv(self._path(f"{name}.csv"))

    def figure(self, name, figure):
        """Write a matplotlib figure to `name`.png, and close it."""
        figure.savefig(path := self._path(f"{name}.png"), dpi=120, bbox_inches="tight")
        plt.close(figure)
        print(f"\nDrew {path}")

    def _path(self, name):
        self.output.mkdir(parents=True, exist_ok=True)
        return self.output / name
