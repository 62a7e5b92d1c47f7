"""States and their functions with the parameters integrated out."""

import math

import numpy as np
import pandas as pd
import torch

from pmcmc import LinearGibbs, Posterior
from torchsmc import BootstrapFilter, FiniteStateFilter, KalmanFilter, models

Y = [1.5, math.nan, 2.0]
DRAWS = {"tau2": torch.tensor([[0.05, 3.0]]).double(), "sigma2": torch.tensor([[2.0, 0.5]]).double()}


def test_each_path_is_seen_through_its_own_draw():
    model = models.LocalLevel(c0=1.0)
    kalman = KalmanFilter(model)
    y = [Y, [-1.0, 0.0, 1.0]]
    functions = {"scaled": lambda x, step: model.tau2 * x + step.t}
    found = Posterior(DRAWS, filter=kalman, y=y).smooth(functions=functions, paths=4000, seed=0).functions["scaled"]
    each = kalman.smooth(y, {name: value.mT for name, value in DRAWS.items()})
    exact = (DRAWS["tau2"].view(2, 1, 1) * each.mean).mean(0) + torch.arange(3)
    assert ((found.mean - exact).abs() < 5 * (found.variance / 4000).sqrt()).all()


def test_a_gibbs_samplers_own_paths_serve_with_their_own_draws(tmp_path):
    model = models.LocalLevel()
    y = pd.Series(Y, pd.period_range("2020", periods=3, freq="Y"))
    posterior = LinearGibbs(model).sample(y, draws=300, warmup=50, chains=2, seed=0, progress=False)
    posterior.save(tmp_path / "posterior.pt")
    loaded = Posterior.load(tmp_path / "posterior.pt", KalmanFilter(model))
    exact = (posterior.paths * posterior["tau2"][:, posterior.path_draws, None]).mean((0, 1))
    for each in (posterior, loaded):
        found = each.smooth(functions={"scaled": lambda x: model.tau2 * x})
        np.testing.assert_allclose(found.functions["scaled"].mean, exact, rtol=1e-5)
        assert found.index.equals(y.index)


def test_regime_probabilities_are_the_exact_ones():
    model = models.MarkovSwitching(3)
    exact = FiniteStateFilter(model).smooth(Y).probabilities.detach()
    draws = {name: getattr(model, name).detach().double()[None, None] for name in model.declared_params()}
    for found in (
        Posterior(draws, filter=FiniteStateFilter(model), y=Y).smooth(paths=2000, seed=0),
        BootstrapFilter(model, 4000).smooth(Y, seed=0),
    ):
        np.testing.assert_allclose(found.probabilities, exact, atol=5 * 0.5 / math.sqrt(2000))


def test_the_regime_is_found_within_a_named_tuple():
    found = BootstrapFilter(models.MarkovSwitchingSV(3), 100).smooth([Y, Y], seed=0)
    torch.testing.assert_close(found.probabilities @ torch.arange(3.0), found.mean.regime)
    assert BootstrapFilter(models.SV(), 10).smooth(Y, seed=0).probabilities is None
