"""Structural models, beside statsmodels and plain integration."""

import itertools
import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, stats
from statsmodels.tsa.statespace.initialization import Initialization

import pmcmc
import torchsmc
from pmcmc.chains.identity import describe_model
from tests.checks import assert_mean
from torchsmc import KalmanFilter, ModelError, TwistedFilter
from torchsmc.batching.space import ParameterSpace
from torchsmc.filters.likelihood import Likelihood
from torchsmc.models import Structural, StructuralCounts

MACRO = sm.datasets.macrodata.load_pandas().data[:60]
Y = MACRO["unemp"].to_numpy() + np.tile([0.5, -0.2, 0.1, -0.4], 15) + np.random.default_rng(0).normal(0, 0.4, 60)
Y[[0, 2, 6, 10, 30]] = math.nan  # so one season goes unseen for years
X = MACRO[["infl", "tbilrate"]].to_numpy()
CASES = {  # our options and values, and those of statsmodels
    "seasons": (
        {"slope": True, "seasonal": 4, "regressors": 2, "coefficients": (0.1, -0.3)},
        {"level": "lltrend", "seasonal": 4, "exog": X},
        [0.25, 0.01, 1e-4, 9e-4, 0.1, -0.3],
    ),
    "months": ({"seasonal": 12}, {"level": "llevel", "seasonal": 12}, [0.25, 0.01, 9e-4]),
    "two periods": (
        {"seasonal": (3, 7.5), "harmonics": (None, 2), "seasonal_sd": (0.1, 0.2)},
        {"level": "llevel", "seasonal": 3, "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
        [0.25, 0.01, 0.01, 0.04],
    ),
    "undamped cycle": (
        {"cycle": 20, "cycle_damping": 1},
        {"level": "llevel", "cycle": True, "stochastic_cycle": True},
        [0.25, 0.01, 0.01, math.pi / 10],
    ),
    "cycle": (
        {"cycle": 20},
        {"level": "llevel", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
        [0.25, 0.01, 0.01, math.pi / 10, 0.9],
    ),
}


def assert_close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(
        torch.as_tensor(ours, dtype=torch.float64).detach(), theirs, rtol=tolerance, atol=tolerance
    )


@pytest.mark.thinned(3)
@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_the_moments_and_components_are_those_of_statsmodels(case, engine):
    options, their_options, values = CASES[case]
    theirs = sm.tsa.UnobservedComponents(Y, use_exact_diffuse=True, **their_options)
    if case == "cycle":  # which statsmodels would start diffuse too
        theirs.ssm.initialization = Initialization(3)
        theirs.ssm.initialization.set(0, "diffuse")
        theirs.ssm.initialization.set((1, 3), "stationary")
    theirs = theirs.smooth(values)
    model = Structural(**options)
    inputs = their_options.get("exog")
    kalman = KalmanFilter(model, engine)
    result = kalman(Y, inputs=inputs)
    smoothed = kalman.smooth(Y, inputs=inputs, functions=model.components)
    known = theirs.nobs_diffuse - 1
    assert_close(result.log_predictive.cumsum(0)[known:], theirs.llf_obs.cumsum()[known:])
    assert result.variance.isinf().any(-1).tolist() == [t < known for t in range(len(Y))]
    assert_close(result.mean[known:], theirs.filtered_state.T[known:])
    assert_close(result.covariance[known:], theirs.filtered_state_cov.T[known:])
    assert_close(smoothed.mean, theirs.smoothed_state.T)
    assert_close(smoothed.covariance, theirs.smoothed_state_cov.T)

    parts = smoothed.functions
    assert_close(smoothed.mean[:, smoothed.names.index("level")], theirs.level.smoothed)
    assert_close(parts["level"].variance, theirs.level.smoothed_cov)
    assert_close(parts["signal"].mean, theirs.smoother_results.smoothed_forecasts[0], 1e-7)
    assert_close(sum(parts[name].mean for name in parts.keys() - {"slope", "signal"}), parts["signal"].mean)


@pytest.mark.slow
def test_all_the_harmonics_span_the_seasons():
    fixed = {"seasonal": 4, "seasonal_sd": 0.0}
    found = []
    for model in (Structural(**fixed), Structural(**fixed, harmonics=2)):
        found.append(KalmanFilter(model).smooth(Y[:20], functions=model.components).functions["seasonal"])
    assert_close(found[0].mean, found[1].mean.detach())
    assert_close(found[0].variance, found[1].variance.detach())


@pytest.mark.slow
@torch.no_grad()
def test_parts_that_cannot_be_told_apart_stay_diffuse_however_long_the_series():
    y = np.random.default_rng(0).normal(size=3000)
    model = Structural(slope=True, seasonal=(3, 6), harmonics=(None, 2))
    unknown = KalmanFilter(model)(y).variance[20:].isinf()
    assert (unknown == torch.tensor([False, False, True, True, False, False, True, True])).all()


@pytest.mark.slow
def test_fit_finds_the_maximum_of_statsmodels():
    y = (
        Structural(seasonal=4, seasonal_sd=0.2, level_sd=0.3, c0=1.0)
        .simulate(120, seed=0)
        .observations.double()
        .numpy()
    )
    y[[1, 5, 50]] = math.nan
    theirs = sm.tsa.UnobservedComponents(y, "llevel", seasonal=4, use_exact_diffuse=True)
    best = optimize.root(theirs.score, theirs.fit(disp=False).params, tol=1e-12).x
    ours = torchsmc.fit(Structural(seasonal=4), y, tolerance=1e-12, progress=False)
    assert_close([ours.params[name] ** 2 for name in ("noise_sd", "level_sd", "seasonal_sd")], best, 1e-6)
    assert_close(ours.log_likelihood, theirs.loglike(best))


@pytest.mark.slow
def test_a_sampler_compiles_a_monthly_model_of_all_the_parts():
    kalman = KalmanFilter(Structural(slope=True, seasonal=12, cycle=40), "fused")
    space = ParameterSpace(kalman.model)
    values = space.flatten(kalman.model.param_values(torch.float64)).detach().numpy()
    assert_close(kalman.log_likelihood(Y), Likelihood(kalman, space, Y)(values, np.zeros(1, np.uint64)))


LAWS = {
    "poisson": ({"exposure": True}, lambda signal, last: stats.poisson(last * np.exp(signal))),
    "binomial": ({}, lambda signal, last: stats.binom(last, 1 / (1 + np.exp(-signal)))),
    "negative-binomial": (
        {"exposure": True, "size": 3.0},
        lambda signal, last: stats.nbinom(3, 3 / (3 + last * np.exp(signal))),
    ),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("family", LAWS)
def test_the_likelihood_of_counts_is_that_of_a_grid(family):
    options, law = LAWS[family]
    y = np.array([3, 0, math.nan, 7, 12.0])
    inputs = np.array([[0.5, 10], [-1, 4], [0, 9], [1, 12], [2, 15]])
    grid = np.linspace(-7, 7, 701)
    weights = stats.norm(-0.5).pdf(grid) * 0.02
    for count, (regressor, last) in zip(y, inputs, strict=True):
        weights = stats.norm(grid, 0.3).pdf(grid[:, None]) @ weights * 0.02
        weights *= 1 if math.isnan(count) else law(grid + 0.4 * regressor, last).pmf(count)
    model = StructuralCounts(family, regressors=1, coefficients=0.4, level_sd=0.3, m0=-0.5, **options)
    found = TwistedFilter(model, engine="tensor").log_likelihood(y, inputs=inputs, replicates=64, seed=0)
    assert_mean(found.exp() / weights.sum(), 1.0, slack=1e-4)


@pytest.mark.slow
def test_pmmh_converges_untuned_on_seasonal_counts():
    inputs = (np.arange(100) > 60).astype(float)
    truth = {"level_sd": 0.05, "seasonal_sd": 0.05, "coefficients": [-0.5], "m0": 3.0}
    model = StructuralCounts(seasonal=4, regressors=1)
    y = model.simulate(100, params=truth, inputs=inputs, seed=0).observations
    posterior = pmcmc.PMMH(model).sample(y, inputs=inputs, draws=1000, warmup=1000, seed=0, progress=False)
    table = posterior.summary()
    assert isinstance(posterior.filter, TwistedFilter)
    assert (table["r_hat"] < 1.02).all()
    assert ((table["mean"] - [0.05, 0.05, -0.5]).abs() < 4 * table["sd"]).all()


def test_scaled_priors_follow_the_units_of_the_data_and_of_each_regressor():
    model = Structural(slope=True, seasonal=4, cycle=20, regressors=2, seasonal_sd=0.0)
    units = np.array([1e3, 1e-2])
    plain = model.scaled_to(Y, X)
    scaled = model.scaled_to(1e4 * Y, units * X)
    assert scaled.suits(1e4 * Y, units * X)
    assert not plain.suits(1e4 * Y, units * X)
    assert not plain.suits(Y, X / 1e4)
    assert scaled.c0.isinf().all()
    assert scaled.seasonal_sd == 0
    assert_close(scaled.coefficients, 1e4 * plain.coefficients.detach() / torch.tensor(units), 1e-4)
    for name in ("level_sd", "slope_sd", "cycle_sd", "noise_sd"):
        assert_close(getattr(scaled, name), 1e4 * getattr(plain, name).item(), 1e-4)


@pytest.mark.parametrize(("family", "signal"), [("poisson", math.log(0.002)), ("binomial", math.log(0.002 / 0.998))])
def test_scaling_puts_the_first_level_where_the_counts_are(family, signal):
    model = StructuralCounts(family, exposure=family == "poisson")
    y = np.array([math.nan, 2000, 4100, 1900])
    population = np.array([1e6, 1e6, 2e6, 1e6])
    assert not model.suits(y, population)
    assert model.scaled_to(y, population).m0.item() == pytest.approx(signal, abs=0.01)


def test_every_option_tells_one_model_from_another():
    options = [{}, {"slope": True}, {"seasonal": 4}, {"seasonal": 5}, {"seasonal": 4, "harmonics": 2}, {"cycle": 9}]
    options += [{"regressors": 1}, {"exposure": True}, {"family": "binomial"}, {"family": "binomial", "trials": 3}]
    described = [describe_model(StructuralCounts(**each)) for each in options]
    assert all(one != other for one, other in itertools.combinations(described, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasonal": True}, "at least 2"),
        ({"seasonal": "12"}, "at least 2"),
        ({"seasonal": 52.18}, "Give harmonics"),
        ({"seasonal": 12, "harmonics": 7}, "at most 6"),
        ({"seasonal": (7, 7)}, "different periods"),
        ({"harmonics": 2}, "seasonal="),
        ({"slope_sd": 0.0}, "slope=True"),
        ({"slope": 0.1}, "True or False"),
        ({"cycle": True}, "above 2"),
        ({"size": 2.0}, "negative-binomial"),
        ({"trials": 2}, "binomial"),
        ({"family": "binomial", "exposure": True}, "other than"),
        ({"c0": math.inf}, "finite value"),
    ],
)
def test_options_that_make_no_model_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StructuralCounts(**options)


@pytest.mark.thinned(2)
@pytest.mark.parametrize("inputs", [None, X[:, 0]])
def test_the_inputs_must_have_the_declared_columns(inputs):
    with pytest.raises(ModelError, match="needs inputs= with 2 columns"):
        KalmanFilter(Structural(regressors=2))(Y, inputs=inputs)
