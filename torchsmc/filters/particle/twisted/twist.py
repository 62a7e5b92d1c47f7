"""A twist: a quadratic that stands for log p(y_t..T | x_t), and a normal law tilted by it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.structured.gaussian import diagonal, identity, product, times
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import Tree, tree_map


class Twist(NamedTuple):
    """The function `slope . v - |root v|^2 / 2` of `v = x - centre`, for a state laid out by `laws.as_vector`."""

    centre: Tensor
    slope: Tensor
    root: Tensor
    """Lower triangular. Keeping the curvature as a square makes every twist concave."""

    def at(self, x: Tree) -> Tensor:
        """Its value in the state `x`."""
        offset = laws.as_vector(x) - self.centre
        return (self.slope * offset).sum(-1) - 0.5 * times(self.root.tril(), offset).square().sum(-1)

    def widened(self) -> "Twist":
        """In float64, as a diffuse law needs."""
        return tree_map(lambda leaf: leaf.to(wide_dtype(leaf.device)), self)


def tilted(law: laws.Standardised, twist: Twist, shock: Tensor) -> tuple[Tree, Tensor]:
    """The state that a standard normal `shock` gives under the law times exp(twist), normalised.

    The second result is the log of the law's density over that one's. It is exact whatever the twist, and also where
    the law is only roughly linear in its noise.
    """
    dtype = twist.root.dtype
    loading = law.loading.to(dtype)
    root = twist.root.tril()
    seen = product(root, loading)
    miss = times(root, law.mean - twist.centre)
    pull = times(loading.mT, twist.slope) - times(seen.mT, miss)

    factor = _precision_factor(seen).to(dtype)
    whitened = torch.linalg.solve_triangular(factor, pull[..., None], upper=False) + shock[..., None]
    noise = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[..., 0]
    log_ratio = 0.5 * (shock.square() - noise.square()).sum(-1) - diagonal(factor).log().sum(-1)
    return law.state(noise), log_ratio


def _precision_factor(seen: Tensor) -> Tensor:
    """The Cholesky factor of I + seen' seen. In float32 a sharp twist would round the identity away."""
    if seen.shape[-1] == 1:
        return (1 + seen.square().sum(-2, keepdim=True)).sqrt()
    seen = seen.to(wide_dtype(seen.device))
    return torch.linalg.cholesky_ex(identity(seen) + seen.mT @ seen).L


def no_shock(law: laws.Standardised) -> Tensor:
    """Zeros in the shape of the law's noise."""
    return law.mean.new_zeros((*law.mean.shape[:-1], law.loading.shape[-1]))
