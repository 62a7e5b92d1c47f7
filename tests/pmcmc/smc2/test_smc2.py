import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from torch import distributions as dist

import torchsmc
from pmcmc import SMC2
from tests.checks import assert_mean
from tests.oracles import log_normal
from tests.places import FILES
from tests.pmcmc import cases
from tests.user_models import Regimes, model_of
from torchsmc import BootstrapFilter, FilterState, KalmanFilter, ModelError, Param, SMCWarning, models


def check(case, result, pick=lambda state: state):
    """Against the exact answer, with room for its own error and for a bias of order one over the particles."""
    assert_mean(result.log_evidence.exp() / np.exp(case.log_evidence), 1.0, slack=0.02)
    for name, mean in case.means.items():
        assert_mean(result.param_mean[name][:, -1], mean, slack=0.02 * case.sds[name])
        assert_mean(result.param_variance[name][:, -1] / case.sds[name] ** 2, 1.0, slack=0.05)
    assert_mean(pick(result.mean)[:, -1], case.path_mean[-1], slack=0.02 * case.path_sd[-1])
    assert_mean(pick(result.variance)[:, -1] / case.path_sd[-1] ** 2, 1.0, slack=0.03)


@pytest.mark.parametrize("engine", ["fused", pytest.param("tensor", marks=pytest.mark.slow)])
def test_evidence_and_posterior_while_the_filters_grow(engine, monkeypatch):
    monkeypatch.setattr("pmcmc.smc2.rejuvenation._NOISY", 0.3)
    case = cases.feedback()
    result = SMC2(BootstrapFilter(case.model, 2, engine=engine), 400)(case.y, inputs=case.inputs, replicates=64, seed=0)
    assert (result.state_particles[:, -1] > 2).double().mean() > 0.5
    assert (result.moves.sum(1) > 0).all()
    check(case, result)


@pytest.mark.slow
def test_with_an_exact_filter():
    case = cases.ar1()
    result = SMC2(KalmanFilter(case.model), 300, ess_threshold=0.8)(case.y, replicates=64, seed=0)
    assert (result.state_particles == 1).all()
    check(case, result)


def shifted(sd=0.05):
    """y_t ~ N(level + x_t, sd^2) with x_t ~ N(0, sd^2): one observation says far more than the prior."""
    return model_of(
        transition=lambda self, x, step: dist.Normal(torch.zeros_like(x), sd),
        observation=lambda self, x, step: dist.Normal(self.level + x, sd),
        level=Param(0.0, dist.Normal(0.0, 3.0)),
    )


@pytest.mark.slow
def test_a_sudden_observation_is_tempered_and_its_quantiles_are_right():
    functions = {"signal": lambda x: model.level + x}
    model, levels = shifted(), (0.1, 0.9)
    result = SMC2(BootstrapFilter(model, 16), 200)([4.0], replicates=64, seed=0, quantiles=levels, functions=functions)
    assert result.ess.min() > 60
    assert_mean((result.log_evidence - log_normal(4, 0, (9 + 0.005) ** 0.5)).exp(), 1.0, slack=0.03)
    for level in levels:
        for quantiles, sd in [
            (result.param_quantiles[level]["level"], 0.005**0.5),
            (result.functions["signal"].quantiles[level], 0.05),
        ]:
            assert_mean(quantiles[:, 0], 4 + special.ndtri(level) * sd, slack=0.05 * sd)


@pytest.mark.thinned(2)
def test_stepping_saving_and_resuming_give_the_numbers_of_one_call(engine, tmp_path):
    model = models.LeverageSV(mu=0.0, phi=0.9, rho=-0.5)
    y, learner = model.simulate(12, seed=0).observations * 3, SMC2(BootstrapFilter(model, 4, engine=engine), 40)
    whole = learner(y, replicates=2, seed=1, quantiles=[0.5])
    assert whole.moves[:, 2:].sum() > 0
    state, steps = learner.start(replicates=2, seed=1), []
    for value in y:
        steps.append(learner.step(state, value, quantiles=[0.5]))
        steps[-1].state.save(tmp_path / "state")
        state = FilterState.load(tmp_path / "state")
    for pick in (lambda r: r.log_predictive, lambda r: r.moves, lambda r: r.quantiles[0.5], lambda r: r.mean):
        torch.testing.assert_close(torch.cat([pick(step) for step in steps], 1), pick(whole), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(state.log_likelihood, whole.log_evidence, atol=1e-4, rtol=0)
    assert whole.log_evidence[0] != whole.log_evidence[1]


def test_a_stored_state_still_resumes():
    state = FilterState.load(FILES / "smc2_state_v1.pt")
    result = SMC2(BootstrapFilter(models.LocalLevel(), 4), 8, ess_threshold=1.0)([0.5], state=state)
    assert result.state.t == 4
    assert result.moves.item() > 0
    assert result.log_evidence == state.log_likelihood + result.log_predictive.sum()


def test_a_batch_with_dates_known_parameters_and_tuple_states(engine):
    y = pd.DataFrame({"a": cases.regimes().y, "b": np.nan}, pd.period_range("2020-01", periods=6, freq="M"))
    learner, params = SMC2(BootstrapFilter(Regimes(), 8, engine=engine), 50), {"means": [[-1.0, 2.0], [5.0, 5.0]]}
    result = learner(y, params, seed=0, quantiles=[0.5])
    assert result.param_mean["matrix"].shape == (2, 6, 2, 2)
    assert result.quantiles[0.5].regime.shape == (2, 6)
    assert result.log_evidence[1].abs() < 1e-5
    assert result.summary().shape == (8, 5)
    forecast = learner.forecast(result.state, 2, seed=0, paths=500)
    assert str(forecast.observations.index[0]) == "2020-07"
    assert (forecast.observations.mean[1] - 5).abs().max() < 0.25
    assert (learner.sample_paths(y, 30, params, seed=0).level[1].mean() - 5).abs() < 0.25


def test_smoothing_integrates_the_parameters_out():
    case = cases.ar1()
    learner = SMC2(KalmanFilter(case.model), 2000)
    case.check_paths(learner.sample_paths(case.y, 1000, seed=0))
    summary = learner.smooth(case.y, seed=0, functions={"beta": lambda x: case.model.beta + 0 * x})
    np.testing.assert_allclose(summary.mean, case.path_mean, atol=0.1)
    np.testing.assert_allclose(summary.functions["beta"].mean, case.means["beta"], atol=0.05)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("steps", "outer", "inner"), [(0, 5, 3), (1, 1, 1), (3, 3, 3)])
def test_small_sizes(steps, outer, inner, engine):
    learner = SMC2(BootstrapFilter(models.LocalLevel(c0=0.1), inner, engine=engine), outer)
    result = learner(torch.zeros(3, steps), seed=0, quantiles=[0.5])
    assert result.mean.shape == result.param_quantiles[0.5]["tau2"].shape == result.ess.shape == (3, steps)
    assert result.param_particles["tau2"].shape == (3, outer)
    assert result.log_evidence.isfinite().all()


def test_impossible_and_overflowing_prior_draws_weigh_nothing(engine):
    def observation(self, x, step):
        return dist.Uniform(0 * x + 0 * (2.5 - self.top).sqrt(), self.top)  # NaN above 2.5

    model = model_of(observation=observation, top=Param(2.0, dist.Uniform(0, 3)))
    learner = SMC2(BootstrapFilter(model, 2, engine=engine), 4000)
    result = learner([1.0], seed=0)
    assert result.log_evidence.item() == pytest.approx(np.log(np.log(2.5) / 3), abs=0.1)
    assert result.param_mean["top"].item() == pytest.approx(1.5 / np.log(2.5), abs=0.05)
    with pytest.warns(SMCWarning, match="t=1 is impossible for every parameter particle"):
        result = learner([[1.0, 9.0, 1.0], [1.0, 1.0, 1.0]], seed=0, quantiles=[0.5])
    assert result.log_evidence[0] == -np.inf < result.log_evidence[1]
    assert result.param_mean["top"].isnan().tolist() == [[False, True, True], [False] * 3]


def test_widespread_nan_is_reported():
    def learner(centre):
        variance = Param(1.0, dist.Normal(centre, 1.0))
        model = model_of(observation=lambda self, x, step: dist.Normal(x, self.variance.sqrt()), variance=variance)
        return SMC2(BootstrapFilter(model, 8, engine="tensor"), 100)

    with pytest.warns(SMCWarning, match="gave NaN, and count as impossible"):
        learner(0.0)([0.1], seed=0)
    with pytest.raises(ModelError, match=r"observation gave NaN.*t=0.*variance=-"):
        learner(-9.0)([0.1], seed=0)


def test_a_collapse_at_an_outlier_is_reported():
    with pytest.warns(SMCWarning, match="collapsed at t=2"):
        SMC2(BootstrapFilter(shifted(), 16), 100, max_state_particles=16)([0.0, 0.0, 7.5, 0.0], seed=0)


def test_any_filter_serves():
    model = models.AR1Noise()
    for filter in (torchsmc.AuxiliaryFilter(model, 16), BootstrapFilter(model, 16, gradient="score")):
        result = SMC2(filter, 1000)(cases.LEVELS, seed=0)
        assert abs(result.log_evidence - SMC2(KalmanFilter(model), 4000).log_likelihood(cases.LEVELS, seed=0)) < 0.3


def test_bad_requests_are_refused():
    filter = BootstrapFilter(models.LocalLevel(), 8)
    learner = SMC2(filter, 10)
    state = learner([0.1], seed=0).state
    for error, words, call in [
        (TypeError, "takes a filter", lambda: SMC2(filter.model)),
        (TypeError, "learns the parameters itself", lambda: SMC2(learner)),
        (ModelError, "no parameter to learn", lambda: SMC2(KalmanFilter(models.LocalLevel(1.0, 1.0)))),
        (ValueError, "parameter_particles", lambda: SMC2(filter, 0)),
        (ValueError, "max_state_particles", lambda: SMC2(filter, max_state_particles=4)),
        (ValueError, "learns tau2", lambda: learner([0.1], {"tau2": 1.0})),
        (ValueError, "first call only", lambda: learner([0.1], {"m0": 1.0}, state=state)),
        (ValueError, "keeps no particles", lambda: learner([0.1], keep_particles=True)),
        (
            ModelError,
            "saved particles",
            lambda: SMC2(BootstrapFilter(models.LocalLevel(1.0), 8), 10)([0.1], state=state),
        ),
        (MemoryError, "GiB", lambda: SMC2(filter, 10**12)([0.1])),
    ]:
        with pytest.raises(error, match=words):
            call()


@pytest.mark.slow
def test_residuals_integrate_the_parameters_out():
    y = [1.5, np.nan, -0.5, 3.0]
    grid = torch.linspace(-8, 8, 401, dtype=torch.float64)
    model = models.LocalLevel(sigma2=1.0, tau2=0.1, m0=Param(0.0, dist.Normal(0.0, 2.0)), c0=0.5)
    kalman = KalmanFilter(model, engine="fused")
    with torch.no_grad():
        terms = kalman(y, {"m0": grid}).log_predictive
    weights = (terms.cumsum(1) - terms - grid[:, None] ** 2 / 8).softmax(0)
    exact = (weights * kalman.pit(y, {"m0": grid})).sum(0)
    found = SMC2(kalman, 200, ess_threshold=0.0).pit(y, replicates=64, seed=0)
    assert found[:, 1].isnan().all()
    assert_mean(found[:, [0, 2, 3]], exact[[0, 2, 3]], slack=0.002)
    assert SMC2(kalman, 5).pit([]).shape == (0,)
