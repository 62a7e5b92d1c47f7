"""Posteriors as candidates: each knows the evidence of the whole series, with a standard error."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchsmc.batching.batch import make_batch
from torchsmc.model import Model
from torchsmc.support import seeds

_SAME_DATA = 1e-5  # relative; the posterior may have been given the data in single precision


@runtime_checkable
class Sampled(Protocol):
    """What `compare` needs of a `pmcmc.Posterior`."""

    filter: Any
    y: Any
    inputs: Any

    def evidence(self, *, seed: int | None, progress: bool) -> Any:
        """An object with a `log_evidence` and its `standard_error`."""


class Weighed(NamedTuple):
    """A posterior's evidence, as its own object and as float64 tensors. With replicates, a list and `[replicates]`."""

    result: Any
    log_evidence: Tensor
    standard_error: Tensor


def model_of(name: str, posterior: Sampled) -> Model:
    """The model that the posterior is of."""
    if posterior.filter is None or posterior.y is None:
        raise ValueError(f"The posterior {name!r} lacks its filter or its data. Use Posterior.load(path, filter).")
    return posterior.filter.model


@torch.no_grad()
def check_data(name: str, posterior: Sampled, y: Any) -> None:
    """Refuse a posterior that was not given `y`."""
    model = model_of(name, posterior)
    ours, theirs = (make_batch(model, data, inputs=posterior.inputs).rows.y for data in (y, posterior.y))
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=_SAME_DATA, atol=0, equal_nan=True):
        raise ValueError(
            f"The posterior {name!r} is of other data than y, and evidence can be compared on the same data only. "
            f"If it is of f(y), pass transforms={{{name!r}: f}}."
        )


def weigh(posterior: Sampled, replicates: int | None, seed: int) -> Weighed:
    """Estimate the evidence, once for each replicate."""
    found = [posterior.evidence(seed=seeds.derive(seed, run), progress=False) for run in range(replicates or 1)]
    values = torch.tensor([each.log_evidence for each in found], dtype=torch.float64)
    errors = torch.tensor([each.standard_error for each in found], dtype=torch.float64)
    return Weighed(found[0], values[0], errors[0]) if replicates is None else Weighed(found, values, errors)
