"""Prior and posterior predictive checks."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

import pmcmc
from tests.checks import assert_mean
from tests.filters.test_predictions import Pair, Y, dense
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, Param, models


def level_model():
    return model_of(
        observation=lambda self, x, step: dist.Normal(self.level + 0 * x, 1.0), level=Param(0.0, dist.Normal(1.0, 2.0))
    )


def test_prior_replicates_have_the_marginal_law_and_the_gaps_of_the_data():
    check = pmcmc.prior_predictive(level_model(), [2.0, math.nan, 4.0], 2000, seed=0)
    assert check.replicated[:, 1].isnan().all()
    assert_mean((check.replicated[:, 0] - check.params["level"]) ** 2, 1.0)
    share = check.summary({"mean": np.nanmean}).loc["mean", "share_above"]
    assert share == pytest.approx(0.5 * math.erfc((3 - 1) / math.sqrt(2 * 4.5)), abs=5 * 0.5 / math.sqrt(2000))


def test_a_posterior_check_finds_what_the_model_lacks():
    y = np.random.default_rng(0).standard_t(2, (2, 200))
    posterior = pmcmc.Posterior({"level": torch.zeros(1, 3).double()}, filter=BootstrapFilter(level_model(), 2), y=y)
    check = posterior.predictive(100, seed=0)
    assert check.replicated.shape == (100, 2, 200)
    assert check.summary().loc["run[1] y: kurtosis", "share_above"] == 0
    assert len(check.plot({"max": np.max}).axes) == 2
    plt.close("all")


def test_replicates_given_the_states_centre_on_the_fitted_values():
    posterior = pmcmc.Posterior({"tau2": torch.full((1, 1), 0.5).double()}, filter=KalmanFilter(Pair()), y=Y)
    check = posterior.predictive(1000, given_states=True, seed=0)
    assert_mean(check.replicated[:, 0], dense("fitted")[0, 0])
    assert list(check.summary({"top": np.nanmax}).index) == ["a: top", "b: top"]


def test_replicates_that_overflow_are_counted_and_left_out():
    model = models.SV(mu=Param(0.0, dist.Normal(0.0, 200.0)))
    check = pmcmc.prior_predictive(model, [0.1, -0.2, 0.3], 100, seed=0)
    assert 0 < check.overflowed.sum() < 50
    assert f"{check.overflowed.sum()} overflowed" in repr(check)
    assert np.isfinite(check.summary().loc["max"]).all()


@pytest.mark.slow
def test_arviz_gets_replicates_beside_their_own_draws():
    y = Y.set_axis(pd.date_range("2020-01-01", periods=len(Y)))
    prior = pmcmc.prior_predictive(Pair(), y, 20, seed=0)
    posterior = pmcmc.Posterior({"tau2": torch.rand(2, 9).double()}, filter=KalmanFilter(Pair()), y=y).predictive(20)
    for check in (prior, posterior):
        data = check.to_arviz()
        replicate = data[f"{check.source}_predictive"]["y"].sel(chain=0, time="2020-01-04", entry_0="b")
        np.testing.assert_array_equal(replicate, check.replicated[:, 3, 1])
        np.testing.assert_array_equal(data[check.source]["tau2"][0], check.params["tau2"])
        np.testing.assert_allclose(data["observed_data"]["y"], y, rtol=1e-6)
