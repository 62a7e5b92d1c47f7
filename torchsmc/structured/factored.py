"""Linear Gaussian steps on the factors of a covariance, for laws that are far wider in some directions than in others.

A matrix of floats cannot say that two entries have variances of 1e12 and their difference one of 1e-10. Its factors
can. Every step here is one weighted Gram-Schmidt process (Thornton 1976), which takes no square root, so covariances
may be singular. Shapes are as in `gaussian`, and both engines can run all of it.

A coordinate may also be *diffuse*: its variance is a multiple of a number that grows without bound. The same process
then runs in the limit, where any diffuse part of a row outweighs all the rest, and gives the results of Koopman (1997).
"""

import math
from typing import Any, NamedTuple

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
    diffuse: Tensor | None = None
    """For a law that may be improper: the multiple of infinity that each coordinate has in place of a variance."""


class Kernel(NamedTuple):
    """The law of `matrix x + noise`, given x."""

    matrix: Tensor
    noise: Factored


def from_moments(moments: Gaussian) -> Factored:
    """The same law in factors."""
    return Factored(moments.mean, *gaussian.decompose(moments.covariance))


def from_diffuse(start: Gaussian, matrix: Tensor) -> Factored:
    """The factors of an x_0 whose variances may be infinite, and which `matrix` carries to x_1.

    A flat law has no scale of its own. This one is flat with unit density in x_1, as in Durbin and Koopman (2012), so
    that a likelihood cannot grow merely by shrinking `matrix`.
    """
    diffuse = gaussian.is_diffuse(start.covariance).to(matrix.dtype)
    pivots = gaussian.decompose(product(matrix * diffuse[..., None, :], matrix.mT))[1]
    rank = (pivots > 0).to(matrix.dtype).sum(-1, keepdim=True)
    log_volume = torch.where(pivots > 0, pivots, 1.0).log().sum(-1, keepdim=True)
    proper = from_moments(Gaussian(start.mean, gaussian.with_finite_variances(start.covariance, 0.0)))
    return proper._replace(diffuse=diffuse * (-log_volume / rank.clamp(min=1)).exp())


def to_moments(law: Factored) -> Gaussian:
    """The same law as a mean and a covariance matrix, in which a diffuse entry has only its infinite variance."""
    covariance = gaussian.symmetric(product(law.lower * law.variances[..., None, :], law.lower.mT))
    if law.diffuse is not None:
        unknown = times(law.lower.square(), law.diffuse) > 0
        covariance = gaussian.with_variances(covariance, unknown, math.inf)
    return Gaussian(law.mean, covariance)


def mapped(law: Factored, matrix: Tensor, offset: Tensor) -> Factored:
    """The law of `offset + matrix x`, in the same coordinates."""
    lower = product(matrix, law.lower)
    if law.diffuse is not None:
        sizes = product(matrix.detach().abs(), law.lower.detach().abs())
        lower = _without_rounding(lower, sizes * (law.diffuse[..., None, :] > 0), _diffuse_rounding(lower))
    return law._replace(mean=offset + times(matrix, law.mean), lower=lower)


def as_kernel(linear: Linear) -> Kernel:
    """The same step in factors."""
    matrix, covariance, offset = linear
    if isinstance(linear, Uncorrelated):
        return Kernel(matrix, Factored(offset, gaussian.identity(offset), gaussian.diagonal(covariance)))
    return Kernel(matrix, from_moments(Gaussian(offset, covariance)))


def predict(prior: Factored, kernel: Kernel) -> Factored:
    """The law of what `kernel` makes of a state with the law `prior`."""
    return _orthogonalised(_through(prior, kernel))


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
    joint = _orthogonalised(ahead._replace(lower=rows))
    lower = joint.lower

    seen = slice(count)
    new = slice(count, count + size)
    old = slice(count + size, None)
    y = y.nan_to_num(0.0)
    surprises = times(gaussian.inverse_of(lower[..., seen, seen]), y - ahead.mean)
    density = _log_density(_block(joint, seen, surprises), y.square() + ahead.mean.square())
    after = _block(joint, new, state.mean + times(lower[..., new, seen], surprises))
    if not backwards:
        return after, density, None
    noise = _block(joint, old, times(lower[..., old, seen], surprises))
    return after, density, Kernel(lower[..., old, new], noise)


def _block(joint: Factored, part: slice, mean: Tensor) -> Factored:
    """Some entries' law given the earlier ones, about this mean."""
    diffuse = None if joint.diffuse is None else joint.diffuse[..., part]
    return Factored(mean, joint.lower[..., part, part], joint.variances[..., part], diffuse)


def _through(prior: Factored, kernel: Kernel) -> Factored:
    """`predict`, in the prior's coordinates followed by those of the noise."""
    matrix, noise = kernel
    moved = mapped(prior, matrix, noise.mean)
    diffuse = None
    if prior.diffuse is not None:
        diffuse = _end_to_end(prior.diffuse, torch.zeros_like(noise.mean) if noise.diffuse is None else noise.diffuse)
    lower = _joined([moved.lower, noise.lower], -1)
    return Factored(moved.mean, lower, _end_to_end(prior.variances, noise.variances), diffuse)


def _orthogonalised(law: Factored) -> Factored:
    """The same law with a square `lower`, triangular and with ones on its diagonal."""
    mean, rows, variances, diffuse = law
    rounding: Any = _ROUNDINGS * torch.finfo(rows.dtype).eps
    if diffuse is not None:
        rounding = torch.where(diffuse > 0, _diffuse_rounding(rows), rows.new_full((), rounding))[..., None, :]
    sizes = rows.detach().abs()
    columns = []
    pivots = []
    kinds = []
    for j in range(rows.shape[-2]):
        first = _without_rounding(rows[..., :1, :], sizes[..., :1, :], rounding)
        rows = rows[..., 1:, :]
        sizes = sizes[..., 1:, :]
        if diffuse is None:
            weighted = first * variances[..., None, :]
            overlaps = (rows * weighted).sum(-1)
        else:
            unbounded = first * diffuse[..., None, :]
            infinite = (first * unbounded).sum(-1) > 0
            weighted = torch.where(infinite[..., None], unbounded, first * variances[..., None, :])
            cancelled = (sizes * unbounded.detach().abs()).sum(-1)
            overlaps = _without_rounding((rows * weighted).sum(-1), cancelled, _diffuse_rounding(rows))
            kinds.append(infinite)
        pivot = (first * weighted).sum(-1)
        flat = pivot <= 0
        column = torch.where(flat, 0.0, overlaps / torch.where(flat, 1.0, pivot))
        shared = column[..., None] * first
        rows = rows - shared
        sizes = sizes + shared.detach().abs()
        columns.append(torch.nn.functional.pad(column, (j + 1, 0)))
        pivots.append(pivot)
    lower = torch.stack(columns, -1)
    lower = lower + gaussian.identity(lower)
    spreads = torch.cat(pivots, -1)
    if diffuse is None:
        return Factored(mean, lower, spreads)
    infinite = torch.cat(kinds, -1)
    return Factored(mean, lower, torch.where(infinite, 0.0, spreads), torch.where(infinite, spreads, 0.0))


def _without_rounding(values: Tensor, sizes: Tensor, share: Tensor | float) -> Tensor:
    """Times a huge weight, the rounding error of a sum of terms of these sizes would pass for a variance."""
    return values - torch.where(values.abs() <= share * sizes, values.detach(), 0.0)


def _diffuse_rounding(like: Tensor) -> float:
    """A diffuse coordinate's loadings gather error for as long as it lasts, and any that is left counts in full."""
    return torch.finfo(like.dtype).eps ** 0.7


def _log_density(errors: Factored, squares: Tensor) -> Tensor:
    """Of independent errors, which stand in the place of the mean.

    One of no variance adds nothing, or is impossible if beyond the data's rounding. A diffuse one has the same density
    whatever its value, once the infinite factor is left out.
    """
    values, _, variances, diffuse = errors
    if diffuse is not None:
        values = torch.where(diffuse > 0, 0.0, values)
        variances = variances + diffuse
    known = variances <= 0
    variances = torch.where(known, 1.0, variances)
    terms = torch.where(known, 0.0, -0.5 * (values.square() / variances + variances.log()) - LOG_SQRT_2PI)
    astray = values.square() > gaussian.negligible_share(values) * squares.sum(-1, keepdim=True)
    return terms.masked_fill(known & astray, -math.inf).sum(-1)


def _end_to_end(first: Tensor, second: Tensor) -> Tensor:
    return _joined([first[..., None, :], second[..., None, :]], -1)[..., 0, :]


def _joined(matrices: list[Tensor], dim: int) -> Tensor:
    """`torch.cat`, with the leading dimensions broadcast."""
    lead = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return torch.cat([matrix.expand(*lead, -1, -1) for matrix in matrices], dim)
