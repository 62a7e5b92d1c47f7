"""A huge c0 against tiny noise, beside the textbook recursions in 120 digits."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

import torchsmc
from tests.checks import assert_mean
from tests.filters.exact.support import close, linear_model
from torchsmc import KalmanFilter, Linear, ModelError, Param, SMCWarning, engines
from torchsmc.batching.space import ParameterSpace
from torchsmc.filters.exact import diffuse
from torchsmc.filters.likelihood import Likelihood
from torchsmc.models import HodrickPrescott, LocalLevel, LocalLinearTrend

VARIANCE = 1e-10
SD = VARIANCE**0.5
SEASONS = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
ARIMA = [[1, 1, 0.5], [0, 0.3, 0], [0, 1, 0]]
SYSTEMS = {  # the dynamics' matrix and variances, and the measurement's, in units of VARIANCE
    "level": ([[1]], [0.1], [1], 1),
    "trend": ([[1, 1], [0, 1]], [0.1, 0.01], [1, 0], 1),
    "hodrick-prescott": ([[2, -1], [1, 0]], [1 / 1600, 0], [1, 0], 1),
    "damped": ([[1, 0.7], [0, 0.9]], [0.1, 0.01], [1.3, 0.2], 1),
    "seasons": (SEASONS, [0.1, 0.01, 0, 0], [1, 1, 0, 0], 1),
    "arima": (ARIMA, [0, 1, 0], [1, 0, 0], 0),
}


def model_for(name, c0):
    if name == "level":
        return LocalLevel(VARIANCE, 0.1 * VARIANCE, c0=c0)
    if name == "trend":
        return LocalLinearTrend(VARIANCE, 0.1 * VARIANCE, 0.01 * VARIANCE, c0=c0)
    if name == "hodrick-prescott":
        return HodrickPrescott(VARIANCE, c0=c0)
    matrix, shocks, loading, noise = SYSTEMS[name]
    dynamics = Linear(matrix, [VARIANCE * shock for shock in shocks])
    return linear_model(([0.0] * len(matrix), c0), dynamics, Linear(loading, VARIANCE * noise))


def series(steps, gaps=(0, 2, 3, 9)):
    y = 8 + SD * np.random.default_rng(0).normal(size=steps).cumsum()
    y[list(gaps)] = np.nan
    return y


@mpmath.workdps(120)
def exact(system, c0, y):
    """The log-likelihood, the standardised errors, and the smoothed means and variances."""
    matrix, shocks, loading, noise = system
    matrix, loading = mpmath.matrix(matrix), mpmath.matrix([loading])
    mean, covariance = mpmath.zeros(len(matrix), 1), mpmath.eye(len(matrix)) * c0
    total, errors, steps = 0, [], []
    for value in y:
        mean, covariance = matrix * mean, matrix * covariance * matrix.T + mpmath.diag(shocks) * VARIANCE
        variance = (loading * covariance * loading.T)[0] + noise * mpmath.mpf(VARIANCE)
        errors.append(float((value - (loading * mean)[0]) / mpmath.sqrt(variance)))
        error, precision = (0, 0) if np.isnan(value) else (value - (loading * mean)[0], 1 / variance)
        total += mpmath.log(mpmath.npdf(error, 0, mpmath.sqrt(variance))) if precision else 0
        gain = covariance * loading.T * precision
        steps.append((mean, covariance, error, precision, matrix - matrix * gain * loading))
        mean, covariance = mean + gain * error, covariance - gain * loading * covariance
    score, information, means, variances = 0 * mean, 0 * covariance, [], []
    for mean, covariance, error, precision, onward in reversed(steps):
        score = loading.T * error * precision + onward.T * score
        information = loading.T * loading * precision + onward.T * information * onward
        means.insert(0, [float(entry) for entry in mean + covariance * score])
        variances.insert(0, np.array((covariance - covariance * information * covariance).tolist(), float).diagonal())
    return total, np.array(errors), np.array(means), np.array(variances).clip(0)


def assert_moments(found, t, means, variances):
    scale = variances + 1e-4 * VARIANCE
    close((found.mean[t].numpy().reshape(means.shape) - means) / scale**0.5, 0 * means, 1e-5)
    close((found.variance[t].numpy().reshape(means.shape) - variances) / scale, 0 * means, 1e-6)


@torch.no_grad()
def check_everything(name, c0, engine, y):
    kalman, system = KalmanFilter(model_for(name, c0), engine), SYSTEMS[name]
    total, errors, means, variances = exact(system, c0, y)
    result, lagged = kalman(y), kalman.smooth(y, lag=2)
    close(result.log_likelihood, float(total), 1e-6)
    close(kalman.pit(y), stats.norm.cdf(errors), 1e-6)
    assert_moments(kalman.smooth(y), slice(None), means, variances)
    for t in range(8):
        for found, upto in ((result, t + 1), (lagged, t + 3)):
            assert_moments(found, t, *(part[t] for part in exact(system, c0, y[:upto])[2:]))
    ahead = exact(system, c0, [*y, np.nan, np.nan])
    assert_moments(kalman.forecast(result.state, 2, paths=2, seed=0).states, 1, ahead[2][-1], ahead[3][-1])
    free = variances > 1e-4 * VARIANCE
    for method in ("ffbs", "durbin-koopman"):
        paths = kalman.sample_paths(y, 500, seed=0, method=method).numpy().reshape(-1, *means.shape)
        scores = (paths - means)[:, free] / variances[free] ** 0.5
        assert_mean(scores, 0.0)
        assert_mean(scores**2, 1.0)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("name", "c0"), [("level", 1e15), ("trend", 1e12), ("hodrick-prescott", 1e7)])
def test_every_call_is_exact(name, c0):
    check_everything(name, c0, "auto", series(12))


@pytest.mark.slow
@pytest.mark.parametrize("c0", [1e-3, 1e7, 1e12])
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_call_is_exact_on_longer_series(name, c0):
    check_everything(name, c0, "fused", series(60))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend", "seasons", "damped"])
def test_a_large_state_leaves_its_factors_after_the_opening(name, monkeypatch):
    monkeypatch.setattr(diffuse, "_MOST_FUSED_WORK", 0)
    check_everything(name, 1e12, "auto", series(40))


@pytest.mark.parametrize("steps", [12, pytest.param(60, marks=pytest.mark.slow)])
def test_gradients(steps):
    def dynamics(self, step):
        matrix = torch.tensor([[1.0, 1], [0, 0]]) + self.damping[..., None, None] * torch.tensor([[0.0, 0], [0, 1]])
        return Linear(matrix, VARIANCE * self.shock)

    def slopes(damping, shock):
        total, _, means, _ = exact(([[1, 1], [0, damping]], [shock, shock], [1, 0], 1), 1e12, y)
        return np.array([float(total), means[0, 1] / SD])

    y, step = series(steps), 1e-4
    model = linear_model(([0.0, 0.0], 1e12), dynamics, Linear([1.0, 0], VARIANCE), damping=Param(0.9), shock=Param(0.1))
    kalman = KalmanFilter(model.double(), "fused" if steps > 12 else "auto")
    results = kalman.log_likelihood(y), kalman.smooth(y).mean[0, 1] / SD
    found = [torch.stack(torch.autograd.grad(each, list(model.parameters()))) for each in results]
    expected = [(slopes(0.9 + a, 0.1 + b) - slopes(0.9 - a, 0.1 - b)) / (2 * step) for a, b in step * np.eye(2)]
    np.testing.assert_allclose(torch.stack(found).T, expected, rtol=1e-4)


def test_failed_runs_leave_the_others_alone():
    twice = linear_model(([0.0, 0.0], 1e12), Linear([[1.0, 1], [0, 1]], 1.0), Linear([[1.0, 0], [3.0, 0]], 0.0))
    y = np.array([0.1, -0.7, 0.3, 0.5])[:, None] * [1.0, 3.0]
    batch = np.stack([y, y, y])
    batch[1, 1, 1] = batch[2, 3, 1] = 9.0
    with pytest.warns(SMCWarning, match="t=1"):
        result, smoothed = KalmanFilter(twice)(batch), KalmanFilter(twice).smooth(batch)
    total = exact(([[1, 1], [0, 1]], [1 / VARIANCE] * 2, [1, 0], 0), 1e12, y[:, 0])[0]
    close(result.log_likelihood, [float(total), -np.inf, -np.inf])
    assert result.mean.isnan().any(-1).sum(-1).tolist() == [0, 3, 1]
    assert smoothed.mean.isnan().any(-1).sum(-1).tolist() == [0, 4, 4]
    broken = linear_model(([0.0, 0.0], 1e12), lambda self, step: Linear(1.0, 0.5 - step.t), Linear([1.0, 1], 1.0))
    with pytest.raises(ModelError, match=r"dynamics gave NaN.*t=1"):
        KalmanFilter(broken)([1.0, 2.0, 3.0])


def test_stepping_is_right_or_says_why_not():
    kalman, y = KalmanFilter(model_for("trend", 1e12)), series(5, gaps=())
    close(kalman(y[1:], state=kalman(y[:1]).state).log_likelihood, float(exact(SYSTEMS["trend"], 1e12, y)[0]), 1e-6)
    with pytest.warns(SMCWarning, match="in one call"):
        kalman(y[2:], state=kalman([y[0], np.nan]).state)


@torch.no_grad()
def test_one_kernel_can_run_the_whole_series():
    task = KalmanFilter(model_for("trend", 1e12)).bind(y := series(12))
    found = engines.run(diffuse.wholly_in_factors(task.job), "auto").log_likelihood
    close(found, [float(exact(SYSTEMS["trend"], 1e12, y)[0])], 1e-6)


def test_a_start_beyond_float64_warns():
    with pytest.warns(SMCWarning, match=r"\(c0\) smaller"):
        KalmanFilter(model_for("trend", 1e25)).log_likelihood(series(12))


def test_a_sampler_sees_the_same_likelihood():
    model = torchsmc.models.LocalLinearTrend(c0=1e12).double()
    model.set_params({"sigma2": 1e-8, "tau2": 1e-8, "omega2": 1e-10})
    y = 1e-4 * np.random.default_rng(0).normal(size=30).cumsum()
    kalman = torchsmc.KalmanFilter(model)
    likelihood = Likelihood(kalman, ParameterSpace(model), y)
    found = likelihood(np.array([1e-8, 1e-8, 1e-10]), np.zeros(1, np.uint64))
    assert found == pytest.approx(kalman.log_likelihood(y).item(), abs=1e-5)
