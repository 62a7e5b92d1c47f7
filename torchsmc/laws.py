"""Drawing from and evaluating what a model's methods return.

A *law* is a distribution, a tensor or number (a draw already made, which has no density), or a named tuple of
laws. A field of a named tuple may also be a function of earlier fields, which it names as its arguments.
Densities are summed over everything beyond the first `lead` dimensions, which index runs and particles.
"""

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Exponential,
    Gamma,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Poisson,
    constraints,
    transform_to,
)
from torch.distributions.transforms import Transform, _InverseTransform

from torchsmc.errors import ModelError
from torchsmc.trees import Tree, like_tuple

Law = Any
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_noted: ContextVar[list[tuple[Law, Tree]] | None] = ContextVar("noted", default=None)


@contextmanager
def noting_draws() -> Iterator[list[tuple[Law, Tree]]]:
    """Collect the law and the value of each `draw` inside the block that is not reparameterised."""
    draws: list[tuple[Law, Tree]] = []
    token = _noted.set(draws)
    try:
        yield draws
    finally:
        _noted.reset(token)


def _note(law: Law, value: Tree) -> Tree:
    if (draws := _noted.get()) is not None and not getattr(law, "has_rsample", False):
        draws.append((law, value))
    return value


def draw(law: Law, like: Tree) -> Tree:
    """Independent draws with the shapes, dtypes and device of `like`; reparameterised where the law allows."""
    if isinstance(law, tuple):
        drawn: list[Tree] = []
        for field, template in zip(law, like, strict=True):
            drawn.append(draw(given_earlier(field, law, drawn), template))
        return like_tuple(law, drawn)
    if isinstance(like, tuple):  # one object that draws the whole named tuple
        return _note(law, sample(law))
    if isinstance(law, Tensor):
        return law.to(like).expand_as(like)
    if isinstance(law, int | float):
        return torch.full_like(like, law)
    if isinstance(law, Normal) and type(law).rsample is Normal.rsample:
        return torch.addcmul(law.loc.to(like), law.scale.to(like), torch.randn_like(like))
    missing: tuple[int, ...] = ()
    # A mixture may have the right shape while its weights, which it draws from first, do not.
    if isinstance(law, MixtureSameFamily) or (isinstance(law, Distribution) and shape_of(law) != like.shape):
        try:
            law = law.expand(like.shape[: like.ndim - len(law.event_shape)])
        except NotImplementedError:
            missing = like.shape[: like.ndim - len(shape_of(law))]
    value = sample(law, missing)
    if value.shape != like.shape:
        raise ModelError(
            f"{type(law).__name__} drew shape {tuple(value.shape)} where every particle needs its own draw, "
            f"{tuple(like.shape)}. Give it an expand() method, or broadcast its arguments against the state."
        )
    return _note(law, value.to(like))


def sample(law: Law, shape: tuple[int, ...] = ()) -> Tree:
    """One draw in the law's own shape, or `shape` of them."""
    if isinstance(law, tuple):
        drawn: list[Tree] = []
        for field in law:
            drawn.append(sample(given_earlier(field, law, drawn), shape))
        return like_tuple(law, drawn)
    if isinstance(law, Tensor | int | float):
        return torch.as_tensor(law)
    method = law.rsample if getattr(law, "has_rsample", False) else law.sample
    return method(torch.Size(shape)) if shape else method()


def given_earlier(field: Law, law: Any, values: Any) -> Law:
    """A field of the named tuple `law`, with the values of the fields before it filled in."""
    if not callable(field) or hasattr(field, "sample"):
        return field
    known = dict(zip(getattr(law, "_fields", ()), values, strict=False))
    wanted = field.__code__.co_varnames[: field.__code__.co_argcount - len(field.__defaults__ or ())]
    if unknown := [name for name in wanted if name not in known]:
        raise ModelError(
            f"A field of {type(law).__name__} is a function of {unknown[0]!r}, which is not an earlier field. "
            f"Name its arguments after the fields before it: {', '.join(known) or '(there are none)'}."
        )
    return field(*(known[name] for name in wanted))


def shape_of(law: Distribution) -> torch.Size:
    """The shape of one draw."""
    return law.batch_shape + law.event_shape


def fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def log_density(law: Law, value: Tree, lead: int) -> Tensor:
    """The log density at `value`; `-inf` outside the support. Raises NotImplementedError if there is none."""
    if isinstance(law, tuple):
        terms = [log_density(given_earlier(field, law, value[:i]), value[i], lead) for i, field in enumerate(law)]
        return sum(terms[1:], terms[0])
    if not hasattr(law, "log_prob"):
        raise NotImplementedError(f"a {type(law).__name__} has no density")
    if isinstance(value, tuple):
        return law.log_prob(value)
    return _total(_log_prob(components(law), value), lead)


def log_observed(law: Law, y: Tensor, lead: int) -> Tensor:
    """The log density of the entries of `y` that are not NaN, with a finite gradient whatever is missing."""
    law = components(law)
    if not isinstance(law, MultivariateNormal) and known_finite(y):
        return _total(_log_prob(law, y), lead)
    seen = ~y.isnan()
    events = len(getattr(law, "event_shape", ()))
    if isinstance(law, MultivariateNormal):
        return _total(_log_marginal_normal(law, y, seen), lead)
    seen = seen.flatten(-events).all(-1) if events else seen
    return _total(torch.where(seen, _log_prob(law, y, seen), 0.0), lead)


_may_look: ContextVar[bool] = ContextVar("may_look", default=False)


@contextmanager
def looking() -> Iterator[None]:
    """Let `known_finite` read values inside the block, as it must not while code is being traced."""
    token = _may_look.set(True)
    try:
        yield
    finally:
        _may_look.reset(token)


def known_finite(tensor: Tensor) -> bool:
    """Whether a look that makes no device wait shows every entry to be finite, so that masks can be skipped."""
    return _may_look.get() and tensor.is_cpu and type(tensor) is Tensor and math.isfinite(tensor.detach().sum())


def allows_partial_rows(law: Law) -> bool:
    """Whether `log_observed` can integrate out part of a row."""
    law = components(law)
    return isinstance(law, MultivariateNormal) or not getattr(law, "event_shape", ())


def components(law: Law) -> Law:
    """The law without its `Independent` wrappers."""
    while isinstance(law, Independent):
        law = law.base_dist
    return law


def _total(terms: Tensor, lead: int) -> Tensor:
    return terms.flatten(lead).sum(-1) if terms.ndim > lead else terms


def support_of(law: Law) -> Any:
    """The law's support, or None where it is everything or unknown."""
    try:
        support = getattr(law, "support", None)
    except NotImplementedError:
        return None
    base = support
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    return None if isinstance(base, type(constraints.real)) or constraints.is_dependent(base) else support


def _log_prob(law: Law, value: Tensor, seen: Tensor | None = None) -> Tensor:
    support = support_of(law)
    usable: Any = seen if support is None else support.check(value) if seen is None else support.check(value) & seen
    if usable is not None:  # a masked NaN would still poison the gradient, so evaluate at a harmless point
        events = len(getattr(law, "event_shape", ()))
        value = torch.where(usable[(..., *[None] * events)], value, point_in(support, value))
    if isinstance(law, Normal) and type(law).log_prob is Normal.log_prob:
        z = (value - law.loc) / law.scale
        if _may_look.get() and known_finite(terms := torch.addcmul(-LOG_SQRT_2PI - law.scale.log(), z, z, value=-0.5)):
            return terms
        square = z.square()
        # A scale that underflows to zero makes the value impossible, where torch computes inf - inf.
        return torch.where(square == math.inf, -math.inf, -0.5 * square - (law.scale.log() + LOG_SQRT_2PI))
    terms = law.log_prob(value)
    if isinstance(law, Poisson | Exponential | Gamma):  # a rate that overflows makes it impossible too
        terms = torch.where(law.rate == math.inf, -math.inf, terms)
    return terms if support is None else torch.where(usable, terms, -math.inf)


def point_in(support: Any, like: Tensor) -> Any:
    """Some value in the support, to stand in for a missing one."""
    if support is None:
        return 0
    if support.is_discrete:
        return getattr(support, "lower_bound", 0)
    try:
        return transform_to(support)(torch.zeros_like(like)).detach()
    except NotImplementedError:
        return 1


def _log_marginal_normal(law: MultivariateNormal, y: Tensor, seen: Tensor) -> Tensor:
    identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    root = law._unbroadcasted_scale_tril
    covariance = torch.where(seen[..., :, None] & seen[..., None, :], root @ root.mT, identity)
    root = torch.linalg.cholesky_ex(covariance).L
    whitener = torch.linalg.solve_triangular(root, identity, upper=False)
    residual = torch.where(seen, y.nan_to_num(0.0) - law.loc, 0.0)
    squares = (whitener * residual[..., None, :]).sum(-1).square().sum(-1)
    return -0.5 * squares - (root.diagonal(dim1=-2, dim2=-1).log() + LOG_SQRT_2PI * seen.to(y.dtype)).sum(-1)


def moved(law: Any, like: Tensor) -> Any:
    """A copy of a distribution, transform or constraint with its tensors in the dtype and on the device of `like`."""
    if isinstance(law, Tensor):
        return law.to(like) if law.is_floating_point() else law.to(like.device)
    if isinstance(law, list):
        return [moved(part, like) for part in law]
    if not isinstance(law, Distribution | Transform | constraints.Constraint):
        return law
    twin, fields = copy.copy(law), dict(vars(law))
    if isinstance(law, Transform) and not isinstance(law, _InverseTransform):
        fields["_inv"] = None  # a cached link to its inverse, which links back
    vars(twin).update({name: moved(value, like) for name, value in fields.items()})
    return twin


class _Validation:
    lock = threading.Lock()
    users = 0
    before = True


@contextmanager
def unvalidated() -> Iterator[None]:
    """Suspend torch's argument checks, which branch on values and so make an accelerator wait for the host."""
    with _Validation.lock:
        if _Validation.users == 0:
            _Validation.before = Distribution._validate_args
            Distribution.set_default_validate_args(False)
        _Validation.users += 1
    try:
        yield
    finally:
        with _Validation.lock:
            _Validation.users -= 1
            if _Validation.users == 0:
                Distribution.set_default_validate_args(_Validation.before)


def take(table: Tensor, index: Tensor, dim: int = -1) -> Tensor:
    """`table`'s entry `index` along the negative dimension `dim`, for any leading dimensions on either.

    Use it where `table[index]` would break once the table varies by chain or by particle:
    `take(self.mean, regime)` picks an entry of a vector, `take(self.matrix, regime, dim=-2)` a row.
    """
    if dim >= 0:
        raise ValueError(f"dim must be negative, counted from the end, not {dim}.")
    index = index.long()[(..., *[None] * -dim)]
    extra = index.ndim - table.ndim
    table, index = table[(None,) * max(extra, 0)], index[(None,) * max(-extra, 0)]
    shape = [b if a == 1 else a for a, b in zip(table.shape, index.shape, strict=True)]
    table = table.expand(shape)
    shape[dim] = 1
    return table.gather(dim, index.expand(shape)).squeeze(dim)
