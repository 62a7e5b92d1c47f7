"""What all conjugate blocks have in common."""

from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.support.tensors import wide_dtype

Values = Mapping[str, Tensor]
Group = tuple[str, ...]


class Priors(Protocol):
    """The priors of the parameters that are drawn."""

    scaled: Group
    """The coefficients whose prior variance is proportional to their block's variance."""

    def prior(self, name: str, given: Values) -> Any:
        """The prior before truncation, where the parameters in `given` have those values."""


class Block:
    """Some parameters, and one step's data about them. `values` always holds each of `names`."""

    names: Group
    data: Any
    """Only `statistics` reads it."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.names))})"

    def settle(self, shapes: Mapping[str, torch.Size]) -> None:
        """Learn the shapes of the parameters, and raise `ModelError` if they do not suit."""
        raise NotImplementedError

    def families(self, name: str) -> tuple[str, ...]:
        """The names of the distribution classes that are conjugate priors for a parameter."""
        raise NotImplementedError

    def statistics(self, values: Values, lead: int) -> Tensor:
        """This step's float64 term of the sufficient statistics, with `lead` leading dimensions."""
        raise NotImplementedError

    def log_likelihood(self, statistics: Tensor, values: Values) -> Tensor:
        """The log density of the data behind `statistics`, up to a constant."""
        raise NotImplementedError

    def groups(self, free: Group, priors: Priors) -> list[Group]:
        """The parameters `free`, split into the groups that can be drawn jointly."""
        return [free]

    def draw(self, group: Group, statistics: Tensor, values: Values, priors: Priors) -> dict[str, Tensor]:
        """A group from its posterior given the other parameters, under the priors before truncation."""
        raise NotImplementedError


def check_name(block: str, name: Any) -> str:
    """`name`, provided that it is one."""
    if not isinstance(name, str):
        raise ModelError(
            f"{block} takes a parameter's name, not its value: write {block}('name', ...), not {block}(self.name, ...)."
        )
    return name


def wide(value: Any, like: Tensor) -> Tensor:
    """A number or tensor in float64, wherever the device of `like` has it."""
    dtype = wide_dtype(like.device)
    return value.to(like.device, dtype) if isinstance(value, Tensor) else like.new_full((), value, dtype=dtype)


def summed(terms: Tensor, lead: int, kept: int) -> Tensor:
    """The sum over the dimensions between the first `lead` and the last `kept`."""
    between = tuple(range(lead, terms.ndim - kept))
    return terms.sum(between) if between else terms


def outer_products(rows: Tensor, lead: int) -> Tensor:
    """The lower triangle of the sum of `row row'`, then the number of rows, over the rows that hold no NaN."""
    entries = rows.unbind(-1)
    seen = ~rows.isnan().any(-1)
    products = [torch.where(seen, a * b, 0.0) for i, a in enumerate(entries) for b in entries[: i + 1]]
    return summed(torch.stack([*products, seen.to(rows.dtype)], -1), lead, 1)


def unpacked(statistics: Tensor, order: list[int]) -> tuple[Tensor, Tensor]:
    """The symmetric matrix of `outer_products`, with its rows and columns in this order, and the count."""
    entries = statistics.unbind(-1)
    matrix = [entries[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for i in order for j in order]
    return torch.stack(matrix, -1).unflatten(-1, (len(order), len(order))), entries[-1]


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, or NaN where there is none."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, root, torch.nan).tril()


def standard_gamma(shape: Tensor, dtype: torch.dtype) -> Tensor:
    """Gamma draws of unit rate. They need no more digits than the parameter that they become, `dtype`."""
    return torch._standard_gamma(shape.to(dtype)).to(shape.dtype)
