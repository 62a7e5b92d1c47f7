"""SV's optional parts against a grid that is written from the equations, with the shocks in their natural order."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import pmcmc
import torchsmc
from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from torchsmc import models
from torchsmc.models.noncentral import NoncentralStudentT

RETURNS = np.array([np.nan, 0.4, -1.9, 0.0, -5.5, 2.6, -0.7, 1.1])
INPUTS = np.stack([np.cos(np.arange(8.0)), np.arange(8.0) / 4], -1)
BASE = {"mu": 0.3, "phi": 0.8, "tau2": 0.3}
PARTS = {
    "leverage": {"rho": -0.7},
    "tails": {"df": 4.0},
    "jumps": {"jump_probability": 0.1, "jump_mean": -1.5, "jump_variance": 6.0},
    "mean": {"intercept": 0.2, "ar": 0.4, "regressors": 2, "coefficients": [0.5, -0.3]},
}
MIXES = [mix for size in (4, 3, 2, 1) for mix in itertools.combinations(PARTS, size)]


def keywords_of(mix):
    return BASE | {name: value for part in mix for name, value in PARTS[part].items()}


def on_grid(y, mu, phi, tau2, rho=0.0, df=None, intercept=0.0, ar=0.0, coefficients=(0, 0), **jumps):
    """Given w, J and x_t, the return and x_{t+1} are jointly normal. Sum over all three."""
    x = np.linspace(-6, 7, 110)
    log_w = np.linspace(-7, 2.5, 40) if df else np.zeros(1)
    w_chances = special.softmax(df / 2 * (log_w - np.exp(log_w))) if df else [1.0]
    chance = jumps.get("jump_probability", 0.0)
    mass = special.softmax(-((x - mu) ** 2) * (1 - phi**2) / (2 * tau2))
    expected = mu + phi * (x - mu)
    total = 0.0
    for t, value in enumerate(y):
        if np.isnan(value):
            mass = mass @ stats.norm.pdf(x, expected[:, None], tau2**0.5) * (x[1] - x[0])
            continue
        starts = t == 0 or np.isnan(y[t - 1])
        centre = intercept + INPUTS[t] @ coefficients + (0 if starts else ar * (y[t - 1] - intercept))
        after = 0.0
        for (w, w_chance), jump in itertools.product(zip(np.exp(log_w), w_chances, strict=True), (0, 1)):
            factor = 1 / (w * (1 - starts * ar**2))
            variance = factor * (np.exp(x) + jump * jumps.get("jump_variance", 0.0))
            covariance = rho * np.sqrt(factor * tau2 * np.exp(x))
            miss = value - centre - jump * jumps.get("jump_mean", 0.0)
            weights = mass * w_chance * (chance if jump else 1 - chance) * stats.norm.pdf(miss, 0, variance**0.5)
            moved = expected + covariance / variance * miss
            spread = np.sqrt(tau2 - covariance**2 / variance)
            after = after + weights @ stats.norm.pdf(x, moved[:, None], spread[:, None]) * (x[1] - x[0])
        total += np.log(after.sum())
        mass = after / after.sum()
    return total


@pytest.mark.thinned(16)
@pytest.mark.parametrize("mix", MIXES, ids="+".join)
def test_every_mix_has_the_likelihood_of_its_equations(mix):
    keywords = keywords_of(mix)
    model = models.SV(**keywords)
    inputs = INPUTS if "mean" in mix else None
    pf = torchsmc.BootstrapFilter(model, 4000, engine="tensor")
    found = pf.log_likelihood(RETURNS, inputs=inputs, replicates=64, seed=0)
    assert_unbiased(found, on_grid(RETURNS, **keywords), precision=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mix", [("leverage",), ("leverage", "tails"), ("tails", "jumps"), ("leverage", "tails", "jumps")]
)
def test_the_compiled_twisted_filter_agrees_across_a_gap(mix):
    y = np.concatenate([RETURNS[1:5], [np.nan], RETURNS[5:]])
    pf = torchsmc.TwistedFilter(models.SV(**keywords_of(mix)), 200, engine="fused")
    assert_unbiased(pf.log_likelihood(y, replicates=64, seed=0), on_grid(y, **keywords_of(mix)), precision=0.03)


def test_leverage_is_that_of_the_papers_model():
    exact = oracles.leverage_sv(RETURNS, 0.1, 0.15, 0.25, 0.8, -0.7).log_likelihood
    model = models.SV(0.3, 0.8, 0.25, rho=-0.7, intercept=0.1)
    found = torchsmc.BootstrapFilter(model, 2000, engine="tensor").log_likelihood(RETURNS, replicates=64, seed=0)
    assert_unbiased(found, exact, precision=0.02)


@pytest.mark.parametrize(("df", "tolerance"), [(2.0, 3e-4), (4.0, 1e-4), (9.0, 3e-5), (100.0, 3e-5)])
def test_the_noncentral_density_in_float32(df, tolerance):
    generator = np.random.default_rng(0)
    shift = generator.uniform(-3, 3, 200)
    y = 0.5 + 1.5 * stats.nct.rvs(df, shift / 1.5, random_state=generator)
    law = NoncentralStudentT(*(torch.tensor(each).float() for each in (df, 0.5, shift, 1.5)))
    exact = stats.nct.logpdf(y, df, shift / 1.5, 0.5, 1.5)
    np.testing.assert_allclose(law.log_prob(torch.tensor(y).float()), exact, atol=tolerance)


def test_simulated_returns_have_the_mean_and_the_leverage_of_the_equations():
    keywords = keywords_of(("leverage", "tails", "jumps")) | {"df": 8.0}
    states, y = models.SV(**keywords).simulate(2, replicates=40_000, seed=0)[:2]
    x = states.log_variance
    shock = (x[:, 1] - 0.3 - 0.8 * (x[:, 0] - 0.3)) / 0.3**0.5
    mean_stretch = 2 * math.gamma(3.5) / math.gamma(4)  # of 1 / sqrt(w)
    assert_mean(y, -0.15)
    assert_mean(y[:, 0] * shock * (-x[:, 0] / 2).exp(), -0.7 * mean_stretch)


@pytest.mark.thinned(4)
@pytest.mark.parametrize("mix", MIXES[:-3], ids="+".join)
def test_a_wild_proposal_is_unlikely_and_not_nan(mix):
    pf = torchsmc.BootstrapFilter(models.SV(**keywords_of(mix) | {"tau2": 1e4}), 200, engine="tensor")
    assert pf.log_likelihood(RETURNS, inputs=INPUTS if "mean" in mix else None, seed=0).isfinite()


def test_one_regressor_may_be_a_plain_series():
    pf = torchsmc.BootstrapFilter(models.SV(regressors=1, coefficients=0.5), 20)
    plain, column = (pf.log_likelihood(RETURNS, inputs=each, seed=0) for each in (INPUTS[:, 0], INPUTS[:, :1]))
    assert plain == column


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("count", "inputs"), [(1, None), (1, INPUTS), (2, None), (2, INPUTS[:, 0]), (3, INPUTS)])
def test_inputs_must_match_the_regressors(count, inputs):
    with pytest.raises((ValueError, torchsmc.ModelError), match="inputs="):
        torchsmc.BootstrapFilter(models.SV(regressors=count), 20)(RETURNS, inputs=inputs)


def test_a_gap_in_an_autoregression_is_named():
    with pytest.warns(torchsmc.SMCWarning, match="starts afresh"):
        torchsmc.BootstrapFilter(models.SV(mean="ar"), 20)([1.0, math.nan, 2.0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"leverage": -0.5}, "True or False"),
        ({"mean": "ar1"}, "mean"),
        ({"coefficients": 1.0}, "regressors="),
        ({"rho": -1.0}, "strictly between"),
    ],
)
def test_options_that_mean_nothing_are_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.SV(**keywords)


def test_the_gibbs_sampler_refuses_parts_that_it_would_ignore():
    with pytest.raises(torchsmc.ModelError, match="rho"):
        pmcmc.SVGibbs(models.SV(leverage=True))


def test_scaling_finds_the_mean_and_the_level_about_it():
    inputs = np.random.default_rng(0).normal(0, 0.01, 500)
    truth = models.SV(mu=4.0, tau2=1e-4, intercept=300.0, ar=0.8, regressors=1, coefficients=2000.0)
    y = truth.simulate(500, inputs=inputs, seed=0).observations
    model = models.SV(mean="ar", regressors=1, jumps=True, leverage=True)
    scaled = model.scaled_to(y, inputs)
    assert not model.suits(y, inputs)
    assert scaled.suits(y, inputs)
    for name in ("mu", "intercept", "ar", "coefficients"):
        assert getattr(scaled, name).item() == pytest.approx(getattr(truth, name).item(), rel=0.1)
