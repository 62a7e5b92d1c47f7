import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Independent, Normal, constraints

import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.filters.exact.support import Counts, close
from torchsmc import FiniteStateFilter, ModelError, Param, SMCWarning
from torchsmc.models.switching import MarkovSwitching

Y = np.array([0, 6, np.nan, 9, 2, 1.0])
TOTAL, PATHS, CHANCES = Counts.enumerate(Y)


def marginals(y):
    _, paths, chances = Counts.enumerate(y)
    return np.tensordot(chances, np.eye(3)[paths], 1)


def test_filtering_and_smoothing_match_enumeration(engine):
    counts = FiniteStateFilter(Counts(), engine)
    result = counts(Y, quantiles=[0.5], functions={"top": lambda x: x == 2})
    filtered = np.array([marginals(Y[: t + 1])[t] for t in range(len(Y))])
    close(result.log_likelihood, TOTAL, 1e-12)
    close(result.probabilities, filtered, 1e-12)
    close(result.mean, filtered @ [0, 1, 2], 1e-12)
    close(result.quantiles[0.5], (filtered.cumsum(1) < 0.5).sum(1))
    close(result.functions["top"].mean, filtered[:, 2], 1e-12)
    close(counts.smooth(Y).probabilities, marginals(Y), 1e-12)
    close(counts.smooth(Y, lag=1).probabilities, [marginals(Y[: t + 2])[t] for t in range(len(Y))], 1e-12)


def test_viterbi_finds_the_most_probable_path(engine):
    y = np.random.default_rng(0).poisson(3.0, (20, 5)) * np.where(np.arange(5) == 2, np.nan, 1)
    found = FiniteStateFilter(Counts(), engine).viterbi(y).numpy()
    for series, path in zip(y, found, strict=True):
        _, paths, chances = Counts.enumerate(series)
        close(chances[(paths == path).all(1)][0], chances.max(), 1e-12)


def test_paths_have_the_joint_law(engine):
    paths = FiniteStateFilter(Counts(), engine).sample_paths(Y, 5000, seed=0).numpy()
    codes = paths @ 3 ** np.arange(len(Y))[::-1]
    assert (CHANCES[codes] > 0).all()
    common = np.flatnonzero(CHANCES > 0.01)
    assert_mean(codes[:, None] == common, CHANCES[common])


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", ["BootstrapFilter", "GuidedFilter", "AuxiliaryFilter"])
def test_particle_filters_are_unbiased(name, engine):
    pf = getattr(torchsmc, name)(Counts(), 50, engine=engine)
    assert_unbiased(pf.log_likelihood(Y, replicates=400, seed=0), TOTAL)


def test_forecasts_and_residuals():
    counts, rates = FiniteStateFilter(Counts()), np.array([0.5, 3.0, 8.0])
    forecast = counts.forecast(counts(Y[:3]).state, 3, y=Y[3:], paths=4000, seed=0)
    ahead = marginals([*Y[:3], *[np.nan] * 3])[3:]
    close(forecast.states.probabilities, ahead)
    close(forecast.log_score, np.log((ahead * stats.poisson.pmf(Y[3:, None], rates)).sum(1)))
    assert_mean(forecast.paths.observations, ahead @ rates)
    ahead = np.array([marginals([*Y[:t], np.nan])[t] for t in range(len(Y))])
    middle = (ahead * (stats.poisson.cdf(Y[:, None], rates) - stats.poisson.pmf(Y[:, None], rates) / 2)).sum(1)
    found = counts.pit(Y, replicates=500, seed=0)
    assert found[:, 2].isnan().all()
    assert_mean(found[:, ~np.isnan(Y)], middle[~np.isnan(Y)])


class Pairs(torchsmc.FiniteStateModel):
    """Many states on a ring, seen through two columns."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def initial_probabilities(self):
        return torch.eye(self.count)[0]

    def transition_matrix(self, step):
        return 0.75 * torch.eye(self.count) + 0.25 * torch.eye(self.count).roll(1, 1)

    def observation(self, x, step):
        return Independent(Normal(torch.stack([x, -x], -1).double(), 1.0), 1)


@pytest.mark.parametrize("count", [2, 16])
def test_partly_missing_rows(count, engine):
    y, mass, total = np.array([[1, np.nan], [0.5, -2], [np.nan, -1]]), np.eye(count)[0], 0.0
    for row in y:
        mass = (0.75 * mass + 0.25 * np.roll(mass, 1)) * np.nanprod(
            stats.norm.pdf(row, np.arange(count)[:, None] * [1, -1]), 1
        )
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    close(FiniteStateFilter(Pairs(count), engine).log_likelihood(y), total, 1e-12)
    if count == 2:
        pf = torchsmc.AuxiliaryFilter(Pairs(count), 20, engine=engine)
        assert_unbiased(pf.log_likelihood(y, replicates=200, seed=0), total)


def test_a_state_comes_back_from_beyond_underflow(engine):
    model = MarkovSwitching(mu=[0.0, 50.0], sigma2=1.0, matrix=np.eye(2), p0=[0.5, 0.5])
    result = FiniteStateFilter(model, engine)([0.0, 50.0])
    close(result.probabilities, [[1.0, 0.0], [0.5, 0.5]], 1e-12)
    close(result.log_likelihood, stats.norm.logpdf([0, 50]).sum())


@pytest.mark.thinned(5)
@pytest.mark.parametrize("y", [[], [3], [math.nan] * 2])
def test_little_or_no_data(y, engine):
    counts = FiniteStateFilter(Counts(), engine)
    result = counts(y, quantiles=[0.5], keep_particles=True)
    close(result.log_likelihood, Counts.enumerate(y)[0] if y else 0.0, 1e-12)
    close(counts.smooth(y).probabilities, result.log_weights.exp(), 1e-12)
    assert counts.viterbi(y).shape == counts.pit(y).shape == counts.sample_paths(y, 1)[0].shape == (len(y),)


def test_an_impossible_observation_ends_one_run(engine):
    counts, y = FiniteStateFilter(Counts(), engine), np.stack([Y, Y - 0.5])
    with pytest.warns(SMCWarning, match="t=0"):
        smoothed, path, paths = counts.smooth(y), counts.viterbi(y), counts.sample_paths(y, 2)
    close(smoothed.probabilities[0], marginals(Y), 1e-12)
    assert smoothed.probabilities[1].isnan().all()
    assert path[0].tolist() == PATHS[CHANCES.argmax()].tolist()
    assert paths.shape == (2, 2, 6)


def test_one_iteration_of_baum_welch_is_the_closed_form():
    model = Counts().double()
    weights = marginals(Y)[~np.isnan(Y)]
    with pytest.warns(SMCWarning, match="carry on"):
        totals = FiniteStateFilter(model).baum_welch(Y, iterations=1)
    close(model.rates, Y[~np.isnan(Y)] @ weights / weights.sum(0), 1e-4)
    close(totals[0], TOTAL)


@pytest.mark.slow
def test_baum_welch_climbs_to_a_maximum():
    truth = {"mu": [-2.0, 2.0], "sigma2": [0.5, 1.5], "matrix": [[0.9, 0.1], [0.3, 0.7]]}
    model = MarkovSwitching()
    y = model.simulate(100, params=truth, replicates=2, seed=0).observations
    switching = FiniteStateFilter(model)
    totals = switching.baum_welch(y)
    assert (totals.diff() >= 0).all()
    assert totals[-1] > switching.log_likelihood(y, truth).sum()
    (total := switching.log_likelihood(y).sum()).backward()
    close(total, totals[-1])
    assert max(value.grad.abs().max() for value in model.parameters()) < 0.02


def test_mistakes_are_named(engine):
    class Leaky(Counts):
        def __init__(self, keep):
            super().__init__()
            self.keep = Param(keep, constraint=constraints.positive)

        def transition_matrix(self, step):
            return self.keep[..., None, None] * self.matrix

    with pytest.raises(ModelError, match="rows sum to one"):
        FiniteStateFilter(Leaky(0.9), engine)(Y)
    with pytest.raises(ModelError, match=r"transition_matrix gave NaN.*keep=0.9"):
        FiniteStateFilter(Leaky(1.0), engine)(Y, {"keep": 0.9})
    with pytest.raises(ModelError, match=r"transition_matrix.*BootstrapFilter"):
        FiniteStateFilter(torchsmc.models.SV())
    with pytest.raises(ModelError, match="no parameter"):
        FiniteStateFilter(Pairs(2)).baum_welch(np.zeros((2, 2)))
