"""Forecasts, PIT residuals and saved states."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from tests.places import FILES
from tests.user_models import Counts, Regimes, Rotation, model_of
from torchsmc import AuxiliaryFilter, BootstrapFilter, FilterState, GuidedFilter, Param, SMCWarning
from torchsmc.models import LeverageSV

COUNTS = torch.tensor([1.0, 0.0, 3.0, math.nan, 6.0, 9.0])


def test_forecasts_and_their_scores_match_the_grid(engine):
    pf, outcomes = AuxiliaryFilter(Counts(), 1000, engine=engine), [4.0, math.nan, 0.0]
    state = pf(COUNTS, replicates=64, seed=0).state
    found = pf.forecast(state, 3, seed=1, y=outcomes, paths=1000, functions={"rate": torch.exp})
    exact = Counts.exact([*COUNTS, *[math.nan] * 3])
    (mean, variance), (rate, spread) = (np.array(exact.moments(function=f))[:, -3:] for f in (np.positive, np.exp))
    assert_mean(found.states.mean, mean)
    assert_mean(found.states.variance, variance)
    assert_mean(found.states.functions["rate"].mean, rate)
    assert_mean(found.observations.mean, rate)
    assert_mean(found.observations.variance, rate + spread)
    points = [np.interp(0.95, mass.cumsum() - mass / 2, exact.grid) for mass in exact.filtered[-3:]]
    assert_mean(found.states.quantiles[0.95], points, slack=0.005)  # the grid's own spacing
    chances = [exact.filtered[h - 3] @ stats.poisson.pmf(outcomes[h], np.exp(exact.grid)) for h in (0, 2)]
    assert_mean(found.log_score.exp(), [chances[0], 1, chances[1]])
    assert found.paths.observations.shape == (64, 1000, 3)


def test_the_first_forecast_step_reads_the_last_return():
    y, pf = [0.5, -1.0, -4.0], BootstrapFilter(LeverageSV(**oracles.FLURY_SHEPHARD), 1000)
    found = pf.forecast(pf(y, replicates=64, seed=0).state, 2, seed=0, paths=1000)
    exact = oracles.leverage_sv([*y, math.nan, math.nan], **oracles.FLURY_SHEPHARD)
    assert_mean(found.states.mean, exact.moments()[0][-2:])


def test_inputs_parameters_and_times_line_up():
    model = model_of(
        lambda self: torch.tensor(0.0),
        lambda self, x, step: x + self.gain * step.input + step.t,
        lambda self, x, step: dist.Normal(x + step.y_prev, 1.0),
        gain=Param(1.0),
    )
    pf = BootstrapFilter(model, 2)
    state = pf([0.0, 7.0], {"gain": [1.0, 10.0]}, inputs=[1.0, 1.0], seed=0).state
    found = pf.forecast(state, 2, inputs=[2.0, 3.0], seed=0, y=[[14.0, math.nan], [50.0, math.nan]], paths=2)
    assert found.states.mean.tolist() == [[7, 13], [43, 76]]
    np.testing.assert_allclose(found.log_score, [[stats.norm.logpdf(0), 0]] * 2, atol=1e-6)
    with pytest.raises(ValueError, match="3 steps"):
        pf.forecast(state, 3, inputs=[2.0, 3.0])


def test_a_forecast_before_any_data_and_of_no_steps():
    pf = BootstrapFilter(Regimes(), 500)
    found = pf.forecast(pf.start(replicates=64, seed=0), 1, seed=0, paths=500)
    assert_mean(found.states.mean.regime, [0.4])
    assert found.states.quantiles[0.5].regime.shape == (64, 1)
    assert pf.forecast(pf([1.0]).state, 0, y=[]).observations.mean.shape == (0,)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-02-26", periods=9),
        pd.DatetimeIndex(list(pd.date_range("2023-09-30", periods=9, freq="ME"))),
        pd.date_range("2024-03-27", periods=9, tz="Europe/London"),
        pd.period_range("2020Q1", periods=9, freq="Q"),
        pd.Index(range(1900, 1945, 5)),
    ],
    ids=["business", "inferred", "zoned", "quarters", "years"],
)
def test_regular_dates_go_on(index, tmp_path):
    pf, y = BootstrapFilter(Counts(), 5), pd.Series(1.0, index)
    state = pf(y.iloc[4:5], state=pf(y.iloc[:4]).state).state
    pf.step(state, 2.0).state.save(tmp_path / "state.pt")
    assert pf.forecast(FilterState.load(tmp_path / "state.pt"), 3, paths=5).observations.index.equals(index[6:])


def test_irregular_dates_are_not_guessed():
    dates = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-05", "2024-01-11"])
    pf = BootstrapFilter(Counts(), 5)
    state = pf(pd.Series(1.0, dates[:3])).state
    assert pf.forecast(state, 1).states.index is None
    assert pf.forecast(state, 1, index=dates[3:]).states.index.equals(dates[3:])
    assert pf.forecast(state, 1, y=pd.Series(1.0, dates[3:])).states.index.equals(dates[3:])


def test_bad_forecasts():
    pf = BootstrapFilter(Counts(), 5)
    result = pf(COUNTS)
    for wrong in (result, None):
        with pytest.raises(TypeError, match=r"result's \.state"):
            pf.forecast(wrong, 2)
    for options in ({"y": [1.0]}, {"index": range(5)}):
        with pytest.raises(ValueError, match="but the forecast has 2 steps"):
            pf.forecast(result.state, 2, **options)
    with pytest.raises(MemoryError, match="fewer steps or paths"):
        pf.forecast(result.state, 2, paths=10**12)


def exact_pit(y, exact_of, cdf):
    """The predictive law at t is the filtered one when y_t is missing."""
    laws = [exact_of([*y[:t], math.nan]) for t in range(len(y))]
    return np.array([law.filtered[-1] @ cdf(value, law.grid) for law, value in zip(laws, y, strict=True)])


class Unknown(dist.Laplace):
    def cdf(self, value):
        raise NotImplementedError


LAWS = {
    "student": (lambda x: dist.StudentT(4.0, x, 0.7), lambda x: stats.t(4, x, 0.7)),
    "poisson": (lambda x: dist.Poisson(x.exp()), lambda x: stats.poisson(np.exp(x))),
    "binomial": (lambda x: dist.Binomial(5, logits=x), lambda x: stats.binom(5, stats.logistic.cdf(x))),
    "negative": (lambda x: dist.NegativeBinomial(3.0, logits=x), lambda x: stats.nbinom(3, stats.logistic.cdf(-x))),
    "gamma": (lambda x: dist.Gamma(2.0, x.exp()), lambda x: stats.gamma(2, scale=np.exp(-x))),
    "no cdf": (lambda x: Unknown(x, 1.0), stats.laplace),
}


@pytest.mark.parametrize("name", LAWS)
def test_residuals_match_the_grid(name):
    (law, reference), y = LAWS[name], [1.0, 3.0, 2.0]
    model = model_of(
        lambda self: dist.Normal(0.0, 0.5 / 0.6),
        lambda self, x, step: dist.Normal(0.8 * x, 0.5),
        lambda self, x, step: law(x),
    )
    jump = hasattr(reference(0), "pmf")

    def exact_of(y):
        return oracles.ar1_state(
            y, 0, 0.8, 0.5, lambda t, v, x: (reference(x).logpmf if jump else reference(x).logpdf)(v)
        )

    below, upto = (exact_pit(y, exact_of, lambda v, x, gap=gap: reference(x).cdf(v - gap)) for gap in (jump, 0))
    found = BootstrapFilter(model, 1000).pit(y, replicates=64, seed=0)
    assert_mean(found, (below + upto) / 2, slack=2 / 1000)
    if jump:
        assert_mean((found - torch.tensor(below + upto) / 2) ** 2, (upto - below) ** 2 / 12, slack=1e-3)


@pytest.mark.thinned(4)
@pytest.mark.parametrize("kind", [GuidedFilter, AuxiliaryFilter])
def test_residuals_of_filters_that_look_ahead(kind, engine, monkeypatch):
    monkeypatch.setattr("torchsmc.filters.residuals._DRAWS_A_PIECE", 64 * 1000 * 2)
    y, values = [0.5, -3.0, math.nan, 1.0, -2.0], oracles.FLURY_SHEPHARD
    exact = exact_pit(
        y,
        lambda y: oracles.leverage_sv(y, **values),
        lambda value, x: stats.norm.cdf(value, values["mu"], np.exp(values["beta0"] + values["beta1"] * x)),
    )
    found = kind(LeverageSV(**values), 500, linearise=True, engine=engine).pit(y, replicates=64, seed=0)
    assert found[:, 2].isnan().all()
    assert_mean(found[:, [0, 1, 3, 4]], exact[[0, 1, 3, 4]])


@pytest.mark.parametrize("model", [Counts(), Rotation(), Regimes()], ids=lambda model: type(model).__name__)
def test_residuals_of_the_right_model_are_uniform_and_uncorrelated(model):
    y = model.simulate(10, replicates=100, seed=0).observations
    found = BootstrapFilter(model, 500, engine="tensor").pit(y, seed=1)
    assert found.shape == y.shape
    for series in found.reshape(100, 10, -1).unbind(-1):
        assert stats.kstest(series.ravel(), "uniform").pvalue > 1e-3
        assert_mean(((series[:, 1:] - 0.5) * (series[:, :-1] - 0.5)).mean(1), 0)


def test_residuals_of_no_data_and_of_an_outlier():
    pf = BootstrapFilter(model_of(), 100)
    assert pf.pit([]).shape == (0,)
    assert 0 < pf.pit([-30.0], seed=0) < 1e-100


def test_a_run_of_zero_likelihood_stays_dead_and_spoils_no_other(engine, monkeypatch):
    monkeypatch.setattr("torchsmc.filters.summaries.VALUES_A_PIECE", 40)
    pf, y = BootstrapFilter(Counts(), 20, engine=engine), torch.tensor([[1, -1, 1, 2], [1, 0, 1, 2]])
    for options in ({}, {"quantiles": [0.5]}):
        with pytest.warns(SMCWarning, match="t=1"):
            first = pf(y, seed=0, **options)
        later = pf.step(first.state, [1, 1])
        ahead = pf.forecast(later.state, 2, seed=0, paths=10)
        assert later.log_likelihood[0] == -math.inf < later.log_likelihood[1]
        for series in (first.mean[:, 1:], later.mean, ahead.observations.mean):
            assert series[0].isnan().all()
            assert series[1].isfinite().all()
    with pytest.warns(SMCWarning, match="t=1"):
        assert pf.pit(y, seed=0).isnan().tolist() == [[False, False, True, True], [False] * 4]


def test_a_version_1_state_continues(engine):
    """The file holds 64 runs of 50 particles over the first four of COUNTS, on the business days from 2024-01-01."""
    state = FilterState.load(FILES / "filter_state_v1.pt")
    pf = AuxiliaryFilter(Counts(), 50)
    result = pf(COUNTS[4:], state=FilterState(**vars(state) | {"engine": engine}))
    assert_unbiased(result.log_likelihood, Counts.exact(COUNTS, mean=1.0).log_likelihood, precision=0.1)
    assert pf.forecast(result.state, 1, paths=5).states.index[0] == pd.Timestamp("2024-01-09")
