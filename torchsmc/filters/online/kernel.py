"""The kernel of Liu and West (2001), which jitters parameter particles and keeps their mean and covariance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.batching.space import ParameterSpace
from torchsmc.conjugate import block
from torchsmc.model import Model
from torchsmc.structured import gaussian

_WILD = 100.0  # a mean square this far above the squared mean size comes from a hundredth of the weight or less
_LARGEST_SHAPE = 1e12  # of the inverse-gamma kernel; a cloud of equal values would make it infinite


class Place(NamedTuple):
    """Where a particle's kernel parameters stand. A part that has no parameters is None."""

    position: Tensor | None
    """`[runs, N, k]`, on the unconstrained scale."""
    variances: Tensor | None
    """`[runs, N, v]`, on the natural scale."""


class Kernel:
    """A normal kernel on the unconstrained scale for `names`, and an inverse-gamma one for each of `variances`."""

    def __init__(self, model: Model, names: Sequence[str], variances: Sequence[str], shrinkage: float) -> None:
        self.space = ParameterSpace(model, names) if names else None
        self.variances = ParameterSpace(model, variances) if variances else None
        self.shrinkage = shrinkage
        self.size = self.space.size if self.space else 0

    def place(self, values: Mapping[str, Tensor]) -> Place:
        """The place of some values."""
        return Place(self.space and self.space.unconstrain(values), self.variances and self.variances.flatten(values))  # type: ignore[arg-type]

    def values(self, place: Place) -> dict[str, Tensor]:
        """The values at a place."""
        values = {} if self.space is None or place.position is None else self.space.constrain(place.position)
        if self.variances is not None and place.variances is not None:
            values |= self.variances.unflatten(place.variances)
        return values

    def pool(self, place: Place) -> list[Tensor]:
        """The columns whose weighted means give the kernel its moments."""
        position, variances = (() if part is None else block.wide(part, part).unbind(-1) for part in place)
        products = [a * b for i, a in enumerate(position) for b in position[: i + 1]]
        sizes = [torch.stack(position).abs().sum(0)] if position else []
        return [*position, *products, *variances, *(v * v for v in variances), *sizes]

    def fits(self, pooled: Tensor) -> Tensor:
        """Whether the moments describe the cloud, and not a few wild draws from a vague prior: `[runs, 1, 1]`."""
        _, products, levels, squares, size = self._parts(pooled)
        tests = [squares <= _WILD * levels * levels]
        if self.size:
            trace = sum(products[..., i * (i + 3) // 2, None] for i in range(self.size))
            tests.append(trace <= _WILD * size * size)
        return torch.cat(tests, -1).all(-1, keepdim=True)

    def shrunk(self, place: Place, pooled: Tensor) -> Place:
        """The kernel's centre: each particle, moved towards the mean."""
        mean, _, levels, _, _ = self._parts(pooled)
        pairs = zip(place, (mean, levels), strict=True)
        return Place(*(None if own is None else own + (1 - self.shrinkage) * (to.to(own) - own) for own, to in pairs))

    def jittered(self, place: Place, pooled: Tensor) -> Place:
        """A draw from the kernel."""
        position, variances = self.shrunk(place, pooled)
        spread = 1 - self.shrinkage**2
        mean, products, levels, squares, _ = self._parts(pooled)
        if position is not None:
            second = block.unpacked(products, list(range(self.size)))[0]
            root = gaussian.root(second - mean[..., :, None] * mean[..., None, :], second)  # the cloud may be flat
            position = position + gaussian.times((root * spread**0.5).to(position), torch.randn_like(position))
        if variances is not None:
            width = (spread * (squares - levels * levels)).clamp(min=0).sqrt().to(variances)
            shape = (variances / width).square().clamp(max=_LARGEST_SHAPE) + 2
            variances = variances * ((shape - 1) / torch._standard_gamma(shape))
        return Place(position, variances)

    def _parts(self, pooled: Tensor) -> tuple[Tensor, ...]:
        count = self.variances.size if self.variances else 0
        return pooled.split([self.size, self.size * (self.size + 1) // 2, count, count, min(self.size, 1)], -1)
