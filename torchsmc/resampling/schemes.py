"""Unbiased resampling schemes: weights `[runs, N]`, in any scale, to sorted ancestors `[runs, N]`.

Each inverts the cumulative weights at sorted points. A particle of weight zero is never chosen.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.support.tensors import wide_dtype
from torchsmc.support.weighted import invert


def uniforms(weights: Tensor, count: int) -> Tensor:
    """`[runs, count]` uniform numbers, fine enough for more than 2^24 particles."""
    return torch.rand((*weights.shape[:-1], count), dtype=wide_dtype(weights.device), device=weights.device)


def _strata(weights: Tensor, offsets: Tensor) -> Tensor:
    count = weights.shape[-1]
    return invert(weights, (torch.arange(count, device=weights.device) + offsets) / count)


def systematic(weights: Tensor) -> Tensor:
    """One uniform number shifts an even grid (Carpenter, Clifford and Fearnhead 1999)."""
    count = weights.shape[-1]
    offset = uniforms(weights, 1)
    # Counting the points below each particle's end is three times quicker than searching for every point.
    cumulative = weights.cumsum(-1, dtype=offset.dtype)
    shares = cumulative / cumulative[..., -1:]
    offset = offset.clamp_(max=1 - count * torch.finfo(offset.dtype).eps)  # so that the last end cannot round down
    ends = shares.mul_(count).sub_(offset).ceil_().long().clamp_(0, count)
    passed = ends.new_zeros((*ends.shape[:-1], count + 1)).scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return passed[..., :count].cumsum(-1).clamp_(max=count - 1)


def stratified(weights: Tensor) -> Tensor:
    """One uniform number in each cell of an even grid (Kitagawa 1996)."""
    return _strata(weights, uniforms(weights, weights.shape[-1]))


def multinomial(weights: Tensor) -> Tensor:
    """Independent draws (Gordon, Salmond and Smith 1993)."""
    spacings = -torch.log1p(-uniforms(weights, weights.shape[-1] + 1)).cumsum(-1)
    return invert(weights, spacings[..., :-1] / spacings[..., -1:])


def residual(weights: Tensor) -> Tensor:
    """Whole multiples of 1/N are copied, and the rest is drawn independently (Liu and Chen 1998)."""
    count = weights.shape[-1]
    weights = weights.to(wide_dtype(weights.device))
    expected = weights * (count / weights.sum(-1, keepdim=True))
    copies = (expected + 1e-9).floor()  # equal weights must not round down to no copy
    drawn = invert((expected - copies).clamp(min=0), uniforms(weights, count))
    slots = torch.arange(count, device=weights.device).expand(weights.shape).contiguous()
    copies = copies.long()
    copies.scatter_add_(-1, drawn, (slots >= copies.sum(-1, keepdim=True)).long())
    return torch.searchsorted(copies.cumsum(-1), slots, right=True).clamp_(max=count - 1)


def conditional(weights: Tensor) -> Tensor:
    """The first particle survives in its place; the others are independent draws (Andrieu et al. 2010)."""
    others = invert(weights, uniforms(weights, weights.shape[-1] - 1).sort(-1).values)
    return torch.nn.functional.pad(others, (1, 0))


PUBLIC_SCHEMES = ("systematic", "stratified", "residual", "multinomial")
SCHEMES: dict[str, Callable[[Tensor], Tensor]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial, conditional)
}
