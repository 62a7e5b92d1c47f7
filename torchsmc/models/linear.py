"""Linear Gaussian models of one series. `sigma2` is the variance of the observation's noise."""

from typing import Any

from torch import Tensor
from torch.distributions import InverseGamma, Normal, constraints

from torchsmc.conjugate import Regression, Variance
from torchsmc.models.keywords import Keyword, chosen, fixed
from torchsmc.params import Param
from torchsmc.step import Step
from torchsmc.structured.linear import Linear, LinearGaussianModel


class LocalLevel(LinearGaussianModel):
    """A random walk seen in noise.

        y_t = x_t + sqrt(sigma2) e_t,    x_t = x_{t-1} + sqrt(tau2) n_t,    x_0 ~ N(m0, c0)

    The priors suit data of order one: sigma2 ~ IG(5, 4) and tau2 ~ IG(5, 0.4). m0 = 0 and c0 = 10 are fixed.
    """

    def __init__(self, sigma2: Keyword = None, tau2: Keyword = None, m0: Keyword = 0.0, c0: Keyword = 10.0) -> None:
        super().__init__()
        self.sigma2 = chosen(sigma2, Param(1.0, InverseGamma(5.0, 4.0)))
        self.tau2 = chosen(tau2, Param(0.1, InverseGamma(5.0, 0.4)))
        self.m0 = chosen(m0, fixed(0.0))
        self.c0 = chosen(c0, fixed(10.0, constraints.positive))

    def initial_moments(self) -> tuple[Tensor, Tensor]:
        """Of x_0."""
        return self.m0, self.c0

    def dynamics(self, step: Step) -> Linear:
        """A random walk."""
        return Linear(1.0, self.tau2)

    def measurement(self, step: Step) -> Linear:
        """The level, in noise."""
        return Linear(1.0, self.sigma2)

    def conjugate(self, x_prev: Tensor, x: Tensor, y: Tensor, step: Step) -> list[Any]:
        """Both variances."""
        return [Variance("sigma2", residual=y - x), Variance("tau2", residual=x - x_prev)]


class AR1Noise(LinearGaussianModel):
    """An autoregression seen in noise.

        y_t = x_t + sqrt(sigma2) e_t,    x_t = alpha + beta x_{t-1} + sqrt(tau2) n_t,    x_0 ~ N(m0, c0)

    The prior is that of Lopes and Tsay (2011, Example 4): sigma2 ~ IG(5, 5), tau2 ~ IG(5, 2.5) and
    (alpha, beta) | tau2 ~ N((0, 0.9), tau2 I).
    """

    def __init__(
        self,
        alpha: Keyword = None,
        beta: Keyword = None,
        tau2: Keyword = None,
        sigma2: Keyword = None,
        m0: Keyword = 0.0,
        c0: Keyword = 10.0,
    ) -> None:
        super().__init__()
        self.tau2 = chosen(tau2, Param(0.5, InverseGamma(5.0, 2.5)))  # first, because two priors read it
        self.alpha = chosen(alpha, Param(0.0, _alpha_prior, constraints.real))
        self.beta = chosen(beta, Param(0.9, _beta_prior, constraints.real))
        self.sigma2 = chosen(sigma2, Param(1.0, InverseGamma(5.0, 5.0)))
        self.m0 = chosen(m0, fixed(0.0))
        self.c0 = chosen(c0, fixed(10.0, constraints.positive))

    def initial_moments(self) -> tuple[Tensor, Tensor]:
        """Of x_0."""
        return self.m0, self.c0

    def dynamics(self, step: Step) -> Linear:
        """The autoregression."""
        return Linear(self.beta, self.tau2, self.alpha)

    def measurement(self, step: Step) -> Linear:
        """The state, in noise."""
        return Linear(1.0, self.sigma2)

    def conjugate(self, x_prev: Tensor, x: Tensor, y: Tensor, step: Step) -> list[Any]:
        """The autoregression, and the noise's variance."""
        return [
            Regression(("alpha", "beta"), "tau2", response=x, regressors=(1, x_prev)),
            Variance("sigma2", residual=y - x),
        ]


def _alpha_prior(model: AR1Noise) -> Normal:
    return Normal(0.0, model.tau2.sqrt())


def _beta_prior(model: AR1Noise) -> Normal:
    return Normal(0.9, model.tau2.sqrt())
