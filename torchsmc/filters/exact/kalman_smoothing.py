"""Smoothing and path sampling for linear Gaussian models, from the filter's history.

Gains depend on one step each, so they are computed for all times at once. What is left of every recursion is
affine and knows no model, and the engines run it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.filters.exact.adjoint import scan, scan_paths
from torchsmc.filters.exact.base import earlier, ending_as, later
from torchsmc.structured import gaussian
from torchsmc.structured.gaussian import Gaussian, Linear, diagonal, product, times
from torchsmc.support.tensors import on_host
from torchsmc.support.trees import tree_map

_MOST_CANCELLATION = 1e4


class Filtered(NamedTuple):
    """A finished forward pass. `history` is `[runs, T + 1, ...]` and the rest `[runs, T, ...]`."""

    history: Gaussian
    dynamics: Linear
    measurement: Linear
    y: Tensor


class _Gains:
    """What each step did with its observation."""

    def __init__(self, filtered: Filtered) -> None:
        history, dynamics, measurement, y = filtered
        self.measurement = gaussian.observed(measurement, ~y.isnan())
        prior = gaussian.predict(earlier(history), dynamics)
        ahead = gaussian.predict(prior, self.measurement)
        self.whitener = gaussian.whiten(ahead.covariance)
        loading = product(self.whitener, self.measurement.matrix)
        self.gain = product(product(prior.covariance, loading.mT), self.whitener)
        self.kept = gaussian.identity(prior.mean) - product(self.gain, self.measurement.matrix)
        self.reach = product(loading, dynamics.matrix).mT
        score = times(self.reach, times(self.whitener, y.nan_to_num(0.0) - ahead.mean))
        self.information = Linear(product(self.kept, dynamics.matrix).mT, product(self.reach, self.reach.mT), score)
        """Carries the score of the later observations, and its variance, one state back."""


def smooth(filtered: Filtered, lag: int | None, engine: str) -> Gaussian:
    """The smoothed moments `[runs, T + 1, ...]`.

    The recursion of Rauch, Tung and Striebel (1965) amplifies rounding where the state is almost known, as in an
    ARMA model. The equivalent one of de Jong (1989) cancels where the state is almost unknown, as after a diffuse
    start. So each step takes de Jong's, unless that would lose more than four digits.
    """
    history = filtered.history
    rows = _Gains(filtered).information
    scores = tree_map(torch.zeros_like, history)
    if lag is not None and lag < filtered.y.shape[1]:
        smoothed = history
        kernels = gaussian.reverse(earlier(history), filtered.dynamics)
        for _ in range(lag):
            scores = ending_as(scores, gaussian.predict(later(scores), rows))
            chosen = _either(*_corrected(history, scores), kernels)
            smoothed = ending_as(history, gaussian.predict(later(smoothed), chosen))
        return smoothed
    scores = scan(gaussian.predict, tree_map(lambda leaf: leaf[:, -1], scores), rows, engine, backwards=True)
    smoothed, cancels = _corrected(history, scores)
    if on_host(cancels) and not cancels.any():
        return smoothed
    rows = _either(smoothed, cancels, gaussian.reverse(earlier(history), filtered.dynamics))
    return scan(gaussian.predict, tree_map(lambda leaf: leaf[:, -1], history), rows, engine, backwards=True)


def _corrected(history: Gaussian, scores: Gaussian) -> tuple[Gaussian, Tensor]:
    mean, covariance = history
    smoothed = gaussian.symmetric(covariance - product(product(covariance, scores.covariance), covariance))
    size = (product(covariance.abs(), scores.covariance.abs()) * covariance.abs()).sum(-1)
    cancels = (size > _MOST_CANCELLATION * diagonal(smoothed).abs()).any(-1)
    return Gaussian(mean + times(covariance, scores.mean), smoothed), cancels


def _either(smoothed: Gaussian, cancels: Tensor, kernels: Linear) -> Linear:
    """Each state given the next: by its kernel where `cancels`, and elsewhere the `smoothed` law outright."""
    mean, covariance = earlier(smoothed)
    cancels = cancels[:, :-1, None]
    return Linear(
        torch.where(cancels[..., None], kernels.matrix, 0.0),
        torch.where(cancels[..., None], kernels.covariance, covariance),
        torch.where(cancels, kernels.offset, mean),
    )


def slopes(filtered: Filtered, direct: Gaussian, weight: Tensor, engine: str) -> Gaussian:
    """The derivatives with respect to the filtered moments, which obey the smoother's recursion; see `adjoint`."""
    direct = Gaussian(direct.mean, (direct.covariance + direct.covariance.mT) / 2)
    rows = _Gains(filtered).information, earlier(direct), weight[..., None]
    return scan(_pulled_back, tree_map(lambda leaf: leaf[:, -1], direct), rows, engine, backwards=True)


def _pulled_back(slope: Gaussian, row: tuple[Linear, Gaussian, Tensor]) -> Gaussian:
    (matrix, information, score), direct, weight = row
    own = direct.covariance - weight[..., None] / 2 * information
    mean, covariance = gaussian.predict(slope, Linear(matrix, own, weight * score / 2))
    cross = mean[..., None] * score[..., None, :] / 2  # a covariance also moves the next mean, through the gain
    return Gaussian(mean + weight * score / 2 + direct.mean, covariance + cross + cross.mT)


def backward_sampler(filtered: Filtered, engine: str) -> Callable[[int], Tensor]:
    """Forward filtering, backward sampling (Carter and Kohn 1994; Fruehwirth-Schnatter 1994)."""
    history = filtered.history
    kernels = gaussian.reverse(earlier(history), filtered.dynamics)
    offset, covariance = ending_as(history, Gaussian(kernels.offset, kernels.covariance))
    root = gaussian.root(covariance, history.covariance)
    return lambda paths: run_backwards(kernels.matrix, offset[:, None] + normal_draws(root, paths), engine)


def run_backwards(matrix: Tensor, drive: Tensor, engine: str) -> Tensor:
    """The paths x_t = matrix_t x_{t+1} + drive_t, `[runs, paths, T + 1, d]`, which end at the last of `drive`."""
    return scan_paths(_affine, drive[:, :, -1], matrix, drive[:, :, :-1], engine, backwards=True)


def simulation_smoother(filtered: Filtered, engine: str) -> Callable[[int], Tensor]:
    """The smoothed mean, plus the error of smoothing a series simulated from the model (Durbin and Koopman 2002)."""
    history = filtered.history
    dynamics = filtered.dynamics
    gains = _Gains(filtered)
    mean = smooth(filtered, None, engine).mean
    back = gains.information.matrix
    roots = [gaussian.root(c) for c in (history.covariance[:, :1], dynamics.covariance, gains.measurement.covariance)]

    def draw(paths: int) -> Tensor:
        start, shocks, noise = (normal_draws(root, paths) for root in roots)
        drive = each(gains.kept, shocks) - each(gains.gain, noise)
        errors = scan_paths(_affine, start[:, :, 0], back.mT, drive, engine, backwards=False)  # of the filter
        surprises = each(gains.measurement.matrix, each(dynamics.matrix, errors[:, :, :-1]) + shocks) + noise
        drive = each(product(gains.reach, gains.whitener), surprises)
        scores = scan_paths(_affine, torch.zeros_like(start[:, :, 0]), back, drive, engine, backwards=True)
        return mean[:, None] + errors - each(history.covariance, scores)

    return draw


def _affine(x: Tensor, row: tuple[Tensor, Tensor]) -> Tensor:
    return times(row[0], x) + row[1]


def each(matrix: Tensor, paths: Tensor) -> Tensor:
    """`matrix` `[runs, T, m, n]` times each of `paths` `[runs, paths, T, n]`."""
    return product(matrix, paths.movedim(1, -1)).movedim(-1, 1)


def normal_draws(root: Tensor, paths: int) -> Tensor:
    """`[runs, paths, T, d]` about zero, from the square roots `[runs, T, d, d]` of their covariances."""
    return each(root, torch.randn((len(root), paths, *root.shape[1:3]), dtype=root.dtype, device=root.device))
