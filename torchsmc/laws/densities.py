"""A law's log density, at a state or at an observation that may have gaps."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Exponential, Gamma, MultivariateNormal, Normal, Poisson

from torchsmc.laws.anatomy import Law, components, given_earlier, point_in, support_of
from torchsmc.support.tensors import known_finite, may_look, padded, total
from torchsmc.support.trees import Tree

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def log_density(law: Law, value: Tree, lead: int) -> Tensor:
    """The log density at `value`; `-inf` outside the support. Raises NotImplementedError if there is none."""
    if isinstance(law, tuple):
        terms = [log_density(given_earlier(field, law, value[:i]), value[i], lead) for i, field in enumerate(law)]
        return sum(terms[1:], terms[0])
    if not hasattr(law, "log_prob"):
        raise NotImplementedError(f"a {type(law).__name__} has no density")
    if isinstance(value, tuple):
        return law.log_prob(value)
    return total(_log_prob(components(law), value), lead)


def log_observed(law: Law, y: Tensor, lead: int) -> Tensor:
    """The log density of the entries of `y` that are not NaN, with a finite gradient whatever is missing."""
    law = components(law)
    if not isinstance(law, MultivariateNormal) and known_finite(y):
        return total(_log_prob(law, y), lead)
    seen = ~y.isnan()
    events = len(getattr(law, "event_shape", ()))
    if isinstance(law, MultivariateNormal):
        return total(_log_marginal_normal(law, y, seen), lead)
    seen = seen.flatten(-events).all(-1) if events else seen
    return total(torch.where(seen, _log_prob(law, y, seen), 0.0), lead)


def allows_partial_rows(law: Law) -> bool:
    """Whether `log_observed` can integrate out part of a row."""
    law = components(law)
    return isinstance(law, MultivariateNormal) or not getattr(law, "event_shape", ())


def _log_prob(law: Law, value: Tensor, seen: Tensor | None = None) -> Tensor:
    support = support_of(law)
    usable: Any = seen if support is None else support.check(value) if seen is None else support.check(value) & seen
    if usable is not None:  # a masked NaN would still poison the gradient, so evaluate at a harmless point
        events = len(getattr(law, "event_shape", ()))
        value = torch.where(padded(usable, events), value, point_in(support, value))
    if isinstance(law, Normal) and type(law).log_prob is Normal.log_prob:
        z = (value - law.loc) / law.scale
        if may_look() and known_finite(terms := torch.addcmul(-LOG_SQRT_2PI - law.scale.log(), z, z, value=-0.5)):
            return terms
        square = z.square()
        # A scale that underflows to zero makes the value impossible, where torch computes inf - inf.
        return torch.where(square == math.inf, -math.inf, -0.5 * square - (law.scale.log() + LOG_SQRT_2PI))
    terms = law.log_prob(value)
    if isinstance(law, Poisson | Exponential | Gamma):  # a rate that overflows makes it impossible too
        terms = torch.where(law.rate == math.inf, -math.inf, terms)
    return terms if support is None else torch.where(usable, terms, -math.inf)


def _log_marginal_normal(law: MultivariateNormal, y: Tensor, seen: Tensor) -> Tensor:
    identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    root = law._unbroadcasted_scale_tril
    covariance = torch.where(seen[..., :, None] & seen[..., None, :], root @ root.mT, identity)
    root = torch.linalg.cholesky_ex(covariance).L
    whitener = torch.linalg.solve_triangular(root, identity, upper=False)
    residual = torch.where(seen, y.nan_to_num(0.0) - law.loc, 0.0)
    squares = (whitener * residual[..., None, :]).sum(-1).square().sum(-1)
    return -0.5 * squares - (root.diagonal(dim1=-2, dim2=-1).log() + LOG_SQRT_2PI * seen.to(y.dtype)).sum(-1)
