"""Newton's method for a few parameters, on an objective that may be noisy.

It works in coordinates in which the last curvature was the identity, so one unit is about one standard error whatever
the parameters' scales. The curvature comes from differences of scores for a particle filter, and of values for an
exact one; either way an iteration is a few batched runs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.fitting.objective import Objective

_REPEATS = 8  # runs at the position itself, whose spread shows the noise
_BLUR = 0.4  # the error allowed in a curvature of one
_FINAL_BLUR = _BLUR / 2.5  # standard errors need a sharper curvature than steps do
_EXACT_STEP = 3e-3  # of a finite difference, in standard errors
_ROUNDING = 1e-5  # nats; an exact search that promises less, and finds no way up, has reached rounding error
_MULTIPLES = torch.tensor([1, 0.5, 2, 0.25, 4, 0.1, 8, 0.03, 0.01, 1e-3], dtype=torch.float64)
_LEAPS = torch.tensor([1, -1, 2, -2, 4, -4, 8, -8, 16, -16], dtype=torch.float64)
_LOUDEST = 1.0  # a noisier log-likelihood than this shifts the maximum
_MOST_GROWTH = 64  # times the filter's own particles
_MOST_PARTICLES = 100_000
_MOST_STALLS = 4  # iterations that get nowhere, before the climb gives up
_WORTH_A_LEAP = 50.0  # nats; anything nearer is left to Newton, which keeps to the start's own mode


class Iterate(NamedTuple):
    """What is known after an iteration."""

    position: Tensor
    value: float
    axes: Tensor
    """`[size, size]`; `axes @ axes.T` is the inverse of the negative curvature."""
    flat: Tensor
    """Which of the axes show no downward curvature."""
    converged: bool


class _Local(NamedTuple):
    value: float
    noise: float
    slopes: Tensor
    """Independent estimates of the gradient, `[repeats, size]`."""
    error: float
    """Their standard deviation."""
    curvature: Tensor
    blur: float
    """The size of the error in its eigenvalues."""


class _Plan(NamedTuple):
    """What the local quadratic says."""

    step: Tensor
    gain: float
    """Of that step, in nats."""
    loss: float
    """What the gradient's Monte Carlo error takes from it, on average."""
    axes: Tensor
    flat: Tensor


def maximise(objective: Objective, tolerance: float) -> Iterator[Iterate]:
    """Iterates, until the gain still to be had and the loss from Monte Carlo error are both below `tolerance`."""
    grown = min(_MOST_GROWTH * max(objective.particles, 100), _MOST_PARTICLES)
    most_particles = max(objective.particles, grown)
    restart = None
    for first in _Climb(objective, _rough_start(objective), tolerance, most_particles):
        restart = _off_plateau(objective, first) if first.converged and objective.random else None
        yield first._replace(converged=first.converged and restart is None)
    if restart is not None:
        for second in _Climb(objective, restart, tolerance, most_particles):
            ended_lower = second.converged and second.value < first.value - _LOUDEST
            yield first if ended_lower else second


class _Climb:
    """The iterates from one start.

    Each measures a local quadratic and steps along it. When that promises no more, the climb tries in turn a leap,
    more particles, and stopping.
    """

    def __init__(self, objective: Objective, position: Tensor, tolerance: float, most_particles: int) -> None:
        self.objective = objective
        self.position = position
        self.tolerance = tolerance
        self.most_particles = most_particles
        self.scale = torch.where(objective.bounded, 0.1, 0.1 * position.abs().clamp(min=0.1)).diag()
        """Its columns are the directions and lengths in which to probe."""
        self.score_error = 0.1
        self.stalls = 0

    def __iter__(self) -> Iterator[Iterate]:
        while self.stalls < _MOST_STALLS:
            local, plan = self._measure(_BLUR)
            self.scale, settled = _rescaled(self.scale, plan.axes, self._reach())

            start = self.position
            self.position = _search(self.objective, start, plan, local)
            exhausted = plan.gain < self._negligible_gain(plan) or self.position is start

            converged = False
            if exhausted and not self._leap(local, plan) and not self._add_particles(local, plan):
                converged = settled and self._is_at_top(plan)
                self.stalls += settled

            if converged and self.objective.random:
                local, plan = self._measure(_FINAL_BLUR)
            yield Iterate(self.position, local.value, plan.axes, plan.flat, converged)
            if converged:
                return

    def _measure(self, blur: float) -> tuple[_Local, _Plan]:
        self.scale, local = _measure(self.objective, self.position, self.scale, self.score_error, blur)
        self.score_error = local.error
        return local, _plan(local, self.scale)

    def _reach(self) -> Tensor:
        """A log or logit is never probed much beyond one unit, nor anything else beyond ten times its size."""
        reach = torch.where(self.objective.bounded, 2.0, 10 * (self.position.abs() + 1))
        return reach if self.objective.random else 30 * reach  # an exact probe is a small share of the scale

    def _negligible_gain(self, plan: _Plan) -> float:
        return max(3 * plan.loss, self.tolerance)

    def _leap(self, local: _Local, plan: _Plan) -> bool:
        """Near a bound the objective is flat on this scale, though it may rise far away. Returns whether it did."""
        floor = local.value + min(plan.gain, 2) + 6 * local.noise + self.tolerance
        start = self.position
        self.position = _best(self.objective, start, _leaps(self.objective.bounded), floor, local.noise)
        return self.position is not start

    def _add_particles(self, local: _Local, plan: _Plan) -> bool:
        """Grow the filter if its noise is what hides the maximum. Returns whether it grew."""
        excess = max(plan.loss / self.tolerance, (local.noise / _LOUDEST) ** 2)
        if not (excess > 1 and self.objective.particles < self.most_particles):
            return False
        self.objective.particles = min(self.most_particles, self.objective.particles * (2 if excess < 3 else 4))
        return True

    def _is_at_top(self, plan: _Plan) -> bool:
        enough = self._negligible_gain(plan) if self.objective.random else max(self.tolerance, _ROUNDING)
        return plan.gain < enough and plan.loss < 10 * self.tolerance


def _plan(local: _Local, scale: Tensor) -> _Plan:
    """Newton's step, with upward curvature turned over, and any too slight to measure rounded up."""
    bends, turns = torch.linalg.eigh(-local.curvature)
    whiten = turns / bends.abs().clamp(min=local.blur).sqrt()
    axes = scale @ whiten
    slopes = local.slopes @ whiten
    loss = float(slopes.var(0).sum()) / (2 * len(slopes)) if len(slopes) > 1 else 0.0
    return _Plan(axes @ slopes.mean(0), float(slopes.mean(0).square().sum()) / 2, loss, axes, bends < local.blur)


def _rescaled(scale: Tensor, axes: Tensor, reach: Tensor) -> tuple[Tensor, bool]:
    """The axes, held within `reach` and four times the old scale; and whether that is about the old scale."""
    limits = torch.cat([torch.linalg.solve(axes, scale), scale / reach[:, None]])
    _, shrinkage, directions = torch.linalg.svd(limits, full_matrices=False)
    return scale @ directions.T / shrinkage.clamp(min=0.25), bool((shrinkage.log2().abs() < 1).all())


def _search(objective: Objective, position: Tensor, plan: _Plan, local: _Local) -> Tensor:
    """The best multiple of the step, or `position` itself if none will do."""
    longest = float((plan.step.abs() * objective.bounded).max())
    step = plan.step / max(1.0, longest / 2)  # no log or logit moves by more than two
    margin = 3 * local.noise
    if plan.gain > 2 + 2 * margin or not objective.random:
        return _best(objective, position, _MULTIPLES[:, None] * step, local.value + local.noise, local.noise)
    # The gain would be lost in the values' noise, so trust the score unless it is plainly wrong.
    return _best(objective, position, _MULTIPLES[:2, None] * step, local.value - margin - 0.5, math.inf)


def _rough_start(objective: Objective) -> Tensor:
    """Find each bounded parameter's order of magnitude by values alone: far out, a particle score misleads."""
    position = objective.space.current()
    bounded = objective.bounded
    together = _LEAPS[:, None] * objective.logs  # data on another scale moves all the variances
    for steps in [together] * 2 + [_leaps(bounded)] * 3 * int(bounded.sum()):
        values = objective.values(position.expand(4, -1))
        noise = float(values.std())
        leapt = _best(objective, position, steps, float(values.mean()) + 3 * noise + _WORTH_A_LEAP, 1.0)
        if leapt is position and steps is not together:
            break
        position = leapt
    return position


def _off_plateau(objective: Objective, at: Iterate) -> Tensor | None:
    """A second start, away from any bound that the first has run to: noise can hide a slow rise from there."""
    loose = objective.bounded & ((at.axes.norm(dim=1) > 1.5) | undetermined(at.axes, at.flat))
    if not loose.any():
        return None
    lengths = _LEAPS[_LEAPS > 0].flip(0)[:, None]
    inward = torch.where(objective.logs, lengths, -at.position.clamp(-lengths, lengths)) * loose
    restart = _best(objective, at.position, inward, at.value - 10, math.inf)
    return None if restart is at.position else restart


def undetermined(axes: Tensor, flat: Tensor) -> Tensor:
    """Which rows owe most of their variance to the axes that show no curvature."""
    return axes[:, flat].square().sum(1) > axes[:, ~flat].square().sum(1)


def _leaps(bounded: Tensor) -> Tensor:
    return (_LEAPS[:, None, None] * torch.eye(len(bounded))[bounded]).flatten(0, 1)


def _measure(objective: Objective, position: Tensor, scale: Tensor, error: float, blur: float) -> tuple[Tensor, _Local]:
    """The derivatives along the columns of `scale`, which shrinks until the model holds up at every probe."""
    for _ in range(12):
        if objective.random:
            local = _from_scores(objective, position, scale, error, blur)
        else:
            local = _from_values(objective, position, scale, _EXACT_STEP)
        if math.isfinite(local.value) and local.curvature.isfinite().all() and local.slopes.isfinite().all():
            return scale, local
        scale = scale / 4
    values = objective.space.flatten(objective.space.constrain(position)).tolist()
    place = ", ".join(f"{name}={value:.6g}" for name, value in zip(objective.space.labels(), values, strict=True))
    raise ModelError(
        f"The log-likelihood or its gradient is not finite next to {place}. Constrain the parameters to where the "
        "model is defined, fix any that has run to a bound, or use more particles."
    )


def _from_scores(objective: Objective, position: Tensor, scale: Tensor, error: float, blur: float) -> _Local:
    """Enough pairs of runs to bring a score's `error` down to about `blur` in the curvature."""
    size = len(position)
    radius = min(max(10 * error, 0.3), 1.0)
    pairs = min(math.ceil(size * (error / radius / blur) ** 2 + 0.1 / blur**2), round(0.4 / blur**2) + 2)
    offsets = radius * scale.T.repeat(pairs, 1)
    values, gradients = objective.gradients(position + torch.cat([offsets, -offsets, scale.new_zeros(_REPEATS, size)]))
    slopes = torch.where(values.isfinite()[:, None], gradients @ scale, math.nan)
    ahead, behind = slopes[:-_REPEATS].view(2, pairs, size, size).mean(1)
    here = slopes[-_REPEATS:]
    differences = (ahead - behind) / (2 * radius)
    values = values[-_REPEATS:]
    error = float(here.var(0).mean().sqrt())
    blur = error / radius * math.sqrt(size / pairs) + 1e-3
    return _Local(float(values.mean()), float(values.std()), here, error, (differences + differences.T) / 2, blur)


def _from_values(objective: Objective, position: Tensor, scale: Tensor, radius: float) -> _Local:
    size = len(position)
    rows, columns = torch.tril_indices(size, size, -1)
    offsets = radius * torch.cat([scale.T, scale.T[rows] + scale.T[columns]])
    values = objective.values(position + torch.cat([offsets, -offsets, scale.new_zeros(1, size)]))
    ahead, behind = (values[:-1] - values[-1]).chunk(2)
    second = (ahead + behind) / radius**2
    curvature = second[:size].diag()
    curvature[rows, columns] = curvature[columns, rows] = (second[size:] - second[rows] - second[columns]) / 2
    return _Local(float(values[-1]), 0.0, (ahead - behind)[None, :size] / (2 * radius), 0.0, curvature, 1e-5)


def _best(objective: Objective, position: Tensor, steps: Tensor, floor: float, margin: float) -> Tensor:
    """The first step that ends above `floor` and within `margin` of the highest, or else `position` itself."""
    if len(steps):
        values = objective.values(position + steps)
        good = (values > floor) & (values >= values.max() - margin)
        if good.any():
            return position + steps[good.int().argmax()]
    return position
