"""The built-in models' keywords, and their checks of the data."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Beta, InverseGamma, LogNormal, Normal, constraints

import torchsmc
from torchsmc import Param, SMCWarning, models
from torchsmc.batching.space import ParameterSpace

VOLATILITY = [models.SV, models.LeverageSV, models.ConjugateSV, models.MarkovSwitchingSV]
RETURNS = np.random.default_rng(0).normal(size=1000)


def test_a_number_fixes_a_parameter_and_a_param_replaces_it():
    model = models.SV(mu=1.0, tau2=Param(0.2, InverseGamma(3.0, 1.0)))
    assert list(ParameterSpace(model).params) == ["phi", "tau2"]
    assert model.mu == 1
    assert model.declared_params()["tau2"].prior.concentration == 3


def test_fixed_values_may_lie_on_a_boundary():
    model = models.MarkovSwitchingSV(3, gaps=0.0, tau2=0.0, matrix=torch.eye(3), c0=Param(0.0, fixed=True))
    assert model.gaps.tolist() == [0, 0]
    regimes = model.simulate(5, replicates=20, seed=0).states.regime
    assert (regimes == regimes[:, :1]).all()


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [(Normal(0.5, 1.0), -1, 1), (LogNormal(0.0, 1.0), 0, 1), (Beta(2.0, 2.0), 0, 1), (None, -1, 1)],
)
def test_a_replacement_stays_within_what_the_model_allows(prior, low, high):
    constraint = models.SV(phi=Param(0.5, prior)).declared_params()["phi"].constraint
    assert (constraint.lower_bound, constraint.upper_bound) == (low, high)


def test_a_function_prior_is_truncated_and_renormalised():
    model = models.SV(0.3, Param(0.5, lambda model: Normal(model.mu, 1.0)), 0.1)
    space = ParameterSpace(model)
    exact = stats.truncnorm.logpdf(0.5, -1.3, 0.7, loc=0.3)
    assert float(space.log_prior(space.current(), jacobian=False)) == pytest.approx(exact, abs=1e-6)


def test_an_explicit_constraint_is_kept():
    wide = constraints.interval(-2.0, 2.0)
    assert (
        models.MarkovSwitchingSV(beta=Param(0.5, Normal(0.0, 1.0), wide)).declared_params()["beta"].constraint is wide
    )


def test_degrees_of_freedom_may_be_infinite_fixed_or_learnt():
    assert models.SV(df=math.inf).df is None
    assert "df" not in ParameterSpace(models.SV(df=5)).params
    assert "df" in ParameterSpace(models.ConjugateSV(df=Param(8.0, LogNormal(2.0, 1.0)))).params


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.SV(phi=[0.9, 0.8]), "takes one number"),
        (lambda: models.MarkovSwitchingSV(3, gaps=[1.0]), r"takes the shape \[2\]"),
        (lambda: models.MarkovSwitchingSV(matrix=[[0.9, 0.2], [0.1, 0.9]]), "matrix=.* not inside"),
        (lambda: models.MarkovSwitchingSV(gaps=-1.0), "gaps=.* not inside"),
        (lambda: models.MarkovSwitchingSV(1), "regimes must be"),
        (lambda: models.SV(phi=Beta(2.0, 2.0)), "pass Param"),
        (lambda: models.SV(phi=1.0), "stationary"),
        (lambda: models.LeverageSV(phi=-1.0), "stationary"),
        (lambda: models.SV(tau2=-0.1), "tau2=-0.1 is not inside"),
        (lambda: models.SV(df=0), "df must be positive"),
    ],
)
def test_bad_keywords_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("kind", VOLATILITY)
def test_volatility_models_warn_of_prices_and_fractions(kind):
    pf = torchsmc.BootstrapFilter(kind(), 5, engine="tensor")
    with pytest.warns(SMCWarning, match="price levels"):
        pf.model.check_data(torch.tensor(np.where(RETURNS > 1, np.nan, 100 + RETURNS.cumsum())).expand(3, -1))
    with pytest.warns(SMCWarning, match="Multiply them by 100"):
        pf.log_likelihood(RETURNS[:40] / 100, seed=0)
    for fine in (RETURNS, RETURNS / 4, np.abs(RETURNS[:5]), RETURNS[:0], RETURNS * np.nan, RETURNS * 0):
        pf.model.check_data(torch.tensor(fine))  # a warning would be an error


def test_a_model_set_for_fractions_takes_them():
    y = torch.tensor(RETURNS[:40] / 100)
    assert torchsmc.BootstrapFilter(models.SV(mu=-9.0), 50, engine="tensor").log_likelihood(y, seed=0) > 100


@pytest.mark.parametrize("value", [12.9, 0.0, 1.0])
def test_dynamic_beta_refuses_what_is_not_a_share(value):
    with pytest.raises(ValueError, match=r"y\[2\] is .* strictly between 0 and 1"):
        torchsmc.BootstrapFilter(models.DynamicBeta())([0.1, math.nan, value])
