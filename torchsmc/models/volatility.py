"""Stochastic volatility models, for returns in percent."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Beta,
    Distribution,
    InverseGamma,
    Normal,
    TransformedDistribution,
    constraints,
)

from torchsmc.conjugate import Regression
from torchsmc.model import Model
from torchsmc.models.keywords import Keyword, chosen, fixed, unset
from torchsmc.models.log_chi_square import MixtureReturn
from torchsmc.models.returns import ReturnsModel, degrees_of_freedom, errors, log_mean_square
from torchsmc.models.scales import weak_location
from torchsmc.params import Param
from torchsmc.step import Step
from torchsmc.support.trees import Tree

_UNIT = constraints.interval(-1.0, 1.0)


class LeverageSV(ReturnsModel):
    """Stochastic volatility with leverage, under the prior of Flury and Shephard (2011).

        y_t = mu + exp(beta0 + beta1 x_t) e_t,    x_{t+1} = phi x_t + n_t,    corr(e_t, n_t) = rho

    A return's shock moves the next state. (beta1, rho) and (-beta1, -rho) have the same likelihood,
    so beta1 is positive.
    """

    def __init__(
        self, mu: Keyword = None, beta0: Keyword = None, beta1: Keyword = None, phi: Keyword = None, rho: Keyword = None
    ) -> None:
        super().__init__()
        self.mu = chosen(mu, Param(0.036, Normal(0.036, 1.0)))
        self.beta0 = chosen(beta0, Param(-0.286, Normal(-0.286, 1.0)))
        self.beta1 = chosen(beta1, Param(0.077, Normal(0.077, 1.0), constraints.positive))
        self.phi = chosen(phi, Param(0.984, Normal(0.984, 1.0), _UNIT))
        _check_stationary(self)
        self.rho = chosen(rho, Param(-0.794, Normal(-0.794, 1.0), _UNIT))

    def initial(self) -> Normal:
        """The stationary law."""
        return Normal(0.0, (1 - self.phi**2).rsqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        """Given the previous return's shock, where there is one."""
        rho = self.rho * step.has_y_prev
        # At the start no observation has weeded out the states whose volatility underflows, and 0 * inf is NaN.
        shock = torch.where(step.has_y_prev, (step.y_prev - self.mu) / self.volatility(x), 0.0)
        return Normal(self.phi * x + rho * shock, (1 - rho**2).sqrt())

    def observation(self, x: Tensor, step: Step) -> Normal:
        """The return."""
        return Normal(self.mu, self.volatility(x))

    def volatility(self, x: Tensor) -> Tensor:
        """The return's standard deviation in the state `x`."""
        return torch.exp(self.beta0 + self.beta1 * x)

    def _defaults_for(self, y: np.ndarray, inputs: Tree) -> dict[str, Param]:
        level = log_mean_square(y) / 2
        return {"mu": weak_location(np.nanmean(y), math.exp(level)), "beta0": weak_location(level, 0.7)}


class SV(ReturnsModel):
    """Stochastic volatility with a stationary log variance.

        y_t = exp(x_t / 2) e_t,    x_t = mu + phi (x_{t-1} - mu) + sqrt(tau2) n_t

    The priors are those of Kim, Shephard and Chib (1998): mu ~ N(0, 10), (phi + 1) / 2 ~ Beta(20, 1.5)
    and tau2 ~ IG(2.5, 0.025). e_t is Student t with `df` degrees of freedom, and normal if that is infinite.
    """

    _options = ("df",)

    def __init__(self, mu: Keyword = None, phi: Keyword = None, tau2: Keyword = None, df: Keyword = math.inf) -> None:
        super().__init__()
        stretch = AffineTransform(-1.0, 2.0)
        self.mu = chosen(mu, Param(0.0, Normal(0.0, 10**0.5)))
        self.phi = chosen(phi, Param(0.95, TransformedDistribution(Beta(20.0, 1.5), stretch), _UNIT))
        _check_stationary(self)
        self.tau2 = chosen(tau2, Param(0.03, InverseGamma(2.5, 0.025)))
        self.df = degrees_of_freedom(df)

    def initial(self) -> Normal:
        """The stationary law."""
        return Normal(self.mu, (self.tau2 / (1 - self.phi**2)).sqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        """An autoregression about `mu`."""
        return Normal(self.mu + self.phi * (x - self.mu), self.tau2.sqrt())

    def observation(self, x: Tensor, step: Step) -> Distribution:
        """The return."""
        return errors(self.df, self.volatility(x))

    def volatility(self, x: Tensor) -> Tensor:
        """The return's scale in the state `x`."""
        return torch.exp(x / 2)

    def _defaults_for(self, y: np.ndarray, inputs: Tree) -> dict[str, Param]:
        return {"mu": weak_location(log_mean_square(y), 1.5)}


class ConjugateSV(ReturnsModel):
    """Stochastic volatility as a regression on the previous log variance (Lopes and Tsay 2011).

        y_t = exp(x_t / 2) e_t,    x_t = alpha + beta x_{t-1} + sqrt(tau2) n_t,    x_0 ~ N(m0, c0)

    The prior is that of their GE example: tau2 ~ IG(1.5, 0.015) and (alpha, beta) | tau2 ~ N((0, 1), 10 tau2 I).
    e_t is Student t with `df` degrees of freedom, and normal if that is infinite.

    `proposal` and `predictive` are approximations, which the filters' weights correct. With normal errors
    they come from the mixture of Kim, Shephard and Chib (1998).
    """

    _options = ("df",)

    def __init__(
        self,
        alpha: Keyword = None,
        beta: Keyword = None,
        tau2: Keyword = None,
        m0: Keyword = unset(0.0),
        c0: Keyword = unset(10.0),
        df: Keyword = math.inf,
    ) -> None:
        super().__init__()
        self.tau2 = chosen(tau2, Param(0.03, InverseGamma(1.5, 0.015)))
        self.alpha = chosen(alpha, Param(0.0, _intercept_prior, constraints.real))
        self.beta = chosen(beta, Param(0.95, _slope_prior, constraints.real))
        self.m0 = chosen(m0, fixed(0.0))
        self.c0 = chosen(c0, fixed(10.0, constraints.positive))
        self.df = degrees_of_freedom(df)

    def initial(self) -> Normal:
        """A law that the parameters do not touch, which keeps them conjugate."""
        return Normal(self.m0, self.c0.sqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        """An autoregression."""
        return Normal(self.alpha + self.beta * x, self.tau2.sqrt())

    def observation(self, x: Tensor, step: Step) -> Distribution:
        """The return."""
        return errors(self.df, self.volatility(x))

    def predictive(self, x_prev: Tensor, step: Step) -> Distribution:
        """Roughly the return's law given the previous state."""
        prior = self.transition(x_prev, step)
        return MixtureReturn(prior) if self.df is None else self.observation(prior.mean, step)

    def proposal(self, x_prev: Tensor, y: Tensor, step: Step) -> Distribution:
        """Roughly the state's law given the return. Under t errors, the transition moved by one Newton step."""
        prior = self.transition(x_prev, step)
        if self.df is None:
            return MixtureReturn(prior).posterior(y)
        share = torch.sigmoid((y**2 / self.df).clamp(min=torch.finfo(y.dtype).tiny).log() - prior.mean)
        pull = (self.df + 1) / 2 * share
        slope = pull - 0.5
        curvature = pull * (1 - share)
        return Normal(prior.mean + self.tau2 * slope / (1 + self.tau2 * curvature), prior.stddev)

    def conjugate(self, x_prev: Tensor, x: Tensor, y: Tensor, step: Step) -> list[Regression]:
        """The autoregression's three parameters."""
        return [Regression(("alpha", "beta"), "tau2", response=x, regressors=(1, x_prev))]

    def volatility(self, x: Tensor) -> Tensor:
        """The return's scale in the state `x`."""
        return torch.exp(x / 2)

    def _defaults_for(self, y: np.ndarray, inputs: Tree) -> dict[str, Param]:
        level = log_mean_square(y)
        return {"alpha": weak_location(0.05 * level, math.hypot(0.5, level / 2)), "m0": fixed(level)}


def _check_stationary(model: Model) -> None:
    if abs(phi := float(model.declared_params()["phi"].value)) >= 1:
        raise ValueError(
            f"{type(model).__name__} starts from its stationary law, and has none at phi={phi:g}. "
            "For a random walk, use ConjugateSV(alpha=0, beta=1)."
        )


def _intercept_prior(model: Model) -> Normal:
    return Normal(0.0, (10 * model.tau2).sqrt())


def _slope_prior(model: Model) -> Normal:
    return Normal(1.0, (10 * model.tau2).sqrt())
