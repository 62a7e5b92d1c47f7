"""The posterior density on the unconstrained scale, as NumPy functions."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.errors import ModelError
from torchsmc.filters.base import Filter
from torchsmc.filters.likelihood import Likelihood
from torchsmc.space import ParameterSpace

_START_SPREAD, _START_ATTEMPTS = 0.3, 100


class Point(NamedTuple):
    """A position, with what the target says of it."""

    position: np.ndarray
    values: np.ndarray
    """On the natural scale."""
    log_prior: float
    """With the Jacobian."""
    log_likelihood: float

    @property
    def log_density(self) -> float:
        """Up to a constant."""
        return self.log_prior + self.log_likelihood


class Prior:
    """The prior and the change of scale, compiled: in eager torch they would take as long as a filter."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space, self.centre = space, space.current().numpy()

        def both(position: Tensor) -> Tensor:
            return torch.cat([space.log_prior(position)[None], space.flatten(space.constrain(position))])

        self._both = engines.as_function(both, torch.tensor(self.centre))
        if not math.isfinite(self(self.centre)[0]):
            raise ModelError(
                f"The prior density is zero or undefined at the starting values, {self.describe(self.centre)}. "
                "Start each parameter inside its prior's support."
            )
        self.reach = np.array([self._reach(axis) for axis in np.eye(space.size)])
        """How far each coordinate can go from the model's own values before the prior objects."""

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior with the Jacobian, and the natural-scale values."""
        both = self._both(position)
        return float(both[0]), both[1:]

    def describe(self, position: np.ndarray) -> str:
        """The natural-scale values, for messages."""
        return ", ".join(
            f"{name}={value:.6g}" for name, value in zip(self.space.labels(), self(position)[1], strict=True)
        )

    def _reach(self, axis: np.ndarray) -> float:
        here, step = self(self.centre)[0], 1.0
        while step > 1e-12 and not here - sum(self(self.centre + sign * step * axis)[0] for sign in (1, -1)) / 2 < 1:
            step /= 2
        return step


class Target:
    """The prior times a filter's likelihood, over the parameters that have priors."""

    def __init__(self, filter: Filter, y: Any, inputs: Any, **settings: Any) -> None:
        self.space = ParameterSpace(filter.model)
        self.likelihood = Likelihood(filter, self.space, y, inputs, **settings)
        self.prior = Prior(self.space)

    def evaluate(self, position: np.ndarray, keys: np.ndarray) -> Point:
        """One run of the filter, unless the prior already rules the position out."""
        log_prior, values = self.prior(position)
        if math.isnan(log_prior):
            raise ModelError(
                f"The prior gave NaN at {self.prior.describe(position)}. Constrain what its arguments read."
            )
        return Point(position, values, log_prior, self.likelihood(values, keys) if log_prior > -math.inf else -math.inf)

    def dispersed_start(self, generator: np.random.Generator) -> Point:
        """A possible point near the model's own values, different for each chain."""
        for attempt in range(_START_ATTEMPTS):
            spread = _START_SPREAD * self.prior.reach * (1 + attempt / 10)
            point = self.evaluate(
                self.prior.centre + spread * generator.standard_normal(self.space.size), new_keys(generator)
            )
            if math.isfinite(point.log_density):
                return point
        raise ModelError(
            f"The likelihood is zero at {_START_ATTEMPTS} starting points around "
            f"{self.prior.describe(self.prior.centre)}. "
            "Run the filter once to see which observation is impossible, and start from better values."
        )

    def noise(self, position: np.ndarray, generator: np.random.Generator, repeats: int = 30) -> float:
        """The standard deviation of the log-likelihood estimate at a position."""
        estimates = np.array([self.evaluate(position, new_keys(generator)).log_likelihood for _ in range(repeats)])
        return float(estimates.std(ddof=1)) if np.isfinite(estimates).all() else math.inf


def new_keys(generator: np.random.Generator, count: int = 1) -> np.ndarray:
    """Fresh keys for a filter's random numbers."""
    return np.asarray(generator.bit_generator.random_raw(count), dtype=np.uint64)
