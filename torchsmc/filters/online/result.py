"""What a method that learns parameters online returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsmc.batching.space import entry_labels
from torchsmc.filters import tables
from torchsmc.filters.result import FilterResult, select
from torchsmc.support.display import in_brief
from torchsmc.support.trees import Tree
from torchsmc.support.weighted import Statistics, statistics

if TYPE_CHECKING:
    import pandas as pd


@dataclass(kw_only=True)
class LearningResult(FilterResult):
    """The evidence, and the law of the states and the parameters given the observations up to each time.

    The parameters are integrated out of all that a `FilterResult` holds, so `log_likelihood` is the log evidence
    and `log_predictive` its increments.
    """

    param_mean: dict[str, Tensor] = field(repr=False)
    """`[*batch, T, *shape]` for each parameter that has a prior, on its natural scale."""
    param_variance: dict[str, Tensor] = field(repr=False)
    """Entry by entry, shaped like `param_mean`."""
    param_quantiles: dict[float, dict[str, Tensor]] = field(default_factory=dict, repr=False)
    """For each level asked for, shaped like `param_mean`."""
    param_particles: dict[str, Tensor] = field(repr=False)
    """The parameter particles after the last observation, `[*batch, N, *shape]`."""
    param_log_weights: Tensor = field(repr=False)
    """Their normalised log weights, `[*batch, N]`."""

    @property
    def log_evidence(self) -> Tensor:
        """Float64 `[*batch]`: the log marginal likelihood, counted from the very first observation."""
        return self.log_likelihood

    def summary(self) -> "pd.DataFrame":
        """The mean, sd and 2.5%, 50% and 97.5% quantiles of each parameter after the last observation.

        In a batch, the run's place comes first in the index.
        """
        import pandas as pd

        log_weights = self.param_log_weights.cpu().double()
        lead = log_weights.shape
        labels = []
        columns = []
        for name, values in self.param_particles.items():
            labels += entry_labels(name, values.shape[len(lead) :])
            columns.append(values.cpu().reshape(*lead, -1))

        mean, variance, quantiles = statistics(torch.cat(columns, -1), (0.025, 0.5, 0.975), log_weights)
        table = torch.stack([mean, variance.sqrt(), *quantiles.values()], -1).flatten(0, -2)
        index = pd.MultiIndex.from_product([*map(range, lead[:-1]), labels]) if lead[:-1] else labels
        return pd.DataFrame(table.numpy(), index, ["mean", "sd", "2.5%", "50%", "97.5%"])

    def _heading(self) -> str:
        evidence = f"log evidence {in_brief(self.log_evidence)}"
        return f"{type(self).__name__} of {tables.extent(self)}\n{evidence}; the parameters after the last observation:"

    def _table(self) -> "pd.DataFrame":
        table = self.summary()
        return table.loc[(0,) * len(self.batch_shape)] if self.batch_shape else table


def param_fields(found: Statistics, shape: tuple[int, ...], dtype: torch.dtype) -> dict[str, Tree]:
    """`param_mean`, `param_variance` and `param_quantiles`, from the statistics of a report that has "params"."""
    params = select(found, lambda report: report["params"], shape, dtype)
    return {f"param_{name}": values for name, values in params._asdict().items()}
