"""How the built-in models read their keywords."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import constraints

from torchsmc.params import Param

Keyword = Param | float | Sequence[Any] | Tensor | None


def chosen(given: Keyword, default: Param) -> Param:
    """The default for None, a fixed parameter for a number, and a `Param` as it is.

    A `Param` that says nothing of its range, by a constraint or a prior, keeps the default's.
    """
    if given is None:
        return default
    constraint = default.constraint or getattr(default.prior, "support", None)
    if not isinstance(given, Param):
        return Param(given, constraint=_closed(constraint), fixed=True)
    if given.constraint is None and given.prior is None:
        return Param(given.value, constraint=constraint, fixed=given.fixed)
    return given


def _closed(constraint: Any) -> Any:
    """A fixed variance may be zero."""
    return (
        constraints.greater_than_eq(constraint.lower_bound)
        if isinstance(constraint, constraints.greater_than)
        else constraint
    )
