"""Linear Gaussian steps on the factors of a covariance, for laws that are far wider in some directions than in others.

A matrix of floats cannot say that two entries have variances of 1e12 and their difference one of 1e-10. Its factors
can. Every step here is one weighted Gram-Schmidt process (Thornton 1976), which takes no square root, so covariances
may be singular. Shapes are as in `gaussian`, and both engines can run all of it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.laws import LOG_SQRT_2PI
from torchsmc.structured import gaussian
from torchsmc.structured.gaussian import Gaussian, Linear, Uncorrelated, product, times

_ROUNDINGS = 256  # what is left of a number counts as zero below so many of its rounding errors


class Factored(NamedTuple):
    """The law of `mean + lower z`, where the *coordinates* z are independent normals about zero."""

    mean: Tensor
    lower: Tensor
    variances: Tensor
    """Of the coordinates."""


class Kernel(NamedTuple):
    """The law of `matrix x + noise`, given x."""

    matrix: Tensor
    noise: Factored


def from_moments(moments: Gaussian) -> Factored:
    """The same law in factors."""
    return Factored(moments.mean, *gaussian.decompose(moments.covariance))


def to_moments(law: Factored) -> Gaussian:
    """The same law as a mean and a covariance matrix."""
    return Gaussian(law.mean, gaussian.symmetric(product(law.lower * law.variances[..., None, :], law.lower.mT)))


def as_kernel(linear: Linear) -> Kernel:
    """The same step in factors."""
    matrix, covariance, offset = linear
    if isinstance(linear, Uncorrelated):
        return Kernel(matrix, Factored(offset, gaussian.identity(offset), gaussian.diagonal(covariance)))
    return Kernel(matrix, from_moments(Gaussian(offset, covariance)))


def predict(prior: Factored, kernel: Kernel) -> Factored:
    """The law of what `kernel` makes of a state with the law `prior`."""
    mean, loadings, variances = _through(prior, kernel)
    return Factored(mean, *_orthogonalised(loadings, variances))


def step(
    belief: Factored, dynamics: Linear, measurement: Linear, y: Tensor, backwards: bool
) -> tuple[Factored, Tensor, Kernel | None]:
    """One step of the Kalman filter: the next law, and the log density of the entries of `y` that are not NaN.

    With `backwards` it also gives the law of the old coordinates given the new ones and `y`. That kernel inverts
    nothing, so it is accurate whether the state is almost unknown or almost known.
    """
    size = belief.mean.shape[-1]
    count = y.shape[-1]
    state = _through(belief, as_kernel(dynamics))
    ahead = _through(state, as_kernel(gaussian.observed(measurement, ~y.isnan())))
    blocks = [ahead.lower, state.lower] + ([gaussian.identity(belief.mean)] if backwards else [])
    width = ahead.lower.shape[-1]
    rows = _joined([torch.nn.functional.pad(block, (0, width - block.shape[-1])) for block in blocks], -2)
    lower, variances = _orthogonalised(rows, ahead.variances)

    seen = slice(count)
    new = slice(count, count + size)
    old = slice(count + size, None)
    y = y.nan_to_num(0.0)
    surprises = times(gaussian.inverse_of(lower[..., seen, seen]), y - ahead.mean)
    density = _log_density(surprises, variances[..., seen], y.square() + ahead.mean.square())
    after = Factored(state.mean + times(lower[..., new, seen], surprises), lower[..., new, new], variances[..., new])
    if not backwards:
        return after, density, None
    noise = Factored(times(lower[..., old, seen], surprises), lower[..., old, old], variances[..., old])
    return after, density, Kernel(lower[..., old, new], noise)


def _through(prior: Factored, kernel: Kernel) -> Factored:
    """`predict`, in the prior's coordinates followed by those of the noise."""
    matrix, noise = kernel
    return Factored(
        noise.mean + times(matrix, prior.mean),
        _joined([product(matrix, prior.lower), noise.lower], -1),
        _joined([prior.variances[..., None, :], noise.variances[..., None, :]], -1)[..., 0, :],
    )


def _orthogonalised(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """L and D such that L diag(D) L' is `rows` diag(`weights`) `rows`', with ones on L's diagonal."""
    rounding = _ROUNDINGS * torch.finfo(rows.dtype).eps
    sizes = rows.detach().abs()
    columns = []
    pivots = []
    for j in range(rows.shape[-2]):
        first = rows[..., :1, :]
        # Times a huge weight, the rounding error of a cancellation would pass for a variance.
        first = first - torch.where(first.abs() <= rounding * sizes[..., :1, :], first.detach(), 0.0)
        weighted = first * weights[..., None, :]
        pivot = (first * weighted).sum(-1)
        flat = pivot <= 0
        column = torch.where(flat, 0.0, (rows[..., 1:, :] * weighted).sum(-1) / torch.where(flat, 1.0, pivot))
        shared = column[..., None] * first
        rows = rows[..., 1:, :] - shared
        sizes = sizes[..., 1:, :] + shared.detach().abs()
        columns.append(torch.nn.functional.pad(column, (j + 1, 0)))
        pivots.append(pivot)
    lower = torch.stack(columns, -1)
    return lower + gaussian.identity(lower), torch.cat(pivots, -1)


def _log_density(errors: Tensor, variances: Tensor, squares: Tensor) -> Tensor:
    """Of independent `errors`. One of no variance adds nothing, or is impossible if beyond the data's rounding."""
    known = variances <= 0
    variances = torch.where(known, 1.0, variances)
    terms = torch.where(known, 0.0, -0.5 * (errors.square() / variances + variances.log()) - LOG_SQRT_2PI)
    astray = errors.square() > gaussian.negligible_share(errors) * squares.sum(-1, keepdim=True)
    return terms.masked_fill(known & astray, -math.inf).sum(-1)


def _joined(matrices: list[Tensor], dim: int) -> Tensor:
    """`torch.cat`, with the leading dimensions broadcast."""
    lead = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return torch.cat([matrix.expand(*lead, -1, -1) for matrix in matrices], dim)
