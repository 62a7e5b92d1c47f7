"""One-step-ahead, fitted and imputed observations, against a dense joint normal law."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

import torchsmc
from pmcmc import SMC2, Posterior
from tests.user_models import model_of
from torchsmc import BootstrapFilter, FiniteStateFilter, KalmanFilter, ModelError, models
from torchsmc.filters import rolling

NOISE = np.array([[1.0, 0.6], [0.6, 0.8]])
LOADINGS = np.array([[1.0], [0.5]])
Y = pd.DataFrame([[0.5, 1.0], [2.0, math.nan], [math.nan, math.nan], [-1.0, 0.3]], columns=["a", "b"])
KINDS = ("one-step", "fitted", "imputed")


class Pair(torchsmc.LinearGaussianModel):
    """Two views of one autoregression, with correlated errors."""

    def __init__(self):
        super().__init__()
        self.tau2 = torchsmc.Param(0.5, dist.LogNormal(0.0, 1.0))

    def initial_moments(self):
        return [0.0], [[1.0]]

    def dynamics(self, step):
        return torchsmc.Linear([[0.8]], self.tau2[..., None, None])

    def measurement(self, step):
        return torchsmc.Linear(LOADINGS.tolist(), NOISE.tolist())


def dense(kind, tau2=0.5):
    """The means and variances `[T, 2]`, by conditioning the joint law of all signals and observations."""
    steps = len(Y)
    shocks = np.tril(0.8 ** np.subtract.outer(np.arange(steps + 1), np.arange(steps + 1)).astype(float))[1:]
    signal = np.kron(shocks @ np.diag([1.0] + [tau2] * steps) @ shocks.T, LOADINGS @ LOADINGS.T)
    whole = signal + np.kron(np.eye(steps), NOISE)
    target = signal if kind == "fitted" else whole
    y = Y.to_numpy().ravel()
    moments = []
    for i in range(len(y)):
        given = ~np.isnan(y) & (np.arange(len(y)) < (i - i % 2 if kind == "one-step" else len(y)))
        gain = np.linalg.solve(whole[np.ix_(given, given)], target[given, i])
        moments.append((gain @ y[given], max(target[i, i] - gain @ target[given, i], 0)))
    return np.array(moments).T.reshape(2, steps, 2)


def assert_close(found, mean, variance, draws):
    assert (np.abs(found.mean.numpy() - mean) <= 5 * np.sqrt(variance / draws) + 1e-6).all()
    np.testing.assert_allclose(found.variance, variance, rtol=5 * math.sqrt(2 / draws), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_kalman_filter_is_exact(kind):
    found = KalmanFilter(Pair().double()).predict(Y, kind=kind, quantiles=0.5)
    np.testing.assert_allclose([found.mean, found.variance], dense(kind), atol=1e-6)
    assert list(found.to_frame(named=True)["b"]) == ["mean", "sd", "50%"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_particle_filter_agrees_in_a_batch_and_in_pieces(kind, monkeypatch):
    monkeypatch.setattr(rolling, "_PARTICLES_A_PIECE", 3 * 2 * 10_000)
    monkeypatch.setattr(rolling, "_VALUES_A_PIECE", 2 * 2 * 3 * 4000)
    found = BootstrapFilter(Pair(), 10_000).predict(Y, {"tau2": [0.5, 2.0]}, kind=kind, paths=4000, seed=0)
    assert_close(found, *np.stack([dense(kind), dense(kind, 2.0)], 1), draws=2000)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("kind", "exact"), [*((kind, True) for kind in KINDS), ("one-step", False)])
def test_a_posterior_mixes_over_its_draws(kind, exact):
    y = np.stack([Y, -Y])
    filter = KalmanFilter(Pair()) if exact else BootstrapFilter(Pair(), 300)
    posterior = Posterior({"tau2": torch.tensor([[0.1, 3.0]]).double()}, filter=filter, y=y)
    means, variances = np.stack([dense(kind, 0.1), dense(kind, 3.0)], 1)
    found = posterior.predict(kind=kind, paths=100 if kind == "one-step" else 3200, seed=0)
    assert_close(
        found, np.stack([means.mean(0), -means.mean(0)]), np.stack([variances.mean(0) + means.var(0)] * 2), 1500
    )


def test_a_diffuse_start_leaves_only_the_first_prediction_unknown():
    kalman = KalmanFilter(models.LocalLevel(c0=math.inf))
    draws = {"sigma2": torch.ones(1, 1).double(), "tau2": torch.ones(1, 1).double()}
    exact = kalman.predict([5.0, 1.0], {"sigma2": 1.0, "tau2": 1.0})
    assert exact.variance.tolist() == pytest.approx([math.inf, 3.0])
    found = Posterior(draws, filter=kalman, y=[5.0, 1.0]).predict(seed=0)
    assert found.mean[0].isnan()
    assert found.mean[1].item() == pytest.approx(5.0, abs=5 * math.sqrt(3 / 3200))


def test_regimes_give_a_mixture():
    filter = FiniteStateFilter(models.MarkovSwitching(mu=(-2.0, 3.0)))
    y = [3.0, math.nan, -2.5]
    exact = filter.smooth(y).probabilities.detach() @ torch.tensor([-2.0, 3.0]).double()
    found = filter.predict(y, kind="fitted", paths=4000, seed=0)
    assert ((found.mean - exact).abs() < 5 * 2.5 / math.sqrt(4000)).all()


@pytest.mark.slow
def test_smc2_predicts_with_the_parameters_integrated_out():
    learner = SMC2(KalmanFilter(Pair()), 2000)
    found = learner.predict(Y, paths=20_000, seed=0)
    assert found.variance[0, 0].item() == pytest.approx(0.64 + math.exp(0.5) + 1, rel=0.1)
    assert learner.predict(Y, kind="imputed", paths=100, seed=0).mean[1, 0] == 2.0


def test_what_cannot_be_predicted_is_refused():
    with pytest.raises(ValueError, match="one-step"):
        KalmanFilter(Pair()).predict(Y, kind="smoothed")
    with pytest.raises(ValueError, match="empty"):
        KalmanFilter(Pair()).predict(Y[:0])
    bent = model_of(
        observation=lambda self, x, step: dist.TransformedDistribution(dist.Normal(x, 1.0), dist.ExpTransform())
    )
    with pytest.raises(ModelError, match="does not know its mean"):
        BootstrapFilter(bent, 10).predict([1.0], kind="fitted")
