"""Returns from prices."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def log_returns(prices: Any) -> "pd.Series":
    """100 times the log differences between successive valid prices, each dated by its later price."""
    import pandas as pd

    valid = pd.Series(prices).astype("float64").dropna()
    if len(bad := valid[~(valid > 0) | np.isinf(valid)]):
        raise ValueError(f"The price at {bad.index[0]} is {bad.iloc[0]}, which has no logarithm. Correct or drop it.")
    return 100 * np.log(valid).diff().iloc[1:]
