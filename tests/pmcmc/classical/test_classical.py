import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

from pmcmc.classical import LinearGibbs, SVGibbs, sweeps
from pmcmc.classical.parameters import Conjugate
from tests import oracles
from tests.checks import assert_posterior
from tests.pmcmc import cases
from tests.pmcmc.cases import briefly, same_draws
from torchsmc import ModelError, Param, models
from torchsmc.batching.space import ParameterSpace

EXACT = ["mixture", "independence", "random-walk"]


@pytest.mark.thinned(4)
@pytest.mark.parametrize(
    ("case", "method"),
    [
        (cases.local_level, "ffbs"),
        (cases.ar1, "ffbs"),
        (cases.ar1, "single-move"),
        (lambda: cases.ar1("independent"), "ffbs"),
        pytest.param(lambda: cases.ar1("mixed"), "ffbs", marks=pytest.mark.slow),
    ],
)
def test_linear_posterior(case, method):
    case().check(case().sample(LinearGibbs(case().model, method, paths=500)))


@pytest.mark.thinned(3)
@pytest.mark.parametrize("method", EXACT)
def test_conjugate_sv_posterior_with_zero_and_missing_returns(method):
    case = cases.conjugate_sv()
    case.check(case.sample(SVGibbs(case.model, method, paths=400), draws=10_000))


@pytest.mark.slow
def test_stationary_sv_posterior():
    case = cases.stationary_sv()
    case.check(case.sample(SVGibbs(case.model, paths=400), draws=3000))


def test_the_correction_makes_even_a_poor_mixture_exact_in_short_stretches(monkeypatch):
    monkeypatch.setattr("pmcmc.classical.volatility._TABLE", np.array([[0.0, 0.0], [-3.0, 1.0], [0.2, 0.7]]))
    monkeypatch.setattr("pmcmc.classical.volatility._STRETCH", 3)
    monkeypatch.setattr("pmcmc.classical.volatility._Kernel._single_moves", lambda *_: 0.0)
    case = cases.conjugate_sv()
    case.check(case.sample(SVGibbs(case.model, paths=400), draws=8000))


def test_the_mixture_is_close_enough_to_be_accepted_on_a_long_series():
    model = models.ConjugateSV(0.0, 0.95, Param(0.05, dist.InverseGamma(50.0, 2.5)), c0=0.5)
    y = model.simulate(3000, seed=0).observations
    y[::50] = 0
    assert briefly(SVGibbs(model), y).stats["accepted"].mean() > 0.6


def test_the_normal_approximation_is_the_linear_model_of_log_squares():
    y = np.array([np.nan, 1.9, -2.6, 0.3, -1.2])
    linear = models.AR1Noise(sigma2=np.pi**2 / 2)
    volatility = models.ConjugateSV(*(linear.declared_params()[name] for name in ("alpha", "beta", "tau2")))
    one = briefly(SVGibbs(volatility, "normal"), y, warmup=500)
    other = briefly(LinearGibbs(linear), np.log(y**2) + 1.2703628, warmup=500)
    torch.testing.assert_close(dict(one), dict(other), atol=1e-4, rtol=0)  # common random numbers couple the chains


@settings(max_examples=20)
@given(st.integers(0, 5), st.integers(1, 6), st.floats(-1.2, 1.2), st.integers(0, 99))
def test_ffbs_draws_any_stretch_from_its_exact_law(start, length, beta, seed):
    generator, stop = np.random.default_rng(seed), min(start + length, 6)
    y, x = np.where(generator.random(5) < 0.3, np.nan, generator.normal(size=5)), generator.normal(size=6)
    shift, precision = np.r_[0, np.nan_to_num(y)] / 0.7, np.r_[0, np.isfinite(y)] / 0.7
    difference = np.eye(6) - beta * np.eye(6, k=-1)
    whitened = difference.T / np.r_[2.0, np.full(5, 0.4)]
    joint, linear = whitened @ difference + np.diag(precision), whitened @ np.r_[1.0, np.full(5, 0.3)] + shift
    inside = (np.arange(6) >= start) & (np.arange(6) < stop)
    covariance = np.linalg.inv(joint[inside][:, inside])

    def drawn(z):
        sweeps.ffbs(path := x.copy(), start, stop, (0.3, beta, 0.4, 1.0, 2.0), shift, precision, z)
        assert (path == x)[~inside].all()
        return path[inside]

    mean = drawn(np.zeros(6))
    root = np.array([drawn(z) - mean for z in np.eye(6)])
    np.testing.assert_allclose(mean, covariance @ (linear[inside] - joint[inside][:, ~inside] @ x[~inside]), atol=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


def test_only_conjugate_priors_are_read_as_conjugate():
    def read(**keywords):
        return Conjugate.read(ParameterSpace(models.AR1Noise(**keywords)))

    assert read().variances == {"tau2": (5, 2.5), "sigma2": (5, 5)}
    assert read(tau2=0.25).coefficients["beta"] == pytest.approx((0.9, 0.25, 0))
    assert read(beta=Param(0.5, lambda model: dist.Normal(0.0, model.tau2))) is None
    assert read(beta=Param(0.5, lambda model: dist.Normal(model.alpha, 1.0))) is None
    assert read(tau2=Param(0.5, dist.InverseGamma(2.0, 2.0), dist.constraints.interval(0, 1))) is None
    assert read(m0=Param(0.0, dist.Normal(0.0, 1.0))) is None


def test_a_batch_shares_its_parameters():
    y = np.array([[0.3, 2.5, -1.0, 0.8], [4.0, np.nan, 2.0, 5.1]])
    grid = np.linspace(0.1, 12, 400)
    one = np.ones((1, 1))
    density = [
        sum(oracles.dense_gaussian(row[:, None], one, 0.1 * one, one, v * one, [0], 10)[0] for row in y) for v in grid
    ]
    weights = np.exp(density - 6 * np.log(grid) - 4 / grid)
    mean, square = (np.average(grid**k, weights=weights) for k in (1, 2))
    posterior = briefly(LinearGibbs(models.LocalLevel(tau2=0.1), paths=4), y, draws=2000)
    assert_posterior(posterior, {"sigma2": mean}, {"sigma2": np.sqrt(square - mean**2)})
    assert posterior.paths.shape == (1, 4, 2, 4)


@pytest.mark.parametrize("y", [[], [np.nan] * 3])
def test_no_data_gives_the_prior(y):
    posterior = briefly(LinearGibbs(models.AR1Noise(tau2=0.25, sigma2=1.0, c0=0.1)), y, draws=3000)
    assert_posterior(posterior, {"alpha": 0.0, "beta": 0.9}, {"alpha": 0.5, "beta": 0.5})
    assert briefly(SVGibbs(models.SV()), y).paths.shape == (1, 20, len(y))


def test_the_exact_methods_agree_about_a_50_sigma_outlier():
    y = np.random.default_rng(0).normal(size=21)
    y[10] = 50
    model = models.SV(mu=Param(0.0, dist.Normal(0.0, 0.1)), phi=0.5, tau2=0.05)
    exact = oracles.on_grid(
        y,
        np.linspace(-2, 6, 300),
        lambda x: oracles.log_normal(x, 0, (0.05 / 0.75) ** 0.5),
        lambda t, before, x: oracles.log_normal(x, 0.5 * before, 0.05**0.5),
        lambda t, value, x: oracles.log_normal(value, 0, np.exp(x / 2)),
    ).moments("smoothed")
    for method in EXACT:
        peak = briefly(SVGibbs(model, method, paths=300), y, draws=600, warmup=100).paths[0, :, 10]
        assert abs(peak.mean() - exact[0][10]) < exact[1][10] ** 0.5, method


def test_a_high_level_costs_no_digits():
    y = np.random.default_rng(0).normal(size=50)
    low, high = (briefly(LinearGibbs(models.LocalLevel(m0=level)), y + level) for level in (0.0, 2.0**27))
    torch.testing.assert_close(dict(low), dict(high), rtol=1e-5, atol=0)


def test_a_checkpoint_resumes_exactly_and_knows_its_method(tmp_path):
    sampler, file = SVGibbs(models.SV()), tmp_path / "run"
    briefly(sampler, cases.RETURNS, draws=5, checkpoint=file)
    assert same_draws(briefly(sampler, cases.RETURNS, checkpoint=file), briefly(sampler, cases.RETURNS))
    with pytest.raises(ValueError, match="method"):
        briefly(SVGibbs(models.SV(), "normal"), cases.RETURNS, checkpoint=file)


def test_other_models_are_refused_by_name():
    class Changed(models.SV):
        pass

    for sampler, model, words in [
        (LinearGibbs, models.SV(), "not for SV"),
        (SVGibbs, models.LeverageSV(), "not for LeverageSV"),
        (SVGibbs, Changed(), "not for Changed"),
        (SVGibbs, models.SV(df=5.0), "Student t"),
        (LinearGibbs, models.LocalLevel(tau2=0.0), "tau2 is zero"),
        (LinearGibbs, models.LocalLevel(1.0, 1.0), "no parameter"),
    ]:
        with pytest.raises(ModelError, match=words):
            briefly(sampler(model), cases.LEVELS)
    with pytest.raises(ValueError, match="Did you mean 'single-move'"):
        LinearGibbs(models.LocalLevel(), "single_move")
    with pytest.raises(TypeError, match="takes a model"):
        SVGibbs("SV")


def test_sweeps_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert sweeps._compiled(sweeps._log_return.py_func)(2.0, 0.0) == -1.0
