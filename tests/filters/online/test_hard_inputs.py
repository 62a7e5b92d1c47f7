"""Stepping, saved states, batches, and what users get wrong."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import InverseGamma, Normal, Uniform, constraints

from tests.checks import assert_unbiased
from tests.filters.online import oracles
from tests.places import FILES
from tests.user_models import Counts, Regimes, model_of
from torchsmc import FilterState, LiuWestFilter, ModelError, Param, ParticleLearning, SMCWarning, StorvikFilter, models
from torchsmc.conjugate import Regression

NAN = float("nan")
Y = [0.4, NAN, 1.2, 0.3, 1.9, 1.7]
LEARNERS = {
    "particle learning": ParticleLearning,
    "state statistics": partial(ParticleLearning, state_statistics=True),
    "Storvik": StorvikFilter,
    "Liu-West": LiuWestFilter,
}
every_learner = pytest.mark.parametrize("make", LEARNERS.values(), ids=LEARNERS)


@pytest.mark.thinned(5)
@every_learner
def test_stepping_through_a_file_repeats_one_call(make, engine, tmp_path):
    learner = make(models.LocalLevel(), 200, engine=engine)
    whole, state = learner(Y, seed=3), learner.start(seed=3)
    for value in Y:
        state.save(tmp_path / "state")
        state = (last := learner.step(FilterState.load(tmp_path / "state"), value)).state
    assert last.log_evidence.item() == pytest.approx(whole.log_evidence.item(), abs=1e-5)
    assert torch.allclose(last.param_particles["tau2"], whole.param_particles["tau2"])


def test_a_saved_state_of_the_first_version_resumes():
    state = FilterState.load(FILES / "learner_state_v1.pt")
    result = ParticleLearning(models.LocalLevel(), 50).step(state, 1.0)
    statistics = result.state.cloud.particles.statistics
    assert [part[0, 0, 1] for part in statistics] == [6, 7]  # the observations seen, and the steps
    assert result.log_evidence == pytest.approx(oracles.local_level([*Y, 1.0]).log_evidence, abs=1.0)


def test_a_state_is_refused_where_its_particles_would_be_misread():
    state = LiuWestFilter(models.LocalLevel(tau2=0.1), 100)(Y, seed=0).state
    for other in (
        LiuWestFilter(models.LocalLevel(tau2=0.1), 100, variance_kernel="inverse-gamma"),
        LiuWestFilter(models.LocalLevel(sigma2=1.0), 100),
    ):
        with pytest.raises(ValueError, match="cannot continue"):
            other.step(state, 1.0)


@pytest.mark.thinned(3)
@every_learner
def test_no_data_leaves_the_prior(make, engine):
    learner = make(models.LocalLevel(), 4000, engine=engine)
    for y in ([], [NAN], [NAN] * 5):
        result = learner(y, seed=0)
        assert result.log_evidence == pytest.approx(0.0, abs=1e-5)
        assert result.param_mean["sigma2"].shape == (len(y),)
        assert result.summary().loc["sigma2", "mean"] == pytest.approx(1.0, abs=5 * (1 / 3 / 4000) ** 0.5)


def test_one_particle_still_estimates_the_evidence(engine):
    with pytest.warns(SMCWarning, match="collapsed"):
        result = StorvikFilter(models.LocalLevel(c0=0.5), 1, engine=engine)(Y[:3], replicates=2000, seed=0)
    sigma2, tau2, log_prior = oracles.crossed(oracles.variance_grid(5, 4), oracles.variance_grid(5, 0.4))
    exact = oracles.weighed(oracles.kalman(Y[:3], tau2, sigma2, c0=0.5)[0] + log_prior)
    assert_unbiased(result.log_evidence, exact.log_evidence, 0.02)
    with pytest.warns(SMCWarning, match="collapsed"):
        assert LiuWestFilter(models.LocalLevel(), 1, engine=engine)(Y, seed=0).log_evidence.isfinite()


@pytest.mark.filterwarnings("ignore:The parameter particles have collapsed")  # six are few
def test_batches_of_series_and_of_hyperparameters(engine):
    def prior(model):
        return InverseGamma(50.0, 50 * model.guess)

    model = models.LocalLevel()
    model.guess = Param(1.0, fixed=True)
    model.sigma2 = Param(1.0, prior)
    y = torch.tensor([Y] * 6)
    result = StorvikFilter(model, 6, engine=engine)(y, params={"guess": [[1.0], [100.0]]}, seed=0)
    assert result.param_mean["sigma2"].shape == result.param_particles["tau2"].shape == (2, 6, 6)
    assert result.param_mean["sigma2"][0].max() < 2 < 50 < result.param_mean["sigma2"][1].min()
    assert len(result.log_evidence.unique()) == 12
    assert result.summary().loc[(1, 2, "sigma2"), "mean"] == pytest.approx(
        result.param_mean["sigma2"][1, 2, -1].item(), 1e-5
    )


def test_inputs_dates_and_float64(engine):
    model = model_of(
        observation=lambda self, x, step: Normal(self.b * step.input, 0.5), b=Param(0.0, Normal(0.0, 1.0))
    ).double()
    type(model).conjugate = lambda self, x_prev, x, y, step: [Regression("b", 0.25, response=y, regressors=step.input)]
    y, inputs = pd.Series([1, 2, 4], pd.date_range("2020", periods=3)), np.array([0.0, 1.0, 2.0])
    result = StorvikFilter(model, 20_000, engine=engine)(y, inputs=inputs, seed=0)
    assert result.index.equals(y.index)
    assert result.param_mean["b"].dtype == torch.float64
    assert result.param_mean["b"][-1] == pytest.approx(10 / 5.25, abs=5 * (1 / 21 / result.ess.min().item()) ** 0.5)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("make", [ParticleLearning, partial(StorvikFilter, adapt=False)], ids=["adapted", "blind"])
def test_wild_draws_die_quietly_and_the_evidence_counts_them(make, engine):
    model = models.AR1Noise(0.0, 0.9, Param(1.0, InverseGamma(0.01, 0.01)), 1.0, c0=1.0)
    tau2, log_prior = oracles.variance_grid(0.01, 0.01, 300, -9, 14)
    exact = oracles.weighed(oracles.kalman(Y, tau2, 1.0, 0.9, c0=1.0)[0] + log_prior)
    result = make(model, 1500, engine=engine)(Y, replicates=64, seed=0)
    assert_unbiased(result.log_evidence, exact.log_evidence, 0.05)
    assert result.param_mean["tau2"][:, -1].isfinite().all()


@pytest.mark.thinned(3)
@pytest.mark.parametrize("make", [ParticleLearning, LiuWestFilter])
def test_a_vague_prior_for_volatility_does_not_wreck_the_cloud(make, engine):
    model = models.ConjugateSV(tau2=Param(0.1, InverseGamma(0.1, 0.001)), df=5.0)
    result = make(model, 5000, engine=engine)(Y, seed=0)
    reference = StorvikFilter(model, 20_000, adapt=False, engine="tensor").log_likelihood(Y, seed=0)
    assert abs(result.log_evidence - reference) < 1


def test_a_very_narrow_prior_acts_as_a_fixed_value(engine):
    model = models.AR1Noise(0.0, Param(0.9, Normal(0.9, 1e-9)), 0.5, 1.0)
    exact = oracles.kalman(Y, np.array([0.5]), 1.0, 0.9)[0][0]
    for make in (ParticleLearning, LiuWestFilter):
        result = make(model, 200, engine=engine)(Y, replicates=64, seed=0)
        assert_unbiased(result.log_evidence, exact)
        assert (result.param_particles["beta"] - 0.9).abs().max() < 1e-6


@pytest.mark.thinned(5)
@pytest.mark.parametrize("make", [ParticleLearning, StorvikFilter, LiuWestFilter])
@pytest.mark.parametrize(("steps", "place"), [(24, 20), (24, 23), (8, 5)])
def test_an_outlier_collapses_the_particles_with_a_warning(steps, place, make, engine):
    y = pd.Series(np.zeros(steps), pd.date_range("2020-01-01", periods=steps))
    y.iloc[place] = 50.0
    with pytest.warns(SMCWarning, match=rf"collapsed at t={place} \(2020-01-{place + 1:02}\)"):
        assert make(models.LocalLevel(), 300, engine=engine).log_likelihood(y, seed=0).isfinite()


def test_an_impossible_observation_ends_only_its_run(engine):
    with pytest.warns(SMCWarning, match="likelihood is zero.*t=1"):
        result = LiuWestFilter(Counts(), 200, engine=engine)([[1, 2, 0], [1, -2, 0]], seed=0)
    assert result.log_evidence.isfinite().tolist() == [True, False]
    assert result.param_mean["mean"].isnan().tolist() == [[False] * 3, [False, True, True]]
    assert result.summary()["mean"].isna().tolist() == [False, True]


def test_nan_from_the_model_is_an_error(engine):
    rooted = model_of(observation=lambda self, x, step: Normal(x, self.v.sqrt()), v=Param(1.0, Normal(1.0, 1.0)))
    with pytest.raises(ModelError, match=r"observation gave NaN or \+inf at t=0 with v=-"):
        LiuWestFilter(rooted, engine=engine)(Y, seed=0)
    late = model_of(transition=lambda self, x, step: Normal(x, (2.5 - step.t).sqrt()), v=Param(1.0, Normal(1.0, 1.0)))
    with pytest.raises(ModelError, match=r"transition gave NaN or \+inf at t=3"):
        LiuWestFilter(late, engine=engine)(Y, seed=0)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("model", [Regimes(), models.MultivariateLocalLevel(2)], ids=["simplex", "covariance"])
def test_the_kernel_keeps_matrices_inside_their_constraints(model, engine):
    result = LiuWestFilter(model, 300, engine=engine)(model.simulate(6, seed=0).observations, seed=0)
    for name, values in result.param_particles.items():
        assert model.declared_params()[name].allows(values).all()


UNIFORM = Param(0.5, Uniform(0.0, 1.0))
REFUSALS = [
    (lambda: LiuWestFilter(models.LocalLevel(1.0, 1.0)), "no parameter to learn"),
    (lambda: StorvikFilter(Counts())([1]), "no method conjugate.*LiuWestFilter"),
    (lambda: ParticleLearning(Counts()), "method proposal. StorvikFilter"),
    (lambda: ParticleLearning(models.ConjugateSV(), state_statistics=True), "no sufficient statistics"),
    (lambda: StorvikFilter(models.AR1Noise(beta=UNIFORM))(Y), "cannot learn beta.*Uniform.*conjugate=True"),
    (lambda: StorvikFilter(models.AR1Noise(m0=UNIFORM))(Y), "cannot learn m0.*no block"),
    (lambda: StorvikFilter(models.AR1Noise())(Y, params={"beta": 0.5}), "params= cannot set it"),
    (lambda: StorvikFilter(models.AR1Noise())(Y, params={"m1": 0.5}), "Unknown parameter"),
    (lambda: LiuWestFilter(Counts(), conjugate=True)([1]), "finds no parameter"),
    (lambda: LiuWestFilter(Counts(), variance_kernel="inverse-gamma")([1]), "finds no parameter"),
    (lambda: LiuWestFilter(Counts(), discount=0.2), "between 1/3 and 1"),
    (lambda: LiuWestFilter(Counts(), discount=0.9, shrinkage=0.9), "Give one"),
    (lambda: LiuWestFilter(model_of(a=Param(9.5, Normal(0.0, 1.0), constraints.greater_than(9.0))), 5)(Y), "no mass"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_oversize_request_is_refused_before_it_allocates():
    with pytest.raises(MemoryError, match="GiB"):
        StorvikFilter(models.LocalLevel(), 10**9)(Y, replicates=1000)
