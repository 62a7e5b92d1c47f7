"""Factor SV against dense normal laws, and against quadrature over its one moving variance."""

import numpy as np
import pytest
import torch
from scipy import stats

import pmcmc
import torchsmc
from tests import oracles
from tests.checks import assert_unbiased
from torchsmc import models


def test_the_covariance_is_that_of_the_equations():
    model = models.FactorSV(5, 2, loadings=[0.5, -1.0, 2.0, 0.3, 0.7, -0.2, 1.5]).double()
    matrix = torch.tensor([[1, 0], [0.5, 1], [-1, 0.7], [2, -0.2], [0.3, 1.5]], dtype=torch.float64)
    x = torch.from_numpy(np.random.default_rng(0).normal(0, 2, (10, 7)))
    wanted = x[:, :5].exp().diag_embed() + matrix @ x[:, 5:].exp().diag_embed() @ matrix.T
    torch.testing.assert_close(model.observation(x, None).covariance_matrix, wanted)
    deviations = model.volatility(x)
    torch.testing.assert_close(deviations[:, :, None] * model.correlation(x) * deviations[:, None], wanted)


def test_small_own_variances_keep_their_digits_in_float32():
    x = torch.tensor([-14.0, -14.0, -14.0, 4.0])
    y = torch.tensor([0.002, 0.001, 0.003])
    single = models.FactorSV().observation(x, None).log_prob(y)
    double = models.FactorSV().double().observation(x.double(), None).log_prob(y.double())
    assert single.item() == pytest.approx(double.item(), abs=1e-3)


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("kind", "engine"), [("BootstrapFilter", "tensor"), ("TwistedFilter", "fused")])
def test_the_likelihood_with_gaps_is_that_of_a_grid(kind, engine):
    loadings = np.array([1.0, 0.6, -1.2])
    own = np.array([-1.0, -0.5, 0.2])
    model = models.FactorSV(loadings=loadings[1:], mu=[*own, 0.3], phi=0.8, tau2=[1e-8, 1e-8, 1e-8, 0.49])
    y = model.simulate(8, seed=0).observations.numpy()
    y[2] = y[4, 0] = y[5, 1:] = np.nan

    def log_density(t, value, grid):
        seen = ~np.isnan(y[t])
        covariances = np.diag(np.exp(own)) + np.exp(grid)[:, None, None] * np.outer(loadings, loadings)
        return [stats.multivariate_normal.logpdf(y[t, seen], cov=each[seen][:, seen]) for each in covariances]

    exact = oracles.on_grid(
        np.where(np.isnan(y).all(1), np.nan, 0.0),
        np.linspace(-7, 8, 60),
        lambda x: oracles.log_normal(x, 0.3, 0.7 / 0.6),
        lambda t, before, x: oracles.log_normal(x, 0.3 + 0.8 * (before - 0.3), 0.7),
        log_density,
    )
    found = getattr(torchsmc, kind)(model, 300, engine=engine).log_likelihood(y, replicates=64, seed=0)
    assert_unbiased(found, exact.log_likelihood, precision=0.02)


@pytest.mark.slow
def test_pmmh_recovers_the_loadings():
    y = models.FactorSV(loadings=[0.5, -1.2]).simulate(300, seed=0).observations
    posterior = pmcmc.PMMH(models.FactorSV(phi=0.95, tau2=0.03)).sample(y, draws=2000, seed=0, progress=False)
    draws = posterior["loadings"].flatten(0, 1)
    assert (draws.std(0) < 0.5).all()  # a quarter of the prior's
    assert ((draws.mean(0) - torch.tensor([0.5, -1.2])).abs() < 4 * draws.std(0)).all()


def test_wild_states_are_unlikely_and_not_nan():
    x = torch.from_numpy(np.random.default_rng(0).normal(0, 100, (2000, 7))).float()
    law = models.FactorSV(5, 2, loadings=1.5).observation(x, None)
    assert (law.log_prob(torch.arange(5.0)) < torch.inf).all()


@pytest.mark.parametrize(("series", "factors"), [(2, 1), (4, 2)])
def test_too_many_factors_are_refused(series, factors):
    with pytest.raises(ValueError, match="fewer factors"):
        models.FactorSV(series, factors)
