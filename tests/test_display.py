"""Results print their numbers under their names, as text and as HTML."""

import warnings

import pandas as pd
import pytest
import torch

import pmcmc
import torchsmc
from torchsmc import BootstrapFilter, FiniteStateFilter, KalmanFilter, SMCWarning, StorvikFilter, models

Y = pd.Series([0.3, -1.0, 2.0, 0.5] * 15, pd.date_range("2020-01-01", periods=60))


def trend():
    return KalmanFilter(models.LocalLinearTrend())


def level():
    return KalmanFilter(models.LocalLevel(sigma2=1.0))


RESULTS = {
    "filtered": (lambda: trend()(Y, functions={"<twice>": lambda x: 2 * x[..., 0]}), "slope", "2020-02-29", "twice"),
    "batch": (lambda: trend().smooth(Y, replicates=2), "level", "batch of [2]"),
    "empty": (lambda: trend()([]), "0 steps", "log-likelihood 0.00"),
    "regimes": (lambda: FiniteStateFilter(models.MarkovSwitching())(Y[:3]), "regime 1", "probability"),
    "fields": (lambda: BootstrapFilter(models.MarkovSwitchingSV(), 9).smooth([1.0, -1.0]), "log_variance", "regime 0"),
    "forecast": (lambda: level().forecast(level().start(), 2, y=[0.0, 1.0], paths=10), "ahead", "log_score", "95%"),
    "learner": (lambda: StorvikFilter(models.LocalLevel(), 200)(Y[:3], replicates=2, seed=0), "log evidence", "tau2"),
    "backtest": (lambda: level().backtest(Y, start=50, paths=1000), "10 forecasts", "kupiec_p"),
    "posterior": (lambda: pmcmc.Posterior({"phi": torch.rand(2, 50).double()}), "2 chains", "r_hat"),
    "one draw": (lambda: pmcmc.Posterior({"phi": torch.ones(1, 1).double()}), "phi"),
    "comparison": (lambda: torchsmc.compare({"one": level(), "two": trend()}, Y[:3]), "two", "probability"),
    "surface": (lambda: torchsmc.likelihood_surface(level(), Y[:3], {"tau2": [0.1, 50.0]}), "tau2=0.1"),
}
FITTED = {
    "fit": (lambda: torchsmc.fit(level(), Y.cumsum(), progress=False), "converged", "standard_error"),
    "profile": (lambda: torchsmc.profile_likelihood(trend(), Y.cumsum(), {"tau2": [0.5, 1.0]}), "Profile of tau2"),
    "searches": (
        lambda: torchsmc.iterated_filtering(level().model, Y, starts=2, iterations=2, particles=50),
        "2 starts",
    ),
}


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", [*RESULTS, *(pytest.param(name, marks=pytest.mark.slow) for name in FITTED)])
def test_a_result_prints_briefly(name):
    make, *words = (RESULTS | FITTED)[name]
    with warnings.catch_warnings(action="ignore" if name in FITTED else "error"):
        result = make()
    assert len(repr(result).splitlines()) < 15
    assert "<twice>" not in result._repr_html_()
    for shown in (repr(result), result._repr_html_()):
        assert "tensor(" not in shown
        assert [word for word in words if word not in shown] == []


def test_entries_go_by_name_and_plain_frames_by_position():
    found = trend().smooth(Y, quantiles=0.9)
    torch.testing.assert_close(found.entry("slope").quantiles[0.9], found.quantiles[0.9][:, 1])
    assert found.to_frame(named=True)["slope"].equals(found.to_frame()["state[1]"])
    with pytest.raises(ValueError, match="level"):
        found.entry("trend")


def test_names_may_be_those_of_regimes_and_wrong_ones_are_reported():
    model = models.MarkovSwitching()
    model.state_names = ("bear", "bull")
    found = FiniteStateFilter(model).smooth(Y[:3])
    assert found.to_frame(named=True)["bull", "probability"].tolist() == found.probabilities[:, 1].tolist()
    filter = trend()
    filter.model.state_names = ("level",)
    with pytest.warns(SMCWarning, match="state_names"):
        assert "state[1]" in filter(Y[:3]).to_frame(named=True)
