"""Value at risk and expected shortfall of simulated returns, and the tests of a value at risk's coverage."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.reading import as_tensor
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import Tree

_FEWEST_IN_THE_TAIL = 10  # with fewer draws beyond it, the chance of a quantile is off by a third or more


def check_level(level: Any, paths: int) -> float:
    """The chance of a loss beyond the value at risk, provided that so many `paths` can show it."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) <= 0.5):
        raise ValueError(
            f"A level is the chance of a greater loss, above 0 and at most 0.5, not {level!r}. "
            "For the 99% value at risk, pass 0.01."
        )
    if float(level) * paths < _FEWEST_IN_THE_TAIL:
        needed = math.ceil(_FEWEST_IN_THE_TAIL / float(level))
        raise ValueError(f"{paths:,} paths are too few for a level of {level}. Forecast with paths={needed} or more.")
    return float(level)


def returns_of(observations: Tree, lead: int, weights: Any, cumulative: bool) -> Tensor:
    """One return for each step, from observations whose `lead` leading dimensions end with the steps."""
    if not isinstance(observations, Tensor):
        raise TypeError("A value at risk needs observations that are one tensor of returns, and these have fields.")
    returns = observations.to(wide_dtype(observations.device))
    shape = returns.shape[lead:]
    if weights is not None:
        weights = as_tensor("weights", weights, returns.dtype, returns.device)
        if weights.shape != shape or not weights.isfinite().all():
            raise ValueError(f"weights must be finite and shaped like one observation, {list(shape)}.")
        returns = torch.where(weights != 0, returns * weights, 0.0)
    elif shape.numel() > 1:
        raise ValueError(f"An observation has {shape.numel()} entries. Pass weights=, the portfolio's share in each.")
    returns = returns[..., None].flatten(lead).sum(-1)
    return returns.cumsum(-1) if cumulative else returns


def in_order_of(weights: Any, names: Any) -> Any:
    """Weights count by position, so refuse those that are labelled by the observation's `names` in another order."""
    labels = [str(label) for label in getattr(weights, "keys", list)()]
    if set(labels) & set(names or ()) and labels != list(names):
        raise ValueError(f"weights has the names {labels}. Put them in the order of the data's columns, {list(names)}.")
    return weights


def tail(returns: Tensor, level: float, dim: int) -> tuple[Tensor, Tensor]:
    """The value at risk and the expected shortfall, as losses, of equally likely returns along `dim`.

    The shortfall is the mean of the worst `level` of the law, which is right for discrete ones too (Acerbi and Tasche
    2002).
    """
    mass = level * returns.shape[dim]
    worst = returns.topk(int(mass) + 1, dim, largest=False).values
    quantile = worst.select(dim, -1)
    beyond = (quantile.unsqueeze(dim) - worst).sum(dim) / mass
    return -quantile, beyond - quantile


def coverage(exceeded: np.ndarray, level: float) -> dict[str, float]:
    """The p-values of three likelihood ratio tests of a sequence of ones and zeros, in which NaN means unknown.

    Kupiec's (1995) asks whether ones have the chance `level`. Christoffersen's (1998) ask whether that chance depends
    on the value before, and both questions at once.
    """
    from scipy import stats

    counts = np.array([(exceeded == value).sum() for value in (0, 1)])
    pairs = np.array([[((exceeded[:-1] == i) & (exceeded[1:] == j)).sum() for j in (0, 1)] for i in (0, 1)])
    of_rate = 2 * (_best_fit(counts) - counts @ np.log([1 - level, level])) if counts.any() else math.nan
    of_order = 2 * (_best_fit(pairs[0]) + _best_fit(pairs[1]) - _best_fit(pairs.sum(0))) if pairs.any() else math.nan
    return {
        "kupiec_p": float(stats.chi2.sf(of_rate, 1)),
        "independence_p": float(stats.chi2.sf(of_order, 1)),
        "christoffersen_p": float(stats.chi2.sf(of_rate + of_order, 2)),
    }


def _best_fit(counts: np.ndarray) -> float:
    """The highest log-likelihood of independent draws with these counts."""
    seen = counts[counts > 0]
    return float(seen @ np.log(seen / seen.sum()))
