"""A diffuse start leaves an arbitrary factor in the evidence, which cancels only between models that share it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsmc.definition import diffuse_entries
from torchsmc.filters.exact.kalman import KalmanFilter
from torchsmc.model import Model
from torchsmc.structured.linear import LinearGaussianModel
from torchsmc.support.host import in_float64

_SAME = 1e-5  # relative; the matrices may have been float32


def check_shared(candidates: Mapping[str, tuple[Model, Any, Any]], transforms: Mapping[str, Any]) -> None:
    """Refuse unless all these models, each with its data and inputs, are flat over the same patterns in the data."""
    patterns = {name: _patterns(*candidate) for name, candidate in candidates.items()}
    first = next((name for name, found in patterns.items() if found is not None), None)
    for name, found in patterns.items():
        if first is None or name == first:
            continue
        if found is None or transforms.get(name) is not transforms.get(first) or not _alike(patterns[first], found):
            raise ValueError(
                f"{first!r} has a diffuse start that {name!r} does not share, so their Bayes factor would be "
                "arbitrary. Give both the same diffuse parts and the same transform, or give x_0 finite variances (c0)."
            )


@torch.no_grad()
def _patterns(model: Model, y: Any, inputs: Any) -> Tensor | None:
    """What each diffuse entry of x_0 adds to each observed number, `[runs, numbers, entries]`."""
    entries = diffuse_entries(model, {})
    if entries is None or not isinstance(model, LinearGaussianModel):  # no other filter takes such a start
        return None
    job = KalmanFilter(model).bind(y, inputs=inputs).job
    recipe: Any = job.recipe
    lead = (job.runs, job.steps, -1, -1)
    dynamics, loadings = (in_float64(each.matrix.expand(lead)) for each in recipe.matrices(job.rows, job.params))
    reach = torch.eye(len(entries), dtype=torch.float64)[:, entries.cpu()]
    patterns = []
    for t in range(job.steps):
        reach = dynamics[:, t] @ reach
        patterns.append(loadings[:, t] @ reach)
    return torch.cat(patterns, 1).masked_fill(job.rows.y.isnan().flatten(1).cpu()[..., None], 0.0)


def _alike(ours: Tensor | None, theirs: Tensor) -> bool:
    """Whether they span the same space, and give it the same volume."""
    assert ours is not None
    if ours.shape != theirs.shape:
        return False
    change = torch.linalg.lstsq(ours, theirs, driver="gelsd").solution
    spans = (ours @ change - theirs).norm(dim=1) <= _SAME * theirs.norm(dim=1)
    return bool(ours.equal(theirs) or (spans.all() and ((change.det().abs() - 1).abs() <= _SAME).all()))
