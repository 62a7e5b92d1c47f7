"""Bayes factors, model probabilities and averages, against exact answers."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.user_models import Counts, Regimes, Rotation, model_of
from torchsmc import BootstrapFilter, SMCWarning, compare, models
from torchsmc.comparison import averaging

Y = np.array([0.3, 1.4, np.nan, 2.9, 2.2, 0.8, 1.7, 0.1])
DATED = pd.Series(Y, pd.date_range("2001-01-01", periods=len(Y), freq="MS"))


def noise(law):
    """Independent observations, whose likelihood any filter gets exactly."""
    return BootstrapFilter(model_of(observation=lambda self, x, step: law(0 * x)).double(), 2, engine="tensor")


NORMAL = noise(lambda zero: dist.Normal(zero, 1.0))
WIDE = noise(lambda zero: dist.Normal(zero, 2.0))


def counts(engine="tensor", particles=50):
    low, high = Counts(), Counts()
    high.mean = 1.5
    return {name: BootstrapFilter(m, particles, engine=engine) for name, m in {"low": low, "high": high}.items()}


def test_bayes_factors_and_probabilities_follow_bayes_rule():
    found = compare({"narrow": NORMAL, "wide": WIDE}, DATED, prior={"wide": 1, "narrow": 3})
    exact = np.nancumsum(stats.norm.logpdf(Y) - stats.norm.logpdf(Y, 0, 2))
    np.testing.assert_allclose(found.log_bayes_factor("narrow", "wide"), exact)
    np.testing.assert_allclose(found.probabilities["narrow"], special.expit(exact + math.log(3)))
    table = found.summary()
    assert table.loc["wide", "log_evidence"] == pytest.approx(np.nansum(stats.norm.logpdf(Y, 0, 2)))
    assert table.loc["narrow", "log_bayes_factor"] == pytest.approx(exact[-1])
    assert table.loc["narrow", "probability"] == pytest.approx(float(found.probabilities["narrow"][-1]))
    assert found.index.equals(DATED.index)


def test_averages_match_a_mixture_of_grids(engine):
    y = np.array([1.0, 4.0, np.nan, 2.0, 0.0, 5.0])
    low, high = ([Counts.exact(y[: t + 1], mean) for t in range(len(y))] for mean in (0.5, 1.5))
    share = special.expit([a.log_likelihood - b.log_likelihood for a, b in zip(low, high, strict=True)])
    rates = np.exp(np.concatenate([low[-1].grid, high[-1].grid]))
    mass = np.hstack([share[:, None] * low[-1].filtered, (1 - share[:, None]) * high[-1].filtered])
    options = {"functions": {"rate": torch.exp}, "quantiles": [0.9]}
    found = compare(counts(engine, 2000), y, replicates=64, seed=0, **options)
    assert_unbiased(found.log_evidence["high"], high[-1].log_likelihood)
    assert_mean(found.probabilities["low"], share)
    rate = found.averaged("rate")
    assert_mean(rate.mean, mass @ rates)
    assert_mean(rate.variance, mass @ rates**2 - (mass @ rates) ** 2)
    below = (mass * (rates <= rate.quantiles[0.9].numpy()[..., None])).sum(-1)
    assert_mean(below, 0.9, slack=0.01)  # the grid's own steps
    assert list(found.results["low"].quantiles) == list(found.results["low"].functions["rate"].quantiles) == [0.9]


@hypothesis_settings(max_examples=15)
@given(st.floats(0.01, 0.99), st.floats(0, 1), st.floats(-2, 2), st.floats(0.3, 3))
def test_mixture_quantiles_of_normals(level, weight, shift, scale):
    grid = averaging.grid_around([level])
    knots = torch.tensor(np.array([stats.norm.ppf(grid), stats.norm.ppf(grid, shift, scale)]))
    found = averaging.mixture_quantile(torch.tensor([weight, 1 - weight], dtype=torch.float64), knots, grid, level)
    exact = optimize.brentq(
        lambda x: weight * stats.norm.cdf(x) + (1 - weight) * stats.norm.cdf(x, shift, scale) - level, -20, 20
    )
    assert float(found) == pytest.approx(exact, abs=0.01 * max(scale, 1))


def test_a_named_tuple_state_is_averaged_by_field_and_regimes_stay_whole():
    pair = {name: BootstrapFilter(Regimes(), 100, engine="tensor") for name in "ab"}
    state = compare(pair, Y, seed=0, quantiles=[0.3, 0.5]).averaged()
    assert state.mean.level.shape == (len(Y),)
    assert set(state.quantiles[0.3].regime.tolist()) == {0, 1}


@pytest.mark.parametrize(
    "data", [Y, DATED, DATED.to_frame(), np.stack([Y, Y[::-1]]), pd.DataFrame({"a": Y, "b": 2 * Y})]
)
def test_a_model_of_the_logarithm_has_the_evidence_of_a_log_normal(data):
    direct = noise(lambda zero: dist.LogNormal(zero, 1.0))
    found = compare({"log": NORMAL, "direct": direct}, data, transforms={"log": torch.log}, replicates=2)
    torch.testing.assert_close(found.log_predictive["log"], found.log_predictive["direct"])
    assert (found.index is not None) == hasattr(data, "iloc")


def test_a_model_of_the_square_pays_for_the_sign():
    chi_square = noise(lambda zero: dist.Chi2(zero + 1))
    found = compare({"square": chi_square, "direct": NORMAL}, Y - 1, transforms={"square": torch.square})
    torch.testing.assert_close(found.log_predictive["square"], found.log_predictive["direct"])


def test_the_jacobian_of_a_vector_counts_the_entries_seen():
    y = np.array([[0.5, 1.0], [np.nan, -1.0], [np.nan, np.nan]])
    pf = BootstrapFilter(Rotation(), 10, engine="tensor")
    found = compare({"scaled": pf}, y, transforms={"scaled": lambda y: -3 * y}, seed=0)
    added = found.log_predictive["scaled"] - found.results["scaled"].log_predictive
    np.testing.assert_allclose(added, np.array([2, 1, 0]) * math.log(3))


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda y: (y - 0.3).abs().log(), r"not finite at y\[0\] = 0.3"),
        (torch.diff, "same data"),
        (torch.round, "not finite"),
        (lambda y: y - y.mean(), "mixes values"),
        (torch.sin, "not monotone"),
        (np.log, "torch function"),
    ],
)
def test_transforms_that_change_the_data_are_refused(transform, message):
    with pytest.raises(ValueError, match=message):
        compare({"a": NORMAL, "b": WIDE}, Y, transforms={"a": transform})


def test_different_data_is_refused():
    with pytest.raises(TypeError, match="same data"):
        compare({"a": NORMAL, "b": WIDE}, {"a": Y, "b": Y[1:]})
    with pytest.raises(ValueError, match="same data"):
        compare({"a": NORMAL, "b": BootstrapFilter(Rotation())}, np.ones((2, 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": [NORMAL]}, "must map names"),
        ({"candidates": {"a": models.SV()}}, r"LiuWestFilter\(model\)"),
        ({"prior": {"a": 1}}, "one entry for each of: a, b"),
        ({"prior": {"a": 2, "b": -1}}, "none negative"),
        ({"prior": {"a": 1, "b": math.nan}}, "finite"),
        ({"transforms": {"c": torch.log}}, "Unknown model 'c'"),
        ({"functions": {"f": {"a": torch.exp}}}, "one entry for each"),
        ({"executor": 4}, "concurrent.futures"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"candidates": {"a": NORMAL, "b": WIDE}, "y": Y} | options)


def test_unlike_states_need_a_function():
    pair = {"plain": NORMAL, "regimes": BootstrapFilter(Regimes().double(), 10, engine="tensor")}
    found = compare(pair, Y, functions={"level": {"plain": lambda x: x, "regimes": lambda x: x.level}})
    assert found.averaged("level").mean.isfinite().all()
    with pytest.raises(ValueError, match="a function of each state"):
        found.averaged()


def test_a_model_that_cannot_explain_an_observation_drops_out():
    bounded = noise(lambda zero: dist.Uniform(zero, 2.0))
    with pytest.warns(SMCWarning, match="likelihood is zero"):
        found = compare({"bounded": bounded, "wide": WIDE}, Y, quantiles=[0.5])
    assert (found.probabilities["bounded"] > 0).tolist() == [True] * 3 + [False] * 5
    state, survivor = found.averaged(), found.results["wide"]
    torch.testing.assert_close(state.mean[3:], survivor.mean[3:])
    torch.testing.assert_close(state.quantiles[0.5][3:], survivor.quantiles[0.5][3:])


@pytest.mark.parametrize("y", [[], [math.nan], [math.nan] * 3])
def test_no_data_leaves_the_prior(y):
    found = compare({"a": NORMAL, "b": WIDE}, y, prior={"a": 1, "b": 4}, transforms={"a": torch.log}, quantiles=[0.5])
    assert found.summary()["probability"].tolist() == pytest.approx([0.2, 0.8])
    assert found.averaged().quantiles[0.5].shape == (len(y),)


def test_an_error_names_its_candidate():
    with pytest.raises(ValueError, match="candidate 'beta'"):
        compare({"a": NORMAL, "beta": BootstrapFilter(models.DynamicBeta())}, Y)


def spawned():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, pytest.param(spawned, marks=pytest.mark.slow)])
def test_a_seed_gives_the_same_numbers_on_any_executor_and_in_any_company(pool):
    y, candidates, options = [1, 4, 2], counts(), {"seed": 5, "functions": {"rate": lambda x: x.exp()}}
    alone = compare({"high": candidates["high"], "twin": candidates["high"]}, y, **options)
    with pool() as executor:
        shared = compare(candidates, y, executor=executor, **options)
    assert shared.log_evidence["high"] == alone.log_evidence["high"] != alone.log_evidence["twin"]


@pytest.mark.thinned(2)
def test_learners_and_exact_filters_share_a_scale(engine):
    y, known = models.LocalLevel().simulate(12, seed=0).observations, models.LocalLevel(1.0, 0.1)
    values = stats.invgamma.ppf((np.arange(400) + 0.5) / 400, 5, scale=4)
    likelihoods = torchsmc.KalmanFilter(known).log_likelihood(y, {"sigma2": values}).detach()
    candidates = {
        "known": torchsmc.KalmanFilter(known),
        "learnt": torchsmc.ParticleLearning(models.LocalLevel(tau2=0.1), 1500, engine=engine),
    }
    found = compare(candidates, y, replicates=64, seed=0, quantiles=[0.9])
    exact = float(likelihoods.logsumexp(0)) - math.log(400) - float(found.log_evidence["known"][0])
    assert_unbiased(found.log_bayes_factor("learnt", "known")[:, -1], exact, precision=0.02)
    assert list(found.results["learnt"].param_quantiles) == [0.9]
    assert (found.averaged().quantiles[0.9] > found.averaged().mean).all()


def test_a_rival_without_the_regressors_is_not_told_off():
    class Regression(torchsmc.models.LocalLevel):
        def measurement(self, step):
            return torchsmc.Linear(1.0, self.sigma2, step.input)

    y, inputs = np.array([1.0, 3.0]), np.array([0.5, 2.0])
    plain = torchsmc.KalmanFilter(torchsmc.models.LocalLevel())
    found = torchsmc.compare({"with": torchsmc.KalmanFilter(Regression()), "without": plain}, y, inputs=inputs)
    with torch.no_grad():
        np.testing.assert_allclose(list(found.log_evidence.values()), plain.log_likelihood([y - inputs, y]))
