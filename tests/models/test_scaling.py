"""Priors scaled to the data."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import InverseGamma

import pmcmc
import torchsmc
from torchsmc import Param, models
from torchsmc.filters import choice

UNITLESS = ["NonlinearGrowth", "SEIR", "SIR"]
WITH_UNITS = [
    name for name in models.__all__ if name not in (*UNITLESS, "DynamicBeta", "Structural", "StructuralCounts")
]


def walk(seed=0):
    generator = np.random.default_rng(seed)
    return 1000 + generator.normal(0, 40, 100).cumsum() + generator.normal(0, 120, 100)


def data_of(name):
    arguments = {"c0": 1.0} if name == "HodrickPrescott" else {}
    y = getattr(models, name)(**arguments).simulate(60, seed=1).observations.double()
    y[[0, 7]] = math.nan
    return y


@pytest.mark.thinned(10)
@pytest.mark.parametrize("name", WITH_UNITS)
def test_the_likelihood_at_the_start_follows_a_change_of_units(name):
    model = getattr(models, name)().double()
    y = data_of(name)
    found = []
    for unit in (1e-3, 1e3):
        scaled = model.scaled_to(unit * y)
        assert type(scaled) is type(model)
        assert scaled.suits(unit * y)
        assert not model.suits(unit * y)
        pf = choice.exact(scaled) or choice.blind(scaled, 50)
        found.append(float(pf.log_likelihood(unit * y, seed=0).detach()) + int((~y.isnan()).sum()) * math.log(unit))
    assert found[0] == pytest.approx(found[1], abs=1e-3)


@pytest.mark.parametrize("name", UNITLESS)
def test_a_model_with_nothing_to_scale_is_copied(name):
    model = getattr(models, name)()
    y = model.simulate(5, seed=0).observations
    scaled = model.scaled_to(y)
    assert scaled is not model
    assert repr(scaled) == repr(model)
    assert model.suits(y)


def test_keywords_stay_as_given_and_the_model_as_it_was():
    prior = InverseGamma(3.0, 2.0)
    model = models.LocalLevel(tau2=Param(0.5, prior), m0=0.0)
    before = repr(model)
    scaled = pickle.loads(pickle.dumps(model)).scaled_to(walk())
    assert repr(model) == before
    assert (scaled.tau2.item(), scaled.m0.item()) == (0.5, 0.0)
    assert scaled.declared_params()["tau2"].prior.rate == 2.0
    assert scaled.sigma2 > 5000
    assert scaled.scaled_to(walk() / 100).sigma2.item() == pytest.approx(scaled.sigma2.item() / 1e4, rel=1e-4)


def test_a_start_far_from_the_data_does_not_suit():
    y = models.LocalLevel().simulate(200, seed=0).observations
    assert models.LocalLevel().suits(y)
    assert not models.LocalLevel().suits(y + 50)


@pytest.mark.parametrize("name", ["SV", "LeverageSV", "ConjugateSV", "MarkovSwitchingSV"])
def test_the_papers_priors_suit_percent_and_not_fractions(name):
    y = torchsmc.data.sp500_returns("2006", "2007")
    model = getattr(models, name)()
    assert model.suits(y)
    assert not model.suits(y / 25)


def test_rates_are_scaled_on_their_log_odds():
    y = models.DynamicBeta(phi=200.0, tau2=0.01, m0=-2.0, c0=0.01).simulate(300, seed=0).observations
    scaled = models.DynamicBeta().scaled_to(y)
    assert not models.DynamicBeta().suits(y)
    assert 100 < scaled.phi < 400
    assert scaled.m0.item() == pytest.approx(-2.0, abs=1.0)


def test_a_rates_precision_has_a_prior_with_a_mean():
    y = models.DynamicBeta(phi=1e9, tau2=0.003, m0=-2.0, c0=0.01).simulate(100, seed=0).observations
    phi = models.DynamicBeta().scaled_to(y).declared_params()["phi"]
    assert phi.value / 10 < phi.prior.mean < 100 * phi.value


@pytest.mark.slow
def test_yields_that_lie_almost_on_the_curve_do_not_suit():
    noises = torch.tensor([0.03, 1e-4, 0.007, 0.006, 1e-4, 0.003, 0.001, 0.01])
    y = models.NelsonSiegel(sigma2=noises, tau2=(0.04, 0.06, 0.3)).simulate(400, seed=0).observations
    assert not models.NelsonSiegel().suits(y)
    torch.testing.assert_close(models.NelsonSiegel().scaled_to(y).sigma2, noises, rtol=0.35, atol=0.002)
    assert models.NelsonSiegel().suits(models.NelsonSiegel().simulate(400, seed=0).observations)


def test_the_columns_of_a_table_are_pooled():
    table = pd.DataFrame({"a": walk(0), "b": walk(1) + 1e5})
    scaled = models.LocalLevel().scaled_to(table)
    assert ((torch.tensor(table.iloc[0].to_numpy()) - scaled.m0).abs() < 2 * scaled.c0.sqrt()).all()


@pytest.mark.parametrize("y", [[3.0] * 10, [1.0, 2.0], [math.nan] * 10])
def test_data_with_no_scale_are_refused(y):
    with pytest.raises(ValueError, match="no scale"):
        models.LocalLevel().scaled_to(y)


@pytest.mark.slow
def test_the_posterior_of_the_nile_holds_the_maximum_likelihood_estimates():
    y = pytest.importorskip("statsmodels.datasets.nile").load().data["volume"].to_numpy()
    posterior = pmcmc.PMMH(models.LocalLevel().scaled_to(y)).sample(y, draws=2000, seed=0)
    for name, estimate in {"sigma2": 15099.0, "tau2": 1469.1}.items():  # Durbin and Koopman (2012)
        assert 0.25 < (posterior[name] < estimate).float().mean() < 0.75
