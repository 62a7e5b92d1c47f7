"""What a filter returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.filters.state import FilterState
from torchsmc.resampling.schemes import invert, wide_dtype
from torchsmc.trees import Tree


@dataclass(kw_only=True)
class Summary:
    """The law of some quantity at each time. For a named-tuple state, each entry is such a tuple."""

    mean: Tree = field(repr=False)
    """`[*batch, T, *shape]`."""
    variance: Tree = field(repr=False)
    """Entry by entry, shaped like `mean`."""
    quantiles: dict[float, Tree] = field(default_factory=dict, repr=False)
    """For each level asked for, shaped like `mean`."""
    index: Any = field(default=None, repr=False)
    """The data's own dates, if it came from pandas."""


@dataclass(kw_only=True)
class FilterResult(Summary):
    """The likelihood, and the law of each state given the observations up to it."""

    log_likelihood: Tensor
    """Float64 `[*batch]`, counted from the very first observation. Its exponential is unbiased."""
    log_predictive: Tensor = field(repr=False)
    """Float64 `[*batch, T]`: log p(y_t | y_1..t-1), the predictive log score."""
    ess: Tensor = field(repr=False)
    """`[*batch, T]`: the effective sample size after weighting and before resampling."""
    functions: dict[str, Summary] = field(default_factory=dict, repr=False)
    """A summary of each function of the state that was asked for."""
    particles: Tree = field(default=None, repr=False)
    """With `keep_particles`, the states `[*batch, T, N, *state]`."""
    log_weights: Tensor | None = field(default=None, repr=False)
    """With `keep_particles`, their normalised log weights `[*batch, T, N]`."""
    state: FilterState = field(repr=False)
    """Pass it back as `state=` to carry on with later observations."""
    engine: str
    """The engine that ran: "fused" or "tensor"."""


def check_levels(levels: Sequence[float] | float | None) -> list[float]:
    """Quantile levels as a list of floats in [0, 1]."""
    checked = [] if levels is None else [float(level) for level in np.atleast_1d(levels)]
    if not all(0 <= level <= 1 for level in checked):
        raise ValueError(f"quantiles must lie between 0 and 1, as in (0.05, 0.5, 0.95), not {levels}.")
    return checked


def weighted_quantiles(values: Tensor, log_weights: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles `[levels, *lead, *shape]` of `values` `[*lead, N, *shape]` under `log_weights` `[*lead, N]`."""
    lead = log_weights.ndim - 1
    values = values.detach().movedim(lead, -1).to(wide_dtype(values.device)).contiguous()
    weights = log_weights.detach().softmax(-1)[(*[slice(None)] * lead, *[None] * (values.ndim - lead - 1))]
    on_cpu = values.device.type == "cpu" and type(values) is Tensor  # NumPy's sort is several times quicker
    order = torch.from_numpy(values.numpy().argsort(-1)) if on_cpu else values.argsort(-1)
    points = values.new_tensor(levels).expand(*values.shape[:-1], -1).contiguous()
    chosen = order.gather(-1, invert(weights.expand_as(order).gather(-1, order), points))
    return values.gather(-1, chosen).movedim(-1, 0)
