"""A log-likelihood with its Monte Carlo standard error, from independent runs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

RUNS = 16
"""Enough to know a standard error to a fifth."""


class Estimate(NamedTuple):
    """Float64 `[...]`."""

    log_likelihood: Tensor
    error: Tensor


def combined(runs: Tensor) -> Estimate:
    """From the log-likelihoods `[..., runs, series]` of independent series. A single run is taken to be exact.

    It is the likelihood that is unbiased, so each series' runs are averaged on that scale. The error is the
    jackknife's, and infinite if the estimate rests on one run.
    """
    count = runs.shape[-2]
    total = (runs.logsumexp(-2) - math.log(count)).sum(-1)
    if count == 1:
        return Estimate(total, torch.zeros_like(total))
    others = [torch.cat([runs[..., :run, :], runs[..., run + 1 :, :]], -2).logsumexp(-2) for run in range(count)]
    variances = (count - 1) * torch.stack(others).var(0, correction=0)
    return Estimate(total, variances.sum(-1).sqrt().nan_to_num(math.inf, math.inf))
