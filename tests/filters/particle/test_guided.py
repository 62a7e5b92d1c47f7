"""The guided and auxiliary filters, with the model's own proposal or a linearised one."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Categorical, Exponential, LogNormal, MultivariateNormal, Normal, StudentT, Uniform

from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from tests.user_models import Counts, Mixed, Regimes, Rotation, model_of
from torchsmc import (
    AuxiliaryFilter,
    BootstrapFilter,
    FilterState,
    GuidedFilter,
    KalmanFilter,
    ModelError,
    SMCWarning,
    take,
)
from torchsmc.data import sp500_returns
from torchsmc.filters.particle import linearised
from torchsmc.models import AR1Noise, LeverageSV, MultivariateLocalLevel

COUNTS = Counts().simulate(15, seed=1).observations
COUNTS[[0, 6, 7]] = math.nan
ONE = np.eye(1)


class RoughCounts(Counts):
    """Its proposal and predictive are only approximations, and the proposal cannot take NaN."""

    def proposal(self, x_prev, y, step):
        return StudentT(8.0, 0.7 * self.transition(x_prev, step).mean + 0.3 * (y + 0.5).log(), 0.45)

    def predictive(self, x_prev, step):
        return Normal(self.transition(x_prev, step).mean.exp(), 3.0)


class RoughRotation(Rotation):
    def proposal(self, x_prev, y, step):
        return Normal(0.85 * self.transition(x_prev, step).mean + 0.15 * y, 0.5)


class AdaptedRegimes(Regimes):
    def proposal(self, x_prev, y, step):
        logits = take(self.matrix, x_prev.regime, dim=-2).log() - 0.5 * (y[..., None] - self.means) ** 2
        return Mixed(
            Categorical(logits=logits), lambda regime: Normal(0.64 * take(self.means, regime) + 0.36 * y, 0.48)
        )


FILTERS = {
    "guided": (GuidedFilter, {}),
    "adapted": (AuxiliaryFilter, {}),
    "plain": (AuxiliaryFilter, {"adapt": False}),
    "linearised guided": (GuidedFilter, {"linearise": True}),
    "linearised auxiliary": (AuxiliaryFilter, {"linearise": True}),
}
SLOW = pytest.param("linearised auxiliary", marks=pytest.mark.slow)


def make(name, model, particles, engine, **settings):
    kind, options = FILTERS[name]
    return kind(model, particles, engine=engine, **options, **settings)


@pytest.mark.thinned(10)
@pytest.mark.parametrize("name", FILTERS)
def test_counts_with_gaps_match_the_grid(name, engine):
    exact = Counts.exact(COUNTS)
    for threshold in (0.5, 1):
        result = make(name, RoughCounts(), 200, engine, ess_threshold=threshold)(COUNTS, replicates=128, seed=0)
        assert_unbiased(result.log_likelihood, exact.log_likelihood, precision=0.03)
        assert_mean(result.mean, exact.moments()[0], slack=1 / 200)  # a filtered mean has a bias of order 1 / N


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", ["plain", "linearised guided", SLOW])
def test_leverage_is_unbiased(name, engine):
    y = sp500_returns("1998-08-20", "1998-09-20")
    y.iloc[::7] = np.nan
    pf = make(name, LeverageSV(**oracles.FLURY_SHEPHARD), 200, engine, ess_threshold=1)
    exact = oracles.leverage_sv(y, **oracles.FLURY_SHEPHARD).log_likelihood
    assert_unbiased(pf.log_likelihood(y, replicates=128, seed=0), exact, precision=0.1)


@pytest.mark.parametrize("name", ["guided", "plain", SLOW])
def test_partly_missing_rows_match_the_dense_gaussian(name, engine):
    y = Rotation().simulate(8, seed=2).observations
    y[0, 0] = y[3] = y[5, 1] = math.nan
    estimates = make(name, RoughRotation(), 50, engine, ess_threshold=1).log_likelihood(y, replicates=256, seed=0)
    assert_unbiased(estimates, Rotation().exact(y)[0], precision=0.03)


@pytest.mark.parametrize("name", ["guided", "adapted"])
def test_a_linear_model_is_fully_adapted(name, engine):
    model = AR1Noise(alpha=0.0, beta=0.9, tau2=1.0, sigma2=0.05)
    y = model.simulate(15, seed=0).observations
    y[4] = math.nan
    exact = oracles.dense_gaussian(y.numpy()[:, None], 0.9 * ONE, ONE, ONE, 0.05 * ONE, np.zeros(1), 10 * ONE)[0]
    result = make(name, model, 300, engine, ess_threshold=1)(y, replicates=256, seed=0)
    assert_unbiased(result.log_likelihood, exact, precision=0.03)
    assert bool((result.ess > 299.9).all()) == (name == "adapted")  # only resampling first leaves equal weights


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", ["guided", "adapted", "plain"])
def test_a_named_tuple_with_a_discrete_field(name, engine):
    y = Regimes().simulate(8, seed=3).observations
    estimates = make(name, AdaptedRegimes(), 200, engine).log_likelihood(y, replicates=256, seed=0)
    assert_unbiased(estimates, Regimes.exact(y)[0], precision=0.05)


def test_a_transition_that_can_only_be_sampled(engine):
    model = model_of(transition=lambda self, x, step: x + 0.5 * torch.randn_like(x))
    y = np.array([[0.3], [-1.0], [0.4]])
    exact = oracles.dense_gaussian(y, ONE, 0.25 * ONE, ONE, ONE, np.zeros(1), ONE)[0]
    pf = AuxiliaryFilter(model, 50, ess_threshold=1, engine=engine)
    assert_unbiased(pf.log_likelihood(y[:, 0], replicates=512, seed=0), exact, precision=0.02)


@pytest.mark.parametrize(("y", "defensive"), [(0.7, 0.05), (0.7, 0), (1.6, 0.05)])
def test_an_observation_that_is_impossible_at_the_centre(y, defensive, engine):
    """At 0.7 it is so for most particles, and at 1.6 for all."""
    model = model_of(
        lambda self: Uniform(-0.5, 0.5),
        lambda self, x, step: Normal(x, 1.0),
        lambda self, x, step: Uniform(x - 0.3, x + 0.3),
    )
    grid = np.linspace(-0.5, 0.5, 2001)
    exact = np.mean(stats.norm.cdf(y + 0.3 - grid) - stats.norm.cdf(y - 0.3 - grid)) / 0.6
    pf = AuxiliaryFilter(model, 1000, ess_threshold=1, defensive=defensive, engine=engine)
    assert_unbiased(pf.log_likelihood([y], replicates=256, seed=0), np.log(exact), precision=0.03)


def test_a_proposal_sees_neither_nan_nor_a_value_outside_the_support():
    model, shown = model_of(observation=lambda self, x, step: LogNormal(x, 1.0)), []
    type(model).proposal = lambda self, x, y, step: shown.append(y) or Normal(0.8 * x + 0.2 * y.log(), 0.5)
    result = GuidedFilter(model, 20, engine="tensor")([math.nan, 2.0, math.nan], seed=0)
    assert all(bool((y > 0).all()) for y in shown)
    assert result.log_predictive[[0, 2]].abs().max() < 1e-6


def test_a_proposal_may_leave_the_transitions_support(engine):
    model = model_of(
        lambda self: torch.tensor(1.0),
        lambda self, x, step: Exponential(torch.ones_like(x)),
        lambda self, x, step: Normal(0.0, x.sqrt()),
    )
    type(model).proposal = lambda self, x, y, step: StudentT(3.0, torch.ones_like(x), 1.0)
    exact = stats.laplace(scale=0.5**0.5).logpdf([0.8, -1.1]).sum()
    assert_unbiased(GuidedFilter(model, 200, engine=engine).log_likelihood([0.8, -1.1], replicates=128, seed=0), exact)


@pytest.mark.thinned(2)
@pytest.mark.slow
def test_linearising_is_safe_where_the_density_is_not_concave(engine):
    model = model_of(
        lambda self: Normal(0.0, 0.5 / 0.6),
        lambda self, x, step: Normal(0.8 * x, 0.5),
        lambda self, x, step: StudentT(3.0, x.square(), 0.3),
    )
    y = [0.2, 1.5, 60.0, 0.0, 2.5]
    exact = oracles.ar1_state(y, 0, 0.8, 0.5, lambda t, value, x: stats.t.logpdf(value, 3, x**2, 0.3), points=600)
    pf = AuxiliaryFilter(model, 400, linearise=True, engine=engine)
    assert_unbiased(pf.log_likelihood(y, replicates=256, seed=0), exact.log_likelihood, precision=0.05)


@pytest.mark.thinned(2)
def test_linearising_a_linear_model_gives_the_optimal_filter(engine):
    noise = torch.tensor([[1.0, 0.7], [0.7, 2.0]])
    model = model_of(
        lambda self: Normal(torch.zeros(2), 1.0),
        lambda self, x, step: MultivariateNormal(0.5 * x, noise),
        lambda self, x, step: Normal(x[..., 0] - 2 * x[..., 1], 0.3),
    )
    y, eye = np.array([[1.0], [-6.0], [3.0]]), np.eye(2)
    exact = oracles.dense_gaussian(y, 0.5 * eye, noise.numpy(), np.array([[1, -2]]), 0.09 * ONE, np.zeros(2), eye)
    pf = AuxiliaryFilter(model, 50, ess_threshold=1, linearise=True, defensive=0, engine=engine)
    result = pf(y[:, 0], replicates=128, seed=0)
    assert result.ess.min() > 49.9
    assert_unbiased(result.log_likelihood, exact[0], precision=0.02)


def test_linearising_survives_counts_that_make_newtons_method_overshoot():
    y = [3.0, 80.0, 60.0]
    exact = oracles.ar1_state(y, 2, 0.8, 0.5, lambda t, value, x: stats.poisson.logpmf(value, np.exp(x)), points=600)
    guided, blind = (
        pf.log_likelihood(y, {"mean": 2.0}, replicates=128, seed=0)
        for pf in (GuidedFilter(Counts(), 300, linearise=True), BootstrapFilter(Counts(), 300))
    )
    assert_unbiased(guided, exact.log_likelihood)
    assert guided.std() < blind.std() / 3


@settings(max_examples=25)
@given(st.lists(st.floats(-30, 30), min_size=9, max_size=9))
def test_the_precision_root_is_valid_for_any_hessian_and_exact_for_a_concave_one(entries):
    square = torch.tensor(entries, dtype=torch.float64).view(3, 3)
    for hessian in (square + square.T, -square @ square.T):
        rows = linearised._precision_root([list(hessian[i, : i + 1]) for i in range(3)])
        root = torch.stack([torch.stack([*row, *torch.zeros(3 - len(row))]) for row in rows])
        assert (root.diagonal() >= 1).all()
    torch.testing.assert_close(root @ root.T, torch.eye(3) - hessian)


@pytest.mark.thinned(4)
@pytest.mark.parametrize("name", ["guided", "plain", SLOW])
def test_one_observation_at_a_time_equals_one_call(name, engine, tmp_path):
    pf = make(name, RoughCounts(), 70, engine)
    whole, state = pf(COUNTS[:9], replicates=2, seed=3), pf.start(replicates=2, seed=3)
    for t, value in enumerate(COUNTS[:9]):
        result = pf.step(state, value)
        assert torch.equal(result.log_predictive[:, 0], whole.log_predictive[:, t])
        result.state.save(tmp_path / "state.pt")
        state = FilterState.load(tmp_path / "state.pt")


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", FILTERS)
def test_hard_inputs(name):
    pf = make(name, RoughCounts(), 20, "tensor")
    assert pf([]).log_likelihood == 0
    assert pf([math.nan] * 3, seed=0).log_likelihood.abs() < 1e-5
    with pytest.warns(SMCWarning, match="collapsed.* at t=1"):
        assert pf([1, 5000, 1], seed=0).mean.isfinite().all()
    alone = make(name, RoughCounts(), 1, "tensor").log_likelihood(COUNTS[:3], replicates=4000, seed=0)
    assert_unbiased(alone, Counts.exact(COUNTS[:3]).log_likelihood, precision=0.03)
    with pytest.warns(SMCWarning, match="t=1"):
        totals = pf.log_likelihood([[1, -0.25, 1], [1, 2, 1]], seed=0)
    assert totals[0] == -math.inf < totals[1]


def test_what_a_model_lacks_is_named(engine):
    with pytest.raises(ModelError, match=r"Counts.proposal.*linearise=True.*BootstrapFilter"):
        GuidedFilter(Counts())
    with pytest.raises(ModelError, match="Normal or MultivariateNormal transition"):
        GuidedFilter(Regimes(), linearise=True, engine=engine)([0.0])
    model = model_of(transition=lambda self, x, step: x + torch.randn_like(x))
    type(model).proposal = lambda self, x, y, step: Normal(x, 1.0)
    with pytest.raises(ModelError, match=r"transition can only be sampled.*BootstrapFilter"):
        GuidedFilter(model, engine=engine)([0.0])
    with pytest.raises(ValueError, match="defensive is a share"):
        AuxiliaryFilter(model, defensive=1)
    with pytest.raises(ValueError, match="Choose one"):
        AuxiliaryFilter(model, adapt=False, linearise=True)


def test_nan_from_a_proposal_is_blamed_on_it(engine):
    model = model_of()
    type(model).proposal = lambda self, x, y, step: Normal(x + y.log(), 1.0)
    with pytest.raises(ModelError, match=r"proposal gave NaN.* at t=1"):
        GuidedFilter(model, 10, engine=engine)([1.0, -1.0])


def test_a_detached_state_carries_on_without_its_graph():
    pf = GuidedFilter(Counts(), 20, gradient="stop-gradient", linearise=True)
    state = pf(COUNTS[:3], seed=0).state
    assert state.cloud.particles.requires_grad
    assert not any(leaf.requires_grad for leaf in (*state.detach().cloud, state.detach().log_likelihood))
    assert pf.step(state.detach(), 2.0).log_likelihood == pf.step(state, 2.0).log_likelihood


def test_a_linear_model_stays_fully_adapted_on_partly_missing_rows(engine):
    model = MultivariateLocalLevel()
    y = model.simulate(6, seed=0).observations
    y[0, 0] = y[2] = y[4, 1:] = math.nan
    result = AuxiliaryFilter(model, 300, ess_threshold=1, engine=engine)(y, replicates=128, seed=0)
    assert_unbiased(result.log_likelihood, KalmanFilter(model).log_likelihood(y).item(), precision=0.05)
    assert result.ess.min() > 299.9
