"""Tests of whether residuals are independent standard normals."""

import numpy as np
import pandas as pd
from scipy import special  # scipy.stats would add half a second to every command

LAGS = 20  # enough to show a monthly series' season
_ROWS_A_LAG = 5  # fewer, and the statistic is far from its limiting law


def table(residuals: pd.DataFrame) -> pd.DataFrame:
    """A row for each series: the mean, the sd, and the p-values of three tests."""
    return pd.DataFrame({name: _row(values) for name, values in residuals.items()}).T.rename_axis("series")


def _row(values: pd.Series) -> dict[str, float]:
    seen = values.dropna()
    enough = len(seen) >= 2 * _ROWS_A_LAG and seen.std() > 0
    return {
        "mean": seen.mean(),
        "sd": seen.std(),
        "p autocorrelation": ljung_box(values) if enough else np.nan,
        "p changing variance": ljung_box(values**2) if enough else np.nan,
        "p normality": _jarque_bera(seen) if enough else np.nan,
    }


def autocorrelations(values: pd.Series, lags: int) -> np.ndarray:
    """At lags 1 to `lags`. A gap keeps its place, and adds nothing."""
    centred = (values - values.mean()).fillna(0.0).to_numpy()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred or np.nan)


def ljung_box(values: pd.Series) -> float:
    """The p-value of the test of Ljung and Box (1978), in which each lag counts the pairs that it has."""
    seen = values.notna().to_numpy()
    count = seen.sum()
    lags = min(LAGS, count // _ROWS_A_LAG)
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum() for lag in range(1, lags + 1)])
    terms = autocorrelations(values, lags)[pairs > 0] ** 2 / pairs[pairs > 0]
    return float(special.chdtrc(len(terms), count * (count + 2) * terms.sum()))


def _jarque_bera(values: pd.Series) -> float:
    """The p-value of the test of Jarque and Bera (1980), from the skewness and the kurtosis."""
    scores = (values - values.mean()) / values.std(ddof=0)
    skewness = (scores**3).mean()
    excess = (scores**4).mean() - 3
    return float(special.chdtrc(2, len(values) * (skewness**2 / 6 + excess**2 / 24)))
