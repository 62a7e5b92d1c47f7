"""What a prior integrates to. A sampler can do without that constant, and the evidence cannot."""

import math

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.space import ParameterSpace
from torchsmc.definition import Slot, slots
from torchsmc.errors import ModelError
from torchsmc.params import bounds_of
from torchsmc.support import seeds
from torchsmc.support.host import CPU, as_if_on_cpu

_DRAWS = 100_000
_MOST_ENTRIES = 2_000_000  # of all the draws of a large parameter
_FEWEST_INSIDE = 100


def log_prior_mass(space: ParameterSpace, key: int) -> tuple[float, float]:
    """The log of the integral of `space.log_prior`, and the variance of that estimate.

    `Param` normalises a law of single entries between two bounds. What any other constraint cuts off is counted here.
    """
    places = slots(space.model)
    log_mass = 0.0
    variance = 0.0
    with torch.no_grad(), seeds.seeded(key, CPU), as_if_on_cpu(space.model.device), laws.unvalidated():
        for name in space.params:
            inside, counted = _count_inside(name, places[name])
            if inside < counted:
                _check_cut(name, places[name], inside)
                log_mass += math.log(inside / counted)
                variance += 1 / inside - 1 / counted
    return log_mass, variance


def _count_inside(name: str, slot: Slot) -> tuple[int, int]:
    """How many draws of the prior meet the constraint, and out of how many that `Param` has not allowed for."""
    param = slot.param
    law = slot.prior_law()
    if _is_same(param.constraint, laws.support_of(law)):  # only rounding could put a draw outside
        _draws(name, slot, 1)
        return 1, 1

    values = _draws(name, slot, min(_DRAWS, _MOST_ENTRIES // param.value.numel()))
    counted = values.isfinite()
    if not laws.components(law).event_shape:
        low, high = bounds_of(laws.moved(param.constraint, values))
        counted &= (values > low) & (values < high)
    values = values[counted.reshape(len(values), -1).all(1)]
    inside = int(param.allows(values).sum()) if len(values) else 0
    return inside, len(values)


def _draws(name: str, slot: Slot, count: int) -> Tensor:
    """From the prior before truncation. This is also the test of whether it is proper."""
    like = torch.zeros((count, *slot.param.value.shape), dtype=torch.float64, device=CPU)
    try:
        return laws.draw(laws.moved(slot.prior_law(), like), like)
    except NotImplementedError:
        raise ModelError(
            f"The prior of {name} cannot be sampled, so it counts as improper, and an improper prior has no evidence. "
            "Give it a proper prior that has a `sample` method."
        ) from None


def _is_same(constraint: object, support: object) -> bool:
    """Constraints with no arguments, such as the simplex, are the same if they are of one type."""
    return type(constraint) is type(support) and not vars(constraint)


def _check_cut(name: str, slot: Slot, inside: int) -> None:
    if not isinstance(slot.param.prior, torch.distributions.Distribution):
        raise ModelError(
            f"The constraint of {name} cuts off a share of its prior that can vary with other parameters, so the "
            "evidence is unknown. Give it a prior whose support is the constraint."
        )
    if inside < _FEWEST_INSIDE:
        raise ModelError(
            f"The prior of {name} has almost no mass on {slot.param.constraint}, so it cannot be normalised there. "
            "Give it a prior whose support is the constraint, such as a Dirichlet or a Wishart."
        )
