"""What a filter returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.probe import Layout
from torchsmc.batching.simulation import Simulation
from torchsmc.batching.space import entry_labels
from torchsmc.filters.state import FilterState
from torchsmc.support.tensors import as_numpy
from torchsmc.support.trees import Tree, leaves, tree_map
from torchsmc.support.weighted import Statistics, statistics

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
    names: Sequence[str] | None = field(default=None, repr=False)
    """A name for each entry, from the model's `state_names` or the data's columns."""
    probabilities: Tensor | None = field(default=None, repr=False)
    """`[*batch, T, K]`: of each regime, where paths were drawn of a state that has one categorical entry."""

    def to_frame(self, name: str = "state") -> "pd.DataFrame":
        """One run's summary on its dates. The columns are pairs: an entry, and "mean", "sd" or a level such as "5%".

        Entries take their names from a named tuple's fields, or else from `name`.
        """
        import pandas as pd

        if self.batch_shape:
            raise ValueError(f"A frame holds one run, not a batch of {list(self.batch_shape)}. Filter that run alone.")
        statistics = {"mean": self.mean, "sd": tree_map(torch.sqrt, self.variance)}
        statistics |= {f"{100 * level:g}%": values for level, values in self.quantiles.items()}
        count = len(leaves(self.mean))
        fields = getattr(self.mean, "_fields", ())
        names = fields if len(fields) == count else [name + f" {n}" * (count > 1) for n in range(count)]
        columns = {}
        for part, *series in zip(names, *map(leaves, statistics.values()), strict=True):
            for entry, label in enumerate(entry_labels(part, series[0].shape[1:])):
                for statistic, values in zip(statistics, series, strict=True):
                    columns[label, statistic] = as_numpy(values[..., None].flatten(1)[:, entry])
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


def summary_of(found: Statistics, shape: tuple[int, ...], dtype: torch.dtype, index: Any) -> Summary:
    """From the statistics `[runs, T, ...]` of a report, which is a dict of its "state" and its "functions"."""

    def part(pick: Callable[[Tree], Tree]) -> Summary:
        return Summary(**select(found, pick, shape, dtype)._asdict(), index=index, batch_shape=shape)

    summary = part(lambda report: report["state"])
    summary.functions = {name: part(lambda r, n=name: r["functions"][n]) for name in found.mean["functions"]}  # type: ignore[misc]
    return summary


def select(found: Statistics, pick: Callable[[Tree], Tree], shape: tuple[int, ...], dtype: torch.dtype) -> Statistics:
    """The statistics of the part of a report that `pick` takes, with the runs in the batch's `shape`."""

    def shaped(report: Tree) -> Tree:
        return tree_map(lambda leaf: leaf.to(dtype).reshape(shape + leaf.shape[1:]), pick(report))

    quantiles = {level: shaped(report) for level, report in found.quantiles.items()}
    return Statistics(shaped(found.mean), shaped(found.variance), quantiles)


def summarise(report: Tree, levels: list[float], shape: tuple[int, ...], dtype: torch.dtype, index: Any) -> Summary:
    """The summary of a report along equally weighted paths, `[runs, paths, T, ...]`."""
    return summary_of(statistics(report, levels), shape, dtype, index)


def state_names(layout: Layout) -> Sequence[str] | None:
    """What the model calls the entries of its state, if anything."""
    return getattr(layout.subject, "state_names", None)


def check_levels(levels: Sequence[float] | float | None) -> list[float]:
    """Quantile levels as a list of floats in [0, 1]."""
    checked = [] if levels is None else [float(level) for level in np.atleast_1d(levels)]
    if not all(0 <= level <= 1 for level in checked):
        raise ValueError(f"quantiles must lie between 0 and 1, as in (0.05, 0.5, 0.95), not {levels}.")
    return checked
