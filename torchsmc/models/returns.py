"""What the models of returns share: their errors, and checks of the data's units and zeros."""

import math
import numbers

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT, constraints

from torchsmc import laws
from torchsmc.batching.calls import initial_takes_step
from torchsmc.data import zeros
from torchsmc.errors import warn
from torchsmc.model import Model
from torchsmc.models.keywords import Keyword, chosen
from torchsmc.params import Param
from torchsmc.support.tensors import as_numpy
from torchsmc.support.trees import Tree

_FEWEST_VALUES = 30
_MOST_VALUES = 256


class ReturnsModel(Model):
    """A model of returns in percent, whose scale is `volatility(x)`."""

    def volatility(self, x: Tree) -> Tensor:
        """The return's scale in the state `x`."""
        raise NotImplementedError

    def check_data(self, y: Tensor) -> None:
        """Warn of prices, of returns as fractions, and of too many zero returns in any series."""
        if y.shape[-1] >= _FEWEST_VALUES and y.numel():
            self._check_units(y)
            _check_zeros(y)

    def _check_units(self, y: Tensor) -> None:
        """It runs on every call, so it samples the first series only."""
        values = as_numpy(y[(0,) * (y.ndim - 1)][:: math.ceil(y.shape[-1] / _MOST_VALUES)]).astype(float)
        values = values[~np.isnan(values)]
        if len(values) < _FEWEST_VALUES:
            return
        name = type(self).__name__
        size = math.sqrt(values @ values / len(values))
        if values.min() > 0:
            warn(
                f"{name} models returns, but these values are all positive and look like price levels. "
                "Pass torchsmc.data.log_returns(prices)."
            )
        elif 0 < size < 0.1 and not initial_takes_step(self) and (expected := self._usual_volatility()) > 10 * size:
            warn(
                f"These returns have a typical size of {size:.2g} and look like fractions, but {name} is set for "
                f"percent, at about {expected:.2g}. Multiply them by 100, or give it a level and priors in their units."
            )

    def _usual_volatility(self) -> float:
        with torch.no_grad(), laws.unvalidated():
            return float(self.volatility(self._usual_state()))

    def _usual_state(self) -> Tree:
        return self.initial().mean


def _check_zeros(y: Tensor) -> None:
    rows = as_numpy(y.reshape(-1, y.shape[-1]))
    found = zeros.excess(rows == 0, np.isnan(rows))
    if found and rows.any():  # nothing but zeros is a placeholder, and not a series
        series = ", ".join(map(str, np.unravel_index(found.series, y.shape[:-1])))
        problem = found.said(f"in y[{series}]" if series else "in y", f"t={found.start}")
        warn(f'{problem} Treat them as missing: set them to NaN, or use log_returns(prices, zeros="missing").')


def degrees_of_freedom(df: Keyword) -> Param | None:
    """The parameter that the keyword `df` asks for; normal errors have none."""
    if df is None or (isinstance(df, numbers.Real | Tensor) and df == math.inf):
        return None
    param = chosen(df, Param(10.0, constraint=constraints.positive))
    if not (param.value > 0).all():
        raise ValueError(f"df must be positive, or math.inf for normal errors, not {param.value.tolist()}.")
    return param


def errors(df: Tensor | None, scale: Tensor) -> Distribution:
    """A centred Student t law, or a normal one if there is no `df`."""
    return Normal(0.0, scale) if df is None else laws.made_accurate(StudentT(df, 0.0, scale))
