"""Linear Gaussian models, declared once by their matrices."""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.errors import ModelError
from torchsmc.exact import gaussian
from torchsmc.exact.gaussian import Gaussian, Linear
from torchsmc.exact.structure import Structured
from torchsmc.step import Step

__all__ = ["Linear", "LinearGaussianModel"]


class LinearGaussianModel(Structured):
    """A model whose state and observation are linear in the state before, with normal noise.

    Define `initial_moments`, `dynamics` and `measurement`. The rest is derived, with the exact `proposal` and
    `predictive`, so the model runs under `KalmanFilter` and under every particle filter. Covariances may be singular.
    """

    fully_adapted = True
    """`proposal` and `predictive` are exact. A subclass that replaces a derived method loses this."""
    proposal_takes_gaps = True
    _adapted_through = ("transition", "observation", "proposal", "predictive")

    def initial_moments(self) -> tuple[Any, Any]:
        """The mean and covariance of x_0: scalars, or `[..., d]` and `[..., d, d]`."""
        raise ModelError(f"{type(self).__name__} needs a method initial_moments(self): x_0's mean and covariance.")

    def dynamics(self, step: Step) -> Linear:
        """The next state given the previous one."""
        raise ModelError(f"{type(self).__name__} needs a method dynamics(self, step) that returns a Linear.")

    def measurement(self, step: Step) -> Linear:
        """The observation given the current state."""
        raise ModelError(f"{type(self).__name__} needs a method measurement(self, step) that returns a Linear.")

    def initial(self) -> Distribution:
        """The law of x_0."""
        return gaussian.as_law(self._start(self.dtype), not self._state_shape())

    def transition(self, x: Tensor, step: Step) -> Distribution:
        """The law of the next state."""
        return self._law_given(self._dynamics(step), x, self._state_shape())

    def observation(self, x: Tensor, step: Step) -> Distribution:
        """The law of the observation."""
        return self._law_given(self._measurement(step), x, self._observation_shape(step))

    def proposal(self, x_prev: Tensor, y: Tensor, step: Step) -> Distribution:
        """The law of the next state given also the entries of `y` that are not NaN."""
        prior, y = self._ahead(x_prev, step), y if self._observation_shape(step) else y[..., None]
        posterior = gaussian.update(prior, self._measurement(step), y)[0]
        return gaussian.as_law(posterior, not self._state_shape(), scale=prior.covariance)

    def predictive(self, x_prev: Tensor, step: Step) -> Distribution:
        """The law of the observation given the previous state."""
        moments = gaussian.predict(self._ahead(x_prev, step), self._measurement(step))
        return gaussian.as_law(moments, not self._observation_shape(step))

    def _ahead(self, x_prev: Tensor, step: Step) -> Gaussian:
        matrix, covariance, offset = self._dynamics(step)
        return Gaussian(offset + gaussian.times(matrix, self._as_vector(x_prev).to(matrix.dtype)), covariance)
