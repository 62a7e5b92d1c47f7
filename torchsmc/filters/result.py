"""What a filter returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.filters.state import FilterState
from torchsmc.resampling.schemes import invert, wide_dtype
from torchsmc.simulation import Simulation
from torchsmc.space import entry_labels
from torchsmc.trees import Tree, leaves, tree_map

if TYPE_CHECKING:
    import pandas as pd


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
    batch_shape: tuple[int, ...] = field(default=(), repr=False)
    """The `*batch` of all the shapes here."""
    functions: dict[str, "Summary"] = field(default_factory=dict, repr=False)
    """A summary of each function of the state that was asked for."""

    def to_frame(self, name: str = "state") -> "pd.DataFrame":
        """One run's summary on its dates. The columns are pairs: an entry, and "mean", "sd" or a level such as "5%".

        Entries take their names from a named tuple's fields, or else from `name`.
        """
        import pandas as pd

        if self.batch_shape:
            raise ValueError(f"A frame holds one run, not a batch of {list(self.batch_shape)}. Filter that run alone.")
        statistics = {"mean": self.mean, "sd": tree_map(torch.sqrt, self.variance)}
        statistics |= {f"{100 * level:g}%": values for level, values in self.quantiles.items()}
        count, fields = len(leaves(self.mean)), getattr(self.mean, "_fields", ())
        names = fields if len(fields) == count else [name + f" {n}" * (count > 1) for n in range(count)]
        columns = {}
        for part, *series in zip(names, *map(leaves, statistics.values()), strict=True):
            for entry, label in enumerate(entry_labels(part, series[0].shape[1:])):
                for statistic, values in zip(statistics, series, strict=True):
                    columns[label, statistic] = values[..., None].flatten(1)[:, entry].numpy(force=True)
        return pd.DataFrame(columns, index=self.index)


@dataclass(kw_only=True)
class FilterResult(Summary):
    """The likelihood, and the law of each state given the observations up to it."""

    log_likelihood: Tensor
    """Float64 `[*batch]`, counted from the very first observation. Its exponential is unbiased."""
    log_predictive: Tensor = field(repr=False)
    """Float64 `[*batch, T]`: log p(y_t | y_1..t-1), the predictive log score."""
    ess: Tensor = field(repr=False)
    """`[*batch, T]`: the effective sample size after weighting and before resampling."""
    particles: Tree = field(default=None, repr=False)
    """With `keep_particles`, the states `[*batch, T, N, *state]`."""
    log_weights: Tensor | None = field(default=None, repr=False)
    """With `keep_particles`, their normalised log weights `[*batch, T, N]`."""
    state: FilterState = field(repr=False)
    """Pass it back as `state=` to carry on with later observations."""
    engine: str
    """The engine that ran: "fused" or "tensor"."""


@dataclass(kw_only=True)
class Forecast:
    """The law of each coming step given the observations so far. Each summary's `index` has the dates, if known."""

    states: Summary
    """`[*batch, steps, *state]`."""
    observations: Summary
    """`[*batch, steps, *observation]`."""
    paths: Simulation = field(repr=False)
    """The joint draws behind them, `[*batch, paths, steps, ...]`."""
    log_score: Tensor | None = None
    """Float64 `[*batch, steps]`: the log density that the forecast gave each outcome, if they were given."""


def summary_of(
    mean: Tree, variance: Tree, quantiles: dict[float, Tree], shape: tuple[int, ...], dtype: torch.dtype, index: Any
) -> Summary:
    """From the statistics `[runs, T, ...]` of a report, which is a dict of its "state" and its "functions"."""

    def part(pick: Callable[[Tree], Tree]) -> Summary:
        def shaped(report: Tree) -> Tree:
            return tree_map(lambda leaf: leaf.to(dtype).reshape(shape + leaf.shape[1:]), pick(report))

        levels = {level: shaped(report) for level, report in quantiles.items()}
        return Summary(mean=shaped(mean), variance=shaped(variance), quantiles=levels, index=index, batch_shape=shape)

    summary = part(lambda report: report["state"])
    summary.functions = {name: part(lambda r, n=name: r["functions"][n]) for name in mean["functions"]}  # type: ignore[misc]
    return summary


def summarise(report: Tree, levels: list[float], shape: tuple[int, ...], dtype: torch.dtype, index: Any) -> Summary:
    """The summary of a report along equally weighted paths, `[runs, paths, T, ...]`."""
    return summary_of(*statistics(report, levels), shape, dtype, index)


def statistics(
    draws: Tree, levels: list[float], log_weights: Tensor | None = None
) -> tuple[Tree, Tree, dict[float, Tree]]:
    """The means, variances and quantiles `[runs, ...]` of `draws` `[runs, N, ...]`."""

    def average(leaf: Tensor) -> Tensor:
        if log_weights is None:
            return leaf.mean(1, dtype=wide_dtype(leaf.device))
        weights = log_weights.to(wide_dtype(leaf.device)).softmax(-1)[(..., *[None] * (leaf.ndim - 2))]
        return (weights * torch.where(weights > 0, leaf, 0)).sum(1)

    def spread(leaf: Tensor, mean: Tensor) -> Tensor:
        centre = mean[:, None].to(leaf.dtype if leaf.is_floating_point() else mean.dtype)
        return average((leaf.to(centre.dtype) - centre).square_()) - (mean - centre[:, 0]).square()

    def quantiles(leaf: Tensor) -> Tensor:
        if log_weights is not None:
            return weighted_quantiles(leaf, log_weights, levels)
        values, count = leaf.movedim(1, -1), leaf.shape[1]
        on_cpu = values.device.type == "cpu" and type(values) is Tensor
        ordered = torch.from_numpy(np.sort(values.contiguous().numpy())) if on_cpu else values.sort().values
        return ordered[..., [min(int(level * count), count - 1) for level in levels]].movedim(-1, 0)

    mean, stacked = tree_map(average, draws), tree_map(quantiles, draws) if levels else None
    by_level = {level: tree_map(lambda leaf, i=i: leaf[i], stacked) for i, level in enumerate(levels)}
    return mean, tree_map(spread, draws, mean), by_level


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
