"""The search for the posterior's mode and its curvature there, from log densities alone.

A random walk needs of the order of size^3 moves to learn a covariance, and a quadratic fitted to the log density needs
size^2 points. All offsets are along the axes of the covariance so far, so the parameters' units play no part.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pmcmc.moves import quadratic

LogDensity = Callable[[np.ndarray], float]

_EXACT_SPAN = 0.2  # of an offset along each axis, in standard deviations
_NOISY_SPAN = 1.0  # wide enough for the curvature to stand out from the noise
_POINTS = 1.4  # of a survey, for each coefficient of the quadratic
_SPARE_COEFFICIENTS = 15  # so that a small survey is no less sure than a large one
_SMALL_GAIN = 0.5  # nats, beyond what noise explains; such a step ends a spell of climbing
_STRIDES = (1.0, 0.3, 0.1, 0.01)  # multiples of a step, tried in turn
_LONGEST_STRIDE = 64
_FLATTEST = 0.2  # the least curvature believed along an axis, so that none grows fast
_STEEPEST = 100.0  # and the most in one step, since a wall on one side says little of the width
_TOO_STEEP = 10.0  # a survey would reach too far along such an axis
_SETTLED = 3.0  # a measurement that changes no variance by more than this factor is the last
_MOST_MEASUREMENTS = 4


class Climb:
    """A view of `state`, a part of a chain's state. Checkpoints store the attributes by name.

    Spells of quasi-Newton steps alternate with measurements of the whole curvature. A call of `advance` runs the
    filter about twice for each parameter, so that a chain can stop in the middle of the search.
    """

    position: np.ndarray
    root: np.ndarray
    """Its columns are the axes, and `root @ root.T` is the covariance."""
    noise: float
    """The standard deviation of a log density."""
    stride: np.ndarray | None
    """The last step, along the axes."""
    slope: np.ndarray
    """Where that step began."""
    survey: np.ndarray | None
    """While measuring, `[points, size + 1]`: offsets and their heights."""
    measurements: int
    runs_left: int
    finished: bool

    def __init__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state

    @property
    def state(self) -> dict[str, Any]:
        """Arrays and numbers by name."""
        return self.__dict__

    @classmethod
    def start(cls, position: np.ndarray, root: np.ndarray, noise: float, runs: int) -> Self:
        """A search that may take about so many `runs` of the filter."""
        state = {
            "position": position.copy(),
            "root": root.copy(),
            "noise": noise,
            "stride": None,
            "slope": np.zeros(len(position)),
            "survey": None,
            "measurements": 0,
            "runs_left": runs,
        }
        climb = cls(state)
        climb.finished = runs < climb._survey_size()
        return climb

    def advance(self, log_density: LogDensity, generator: np.random.Generator) -> None:
        """Do the next piece of work. Once `finished`, the result counts only if there are `measurements`."""

        def height(offset: np.ndarray) -> float:
            self.runs_left -= 1
            return log_density(self.position + self.root @ offset)

        if self.survey is None:
            self._step(height)
        else:
            self._measure(height, self.survey, generator)

    def _span(self) -> float:
        return _NOISY_SPAN if self.noise else _EXACT_SPAN

    def _survey_size(self) -> int:
        coefficients = quadratic.coefficients(len(self.position)) + _SPARE_COEFFICIENTS
        return int((_POINTS + 2 * self.noise) * coefficients)

    def _step(self, height: LogDensity) -> None:
        """One step of BFGS on central differences, or else the start of a survey."""
        size = len(self.position)
        span = 2 * self._span()
        here = height(np.zeros(size))
        sides = np.array([(height(offset), height(-offset)) for offset in span * np.eye(size)])
        if not (math.isfinite(here) and np.isfinite(sides).all()):  # at an edge, curvature says little
            self.finished = True
            return
        slope = (sides[:, 0] - sides[:, 1]) / (2 * span)

        curvatures = np.abs(2 * here - sides.sum(1)) / span**2
        rescaling = np.diag(np.clip(curvatures, _FLATTEST, _STEEPEST) ** -0.5)
        change = rescaling
        if self.stride is not None:
            change = rescaling @ _secant_change(self.stride / rescaling.diagonal(), rescaling @ (self.slope - slope))
        length, gain = self._move(height, here, slope, change)

        self.slope = change.T @ slope
        self.stride = length * self.slope
        arrived = gain < _SMALL_GAIN + 2 * self.noise and curvatures.max() < _TOO_STEEP
        if arrived or self.runs_left < self._survey_size() + 2 * size:
            self.survey = np.zeros((0, size + 1))

    def _measure(self, height: LogDensity, survey: np.ndarray, generator: np.random.Generator) -> None:
        """Add some points to the survey, and act on it once it is complete."""
        size = len(self.position)
        offsets = self._span() * generator.standard_normal((2 * size, size))
        heights = np.array([height(offset) for offset in offsets])
        self.survey = np.concatenate([survey, np.column_stack([offsets, heights])])
        if not np.isfinite(heights).all():
            self.finished = True
        elif len(self.survey) >= self._survey_size():
            self._newton(height, *quadratic.fit(self.survey[:, :-1], self.survey[:, -1]))

    def _newton(self, height: LogDensity, slope: np.ndarray, precision: np.ndarray) -> None:
        curvatures, directions = np.linalg.eigh(precision)
        change = directions / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
        self._move(height, height(np.zeros(len(slope))), slope, change)
        self.stride = None
        self.survey = None
        self.measurements += 1

        distance = np.linalg.norm(change.T @ slope)
        settled = curvatures[0] > 1 / _SETTLED and curvatures[-1] < _SETTLED and distance < 2
        spent = self.measurements == _MOST_MEASUREMENTS or self.runs_left < self._survey_size()
        self.finished = bool(settled or spent)

    def _move(self, height: LogDensity, here: float, slope: np.ndarray, change: np.ndarray) -> tuple[float, float]:
        """Change the axes, and go uphill along them. Return the multiple of the step taken, and its gain."""
        direction = change @ (change.T @ slope)
        length, gain = _line_search(lambda length: height(length * direction) - here, 2 * self.noise)
        self.position = self.position + length * (self.root @ direction)
        self.root = self.root @ change
        return length, gain


def _secant_change(stride: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The change of axes that explains how the slope fell over a stride: the BFGS update, in its product form."""
    identity = np.eye(len(stride))
    if (bend := stride @ fall) <= 0:
        return identity
    return identity + np.outer(stride, stride / math.sqrt(bend * (stride @ stride)) - fall / bend)


def _line_search(gain_at: Callable[[float], float], slack: float) -> tuple[float, float]:
    """A length that goes uphill, or zero, and its gain. Differences within `slack` are put down to noise."""
    for length in _STRIDES:
        if (gain := gain_at(length)) > -slack:
            break
    else:
        return 0.0, 0.0
    while 1 <= length < _LONGEST_STRIDE and (further := gain_at(2 * length)) > gain + slack:
        length *= 2
        gain = further
    return length, gain
