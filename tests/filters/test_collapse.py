import pandas as pd
import pytest
import torch

from torchsmc import BootstrapFilter, GuidedFilter, KalmanFilter, SMCWarning, models

MODEL = models.LocalLevel(sigma2=1.0, tau2=1.0)
Y = pd.Series(MODEL.simulate(40, seed=0).observations, pd.period_range("2001-01", periods=40, freq="M"))


def with_outlier(size):
    y = Y.copy()
    y.iloc[30] += size
    return y


@pytest.mark.parametrize("call", ["__call__", "log_likelihood"])
def test_a_worthless_likelihood_names_its_time(call, engine):
    y = with_outlier(40)
    pf = BootstrapFilter(MODEL, 500, engine=engine)
    with pytest.warns(SMCWarning, match=r"collapsed.* at t=30 \(2003-07\).*worthless"):
        result = getattr(pf, call)(y, seed=0)
    with torch.no_grad():
        assert getattr(result, "log_likelihood", result) < KalmanFilter(MODEL).log_likelihood(y) - 50


def test_observations_that_are_all_too_sharp():
    sharp = models.LocalLevel(sigma2=1e-6, tau2=1.0)
    y = sharp.simulate(20, seed=0).observations
    with pytest.warns(SMCWarning, match="other steps.*GuidedFilter"):
        BootstrapFilter(sharp, 100).log_likelihood(y, seed=0)
    assert GuidedFilter(sharp, 100).log_likelihood(y, seed=0).isfinite()


def test_a_later_step_and_one_series_of_a_batch():
    pf = BootstrapFilter(MODEL, 500, engine="tensor")
    with pytest.warns(SMCWarning, match="t=30"):
        pf(with_outlier(80)[30:], state=pf(Y[:30], seed=0).state)
    with pytest.warns(SMCWarning, match=r"in run \[1\]"):
        pf(pd.concat([Y, with_outlier(40)], axis=1), seed=0)


def test_a_mild_outlier_and_a_poor_value_on_a_grid_are_quiet():
    pf = BootstrapFilter(MODEL, 500, engine="tensor")
    assert pf.log_likelihood(with_outlier(5), seed=0).isfinite()
    assert pf.log_likelihood(Y, {"sigma2": [1e-6, 1.0]}, seed=0).argmax() == 1
