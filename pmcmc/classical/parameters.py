"""The parameters of a scalar autoregression given its path: their density, and their conjugate laws."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch.distributions import Normal, constraints

from pmcmc.classical.sweeps import Dynamics
from torchsmc import laws
from torchsmc.batching.space import ParameterSpace


class Sums(NamedTuple):
    """All that the parameters see of a path, with u = x_{t-1} and v = x_t - x_{t-1}.

    The products are taken about the means, so that a high level costs no digits.
    """

    level: float
    """The mean of u."""
    drift: float
    """The mean of v."""
    uu: float
    uv: float
    vv: float
    errors: float
    """The sum of (y_t - x_t)^2."""
    steps: int
    seen: int
    """The number of observations that are not missing."""

    def shocks(self, alpha: float, beta: float) -> float:
        """The sum of (x_t - alpha - beta x_{t-1})^2."""
        slope = beta - 1
        miss = self.drift - alpha - slope * self.level
        return self.vv + slope * (slope * self.uu - 2 * self.uv) + self.steps * miss * miss


def dynamics_of(values: Mapping[str, float]) -> Dynamics:
    """The autoregression of a local level, AR(1) or stationary SV model, from its parameters by name."""
    if "phi" in values:
        mu = values["mu"]
        phi = values["phi"]
        tau2 = values["tau2"]
        return mu * (1 - phi), phi, tau2, mu, tau2 / (1 - phi * phi) if abs(phi) < 1 else math.inf
    return values.get("alpha", 0.0), values.get("beta", 1.0), values["tau2"], values["m0"], values["c0"]


def log_complete(values: Mapping[str, float], sums: Sums, starts: list[float]) -> float:
    """The terms of the log density of paths and data that depend on the parameters. `starts` has each x_0."""
    alpha, beta, tau2, m0, c0 = dynamics_of(values)
    terms = [(sums.steps, sums.shocks(alpha, beta), tau2)]
    if c0 != 0:
        terms.append((len(starts), sum((x0 - m0) * (x0 - m0) for x0 in starts), c0))
    if "sigma2" in values:
        terms.append((sums.seen, sums.errors, values["sigma2"]))
    return -0.5 * sum(n * math.log(v) + squares / v if v > 0 else math.inf for n, squares, v in terms)


class _Coefficient(NamedTuple):
    """The prior N(mean, variance + share * tau2), of which one term is zero."""

    mean: float
    variance: float = 0.0
    share: float = 0.0


class Conjugate(NamedTuple):
    """Normal priors for alpha and beta, and inverse gamma ones (shape, scale) for tau2 and sigma2."""

    coefficients: dict[str, _Coefficient]
    variances: dict[str, tuple[float, float]]

    @classmethod
    def read(cls, space: ParameterSpace) -> Self | None:
        """The priors of the parameters that are sampled, or None unless all of them are conjugate."""
        if "phi" in space.model.declared_params():  # a stationary start ties x_0 to the parameters
            return None
        found = cls({}, {})
        for name in space.params:
            if name in ("alpha", "beta") and (coefficient := _normal(space, name)):
                found.coefficients[name] = coefficient
            elif name in ("tau2", "sigma2") and (variance := _inverse_gamma(space, name)):
                found.variances[name] = variance
            else:
                return None
        return found

    def update(self, values: dict[str, float], sums: Sums, generator: np.random.Generator) -> None:
        """Draw the coefficients together given tau2, and then each variance."""
        if self.coefficients:
            self._draw_coefficients(values, sums, generator)
        count = sums.steps
        squares = sums.shocks(*dynamics_of(values)[:2])
        for name, prior in self.coefficients.items():
            if prior.share:
                count = count + 1
                squares = squares + (values[name] - prior.mean) ** 2 / prior.share
        evidence = {"tau2": (count, squares), "sigma2": (sums.seen, sums.errors)}
        for name, (shape, scale) in self.variances.items():
            count, squares = evidence[name]
            values[name] = (scale + squares / 2) / max(generator.standard_gamma(shape + count / 2), 1e-100)

    def _draw_coefficients(self, values: dict[str, float], sums: Sums, generator: np.random.Generator) -> None:
        """beta with alpha integrated out, then alpha. A fixed one has a prior of no variance."""
        tau2 = values["tau2"]
        a, b = (self.coefficients.get(name) or _Coefficient(values[name]) for name in ("alpha", "beta"))
        a_variance = a.variance + a.share * tau2
        b_variance = b.variance + b.share * tau2
        total = sums.steps * a_variance + tau2
        weight = sums.steps / total
        excess = sums.drift - a.mean
        shrinkage = 1 / (1 + b_variance * (sums.uu / tau2 + weight * sums.level**2))
        slope = shrinkage * (b.mean - 1 + b_variance * (sums.uv / tau2 + weight * sums.level * excess))
        slope += math.sqrt(b_variance * shrinkage) * generator.standard_normal()
        alpha = a.mean + a_variance * weight * (excess - slope * sums.level)
        values["alpha"] = alpha + math.sqrt(a_variance * tau2 / total) * generator.standard_normal()
        values["beta"] = slope + 1


def _prior_at(space: ParameterSpace, name: str, tau2: float) -> Any:
    """A prior at one value of tau2. Any other sampled parameter that it reads turns it into NaN."""
    values = {other: tau2 if other == "tau2" else math.nan for other in space.params}
    given = {other: torch.tensor(value, dtype=torch.float64) for other, value in values.items()}
    with torch.no_grad(), space.model.using(given), laws.unvalidated():
        return space.params[name].prior_law(space.model)


def _normal(space: ParameterSpace, name: str) -> _Coefficient | None:
    points = np.array([1.0, 1e-3, 1e3])
    priors = [_prior_at(space, name, tau2) for tau2 in points]
    if not (isinstance(priors[0], Normal) and isinstance(space.params[name].constraint, type(constraints.real))):
        return None
    means, variances = np.array([(prior.loc.item(), prior.scale.item() ** 2) for prior in priors]).T
    if (means == means[0]).all():
        if (variances == variances[0]).all():
            return _Coefficient(float(means[0]), variance=float(variances[0]))
        if np.allclose(variances / points, variances[0], rtol=1e-6, atol=0):
            return _Coefficient(float(means[0]), share=float(variances[0]))
    return None


def _inverse_gamma(space: ParameterSpace, name: str) -> tuple[float, float] | None:
    prior = _prior_at(space, name, math.nan)
    constraint = space.params[name].constraint
    truncated = getattr(constraint, "lower_bound", 0) > 0 or hasattr(constraint, "upper_bound")
    if type(prior).__name__ != "InverseGamma" or truncated:  # torch's and Pyro's share only their name
        return None
    shape = prior.concentration.item()
    scale = prior.rate.item()
    return None if math.isnan(shape + scale) else (shape, scale)
