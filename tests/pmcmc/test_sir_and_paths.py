import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

from pmcmc import SIR, Posterior
from pmcmc.results import paths
from tests import oracles
from tests.checks import assert_posterior
from tests.pmcmc import cases
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, ModelError, Param, SMCWarning, models


def test_sir_finds_the_posterior_the_evidence_and_the_paths(engine):
    case = cases.feedback()
    filter = BootstrapFilter(case.model, 20, engine=engine)
    posterior = SIR(filter, 20_000).sample(case.y, inputs=case.inputs, seed=0, progress=False)
    case.check(posterior)
    assert abs(posterior.info["log_evidence"] - case.log_evidence) < 5 / np.sqrt(posterior.info["ess"])
    filter.particles = 200
    case.check_paths(posterior.sample_paths(500, seed=0))


def test_sir_does_not_count_copies_as_new_draws():
    posterior = SIR(KalmanFilter(models.LocalLevel()), 500).sample(cases.LEVELS, draws=20_000, seed=0, progress=False)
    assert 0.5 < posterior.summary()["ess"].max() / posterior.info["ess"] < 2


def test_sir_shares_the_parameters_over_a_batch():
    model = model_of(
        observation=lambda self, x, step: dist.Normal(self.level + 0 * x, 1.0), level=Param(0.0, dist.Normal(0, 1.0))
    )
    posterior = SIR(BootstrapFilter(model, 1)).sample([[1.0, np.nan], [0.5, 0.9]], seed=0, progress=False)
    assert_posterior(posterior, {"level": 2.4 / 4}, {"level": 0.5})


def test_sir_reports_collapsed_and_vanished_weights():
    with pytest.warns(SMCWarning, match="weights have collapsed"):
        SIR(KalmanFilter(models.LocalLevel()), 1000).sample([0.0, 50.0, 0.0], seed=0, progress=False)
    model = model_of(
        observation=lambda self, x, step: dist.Exponential(self.rate + 0 * x), rate=Param(1.0, dist.Gamma(2, 2.0))
    )
    with pytest.raises(ModelError, match="zero at all 50 draws"):
        SIR(BootstrapFilter(model, 2, engine="tensor"), 50).sample([-1.0], progress=False)
    with pytest.raises(MemoryError, match="GiB"):
        SIR(BootstrapFilter(model), 10**13).sample([1.0])


TWO_VALUES = {"tau2": torch.tensor([[0.05, 3.0]], dtype=torch.float64)}


def mixed_law(y):
    """Each state's mean and variance under an even mixture of the two values."""
    one = np.ones((1, 1))
    laws = [oracles.dense_gaussian(np.array(y)[:, None], one, v * one, one, one, [0], 1)[1:] for v in (0.05, 3.0)]
    means, variances = np.array([law[0][:, 0] for law in laws]), np.array([law[1].diagonal() for law in laws])
    return means.mean(0), variances.mean(0) + means.var(0)


@pytest.fixture(params=["exact", "fused", "tensor"])
def filter(request):
    model = models.LocalLevel(sigma2=1.0, c0=1.0)
    return KalmanFilter(model) if request.param == "exact" else BootstrapFilter(model, 300, engine=request.param)


def test_paths_mix_over_the_draws_in_a_batch_and_in_pieces(filter, monkeypatch):
    monkeypatch.setattr(paths, "_HISTORY_A_CALL", 2 * 4 * max(filter.particles, 16) * 300)
    y = [[1.5, np.nan, 2.0], [-1.0, 0.0, 1.0]]
    drawn = Posterior(TWO_VALUES | {"sigma2": torch.ones(1, 2).double()}, filter=filter, y=y).sample_paths(1000, seed=0)
    assert drawn.shape == (2, 1000, 3)
    for row, x in zip(y, drawn, strict=True):
        mean, variance = mixed_law(row)
        assert (np.abs(x.mean(0).numpy() - mean) < 5 * np.sqrt(variance / 1000)).all()
        np.testing.assert_allclose(x.var(0), variance, rtol=0.3)


def test_forecasts_mix_over_the_draws_and_continue_the_dates(filter):
    y = pd.Series([1.5, np.nan, 2.0], pd.date_range("2020-01-01", periods=3, freq="MS"))
    forecast = paths.forecast(filter, TWO_VALUES, y, None, 2, seed=0, parameter_draws=200, y=[1.0, 2.0], paths=20_000)
    mean, variance = (each[-2:] for each in mixed_law([*y, np.nan, np.nan]))
    np.testing.assert_allclose(forecast.states.mean, mean, atol=0.1)
    np.testing.assert_allclose(forecast.observations.variance, variance + 1, rtol=0.08)
    assert forecast.log_score.shape == (2,)
    assert forecast.states.index[0] == pd.Timestamp("2020-04-01")


def test_a_forecast_starts_from_the_last_observation_and_reads_the_coming_inputs():
    draws = {
        name: torch.full((1, 1), value).double() for name, value in {"pull": 0.5, "start": 0.0, "effect": 1.0}.items()
    }
    filter, params = BootstrapFilter(cases.Feedback(), 2000), {name: value.item() for name, value in draws.items()}
    forecast = paths.forecast(filter, draws, [1.0, 6.0], [0.0, 0.0], 1, [-2.0], seed=0, parameter_draws=100)
    last = filter([1.0, 6.0], params, [0.0, 0.0], seed=0).mean[-1].item()
    assert forecast.states.mean.item() == pytest.approx(0.6 * last + 0.5 * 4, abs=0.05)
    assert forecast.observations.mean.item() == pytest.approx((forecast.paths.states - 2).exp().mean().item(), rel=0.05)


def test_a_transition_without_a_density_gives_paths_by_genealogy():
    model = model_of(lambda self: 0.0, lambda self, x, step: x + self.drift, drift=Param(0.0, dist.Normal(0.0, 1.0)))
    posterior = Posterior({"drift": torch.full((1, 4), 2.0)}, filter=BootstrapFilter(model, 3), y=[0.0, 0.0])
    assert posterior.sample_paths(3, method="genealogy").tolist() == [[2, 4]] * 3
