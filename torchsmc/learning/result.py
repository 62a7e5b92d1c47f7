"""What a method that learns parameters online returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsmc.filters.result import FilterResult, weighted_quantiles
from torchsmc.space import entry_labels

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
        batch, lead = log_weights.shape[:-1], log_weights.ndim
        labels = [label for k, v in self.param_particles.items() for label in entry_labels(k, v.shape[lead:])]
        values = torch.cat([v.cpu().reshape(*v.shape[:lead], -1) for v in self.param_particles.values()], -1).double()
        weights = log_weights.exp()[..., None]
        values = torch.where(weights == 0, 0.0, values)
        mean = (weights * values).sum(-2)
        sd = (weights * (values - mean[..., None, :]).square()).sum(-2).sqrt()
        quantiles = weighted_quantiles(values, log_weights.nan_to_num(0.0, neginf=-np.inf), (0.025, 0.5, 0.975))
        table = torch.stack([mean, sd, *torch.where(mean.isnan(), mean, quantiles)], -1).reshape(-1, 5)
        index = pd.MultiIndex.from_product([*map(range, batch), labels]) if batch else labels
        return pd.DataFrame(table.numpy(), index, ["mean", "sd", "2.5%", "50%", "97.5%"])
