"""Value at risk, expected shortfall and backtests."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import torchsmc
from pmcmc import SMC2
from tests.filters.test_predictions import LOADINGS, NOISE, Pair
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, models
from torchsmc.filters import risk, rolling

DATED = pd.Series(np.random.default_rng(0).normal(size=30), pd.date_range("2020-01-01", periods=30))


def assert_normal_tail(value_at_risk, shortfall, mean, variance, level, paths):
    """Within five standard errors of a sample quantile; the shortfall's is under twice that."""
    score = stats.norm.ppf(level)
    sd = np.sqrt(variance)
    error = sd * math.sqrt(level * (1 - level) / paths) / stats.norm.pdf(score)
    assert (np.abs(value_at_risk.numpy() + mean + score * sd) < 5 * error).all()
    assert (np.abs(shortfall.numpy() + mean - sd * stats.norm.pdf(score) / level) < 10 * error).all()


def sum_ahead(mean, variance, steps):
    """The moments of the sum of the next steps of `LocalLevel(1, 0.1)`, from those of its level."""
    return steps * mean, steps**2 * variance + 0.1 * steps * (steps + 1) * (2 * steps + 1) / 6 + steps


def test_the_risk_of_a_sum_is_exact_at_each_horizon():
    kalman = KalmanFilter(models.LocalLevel(1.0, 0.1))
    with torch.no_grad():
        result = kalman([[1.0, 2.0], [-3.0, 0.0]])
    forecast = kalman.forecast(result.state, 4, paths=20_000, seed=0)
    moments = sum_ahead(result.mean[:, -1:].numpy(), result.variance[:, -1:].numpy(), np.arange(1, 5))
    assert_normal_tail(forecast.value_at_risk(0.05), forecast.expected_shortfall(0.05), *moments, 0.05, 20_000)
    each = forecast.value_at_risk(cumulative=False), forecast.expected_shortfall(cumulative=False)
    assert_normal_tail(*each, forecast.observations.mean.numpy(), forecast.observations.variance.numpy(), 0.01, 20_000)


def test_a_portfolio_has_weights_in_the_order_of_the_columns():
    kalman = KalmanFilter(Pair())
    forecast = kalman.forecast(kalman(pd.DataFrame([[np.nan, np.nan]], columns=["a", "b"])).state, 1, seed=0)
    weights = pd.Series([1.0, -2.0], ["a", "b"])
    variance = weights @ ((0.64 * 1.14 + 0.5) * LOADINGS @ LOADINGS.T + NOISE) @ weights.to_numpy()
    found = forecast.value_at_risk(weights=weights), forecast.expected_shortfall(weights=weights)
    assert_normal_tail(*found, 0.0, variance, 0.01, 10_000)
    for options, message in (
        ({}, "Pass weights="),
        ({"weights": [1.0]}, "shaped like one observation"),
        ({"weights": weights[::-1]}, "order of the data's columns"),
        ({"weights": weights, "level": 0.99}, "pass 0.01"),
        ({"weights": weights, "level": 1e-4}, "paths=100000"),
    ):
        with pytest.raises(ValueError, match=message):
            forecast.value_at_risk(**options)


@settings(max_examples=30)
@given(st.lists(st.integers(-5, 5), min_size=2, max_size=30), st.integers(1, 50))
def test_the_shortfall_is_the_mean_of_the_quantiles_beyond(returns, percent):
    worst = np.repeat(sorted(returns), 100)[: percent * len(returns)]
    limit, shortfall = risk.tail(torch.tensor(returns).double(), percent / 100, 0)
    assert shortfall.item() == pytest.approx(-worst.mean())
    assert limit <= shortfall


def test_the_coverage_tests_match_likelihood_ratios_of_tables():
    exceeded = np.array([0] * 40 + [1, 1, 1, 0, 0, 1, np.nan, 1] + [0] * 52, dtype=float)
    found = risk.coverage(exceeded, 0.02)
    rate = stats.power_divergence([94, 5], [99 * 0.98, 99 * 0.02], lambda_=0)
    order = stats.chi2_contingency([[91, 2], [2, 2]], correction=False, lambda_=0)
    assert found["kupiec_p"] == pytest.approx(rate.pvalue)
    assert found["independence_p"] == pytest.approx(order.pvalue)
    assert found["christoffersen_p"] == pytest.approx(stats.chi2.sf(rate.statistic + order.statistic, 2))
    assert risk.coverage(np.zeros(250), 0.01)["kupiec_p"] == pytest.approx(stats.chi2.sf(-500 * math.log(0.99), 1))


@pytest.mark.parametrize(("horizon", "particles"), [(1, 1), (4, 1), (4, 20_000)])
def test_each_forecast_is_from_the_data_before_it(horizon, particles, monkeypatch):
    monkeypatch.setattr(rolling, "_PARTICLES_A_PIECE", 7 * particles)
    y = DATED.mask(np.arange(30) == 15)
    model = models.LocalLevel(1.0, 0.1)
    filter = KalmanFilter(model) if particles == 1 else BootstrapFilter(model, particles)
    found = filter.backtest(y, start="2020-01-06", horizon=horizon, levels=0.05, paths=4000, seed=0)
    with torch.no_grad():
        exact = KalmanFilter(model)(y)
    origins = np.arange(5, 31 - horizon, horizon)
    periods = origins[:, None] + np.arange(horizon)
    moments = sum_ahead(exact.mean.numpy()[origins - 1], exact.variance.numpy()[origins - 1], horizon)
    assert_normal_tail(found.value_at_risk[0.05], found.expected_shortfall[0.05], *moments, 0.05, 4000)
    np.testing.assert_allclose(found.outcome, y.to_numpy()[periods].sum(1), atol=1e-6)
    scores = found.log_score.nan_to_num()
    np.testing.assert_allclose(scores, exact.log_predictive[periods].sum(1), atol=1e-9 if particles == 1 else 0.1)
    assert found.to_frame().index.equals(y.index[periods[:, -1]])
    assert found.summary().loc[0.05, "expected"] == pytest.approx(0.05 * (len(origins) - 1))


def test_forecasts_read_the_last_observation_and_their_own_inputs():
    model = model_of(observation=lambda self, x, step: dist.Normal(step.y_prev + step.input + 0 * x, 1e-3))
    y = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
    found = BootstrapFilter(model, 1).backtest(y, inputs=y / 2, start=1, horizon=2, levels=(), paths=10, seed=0)
    np.testing.assert_allclose(found.forecast.mean, [2 + 4, 8 + 16], atol=0.01)


def test_refit_sees_only_the_past_and_its_values_serve_until_the_next():
    seen = []

    def refit(past):
        seen.append(len(past))
        return {"sigma2": float(len(past))}

    kalman = KalmanFilter(models.LocalLevel())
    found = kalman.backtest(DATED, {"tau2": 0.5}, start=10, horizon=2, refit=refit, every=7, paths=1000, seed=0)
    assert seen == [10, 18, 26]
    exact = [kalman(DATED, {"sigma2": float(t), "tau2": 0.5}).log_predictive[t : t + 8] for t in seen]
    np.testing.assert_allclose(found.log_score, torch.cat(exact).detach().view(-1, 2).sum(1))


@pytest.mark.slow
def test_the_true_model_passes_and_a_constant_variance_fails():
    model = models.SV(phi=0.98, tau2=0.06)
    y = model.simulate(3000, seed=0).observations
    right = BootstrapFilter(model).backtest(y, start=100, paths=4000, seed=0)
    wrong = BootstrapFilter(models.SV(mu=y.var().log().item(), tau2=1e-6)).backtest(y, start=100, paths=4000, seed=0)
    assert right.summary()["christoffersen_p"].min() > 0.05 > wrong.summary()["christoffersen_p"].max()
    assert right.log_score.mean() > wrong.log_score.mean()


@pytest.mark.slow
def test_smc2_scores_are_the_increments_of_its_evidence():
    learner = SMC2(KalmanFilter(models.LocalLevel()), 1000)
    found = learner.backtest(DATED, start=10, horizon=2, paths=1000, seed=0)
    np.testing.assert_allclose(found.log_score, learner(DATED, seed=0).log_predictive[10:].view(-1, 2).sum(1), atol=0.1)


def test_a_backtest_that_cannot_be_run_is_refused():
    kalman = KalmanFilter(models.LocalLevel())
    for y, options, message in (
        (DATED, {"start": "2021"}, "leaves no forecast"),
        (DATED, {"start": 28, "horizon": 3}, "leaves no forecast"),
        (DATED.to_numpy(), {"start": "2020"}, "no dates"),
        (np.zeros((2, 9)), {"start": 3}, "one series"),
        (DATED, {"start": 3, "refit": lambda past: {"tau2": [0.1, 0.2]}}, r"posterior\.mean"),
    ):
        with pytest.raises(ValueError, match=message):
            kalman.backtest(y, **options)


def test_the_plot_marks_the_exceedances():
    y = DATED.mask(np.arange(30) == 20, -9.0)
    found = KalmanFilter(models.LocalLevel()).backtest(y, start=10, levels=0.01, paths=1000, seed=0)
    _, limit, marks = torchsmc.plot.backtest(found).lines
    np.testing.assert_allclose(limit.get_ydata(), -found.value_at_risk[0.01])
    assert marks.get_ydata().tolist() == [-9.0]
    plt.close("all")
