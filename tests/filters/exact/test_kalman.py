import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import StudentT

import pmcmc
import torchsmc
from tests.checks import assert_mean, assert_posterior, assert_unbiased
from tests.filters.exact.support import Awkward, Joint, awkward_data, close, linear_model
from tests.places import FILES
from torchsmc import KalmanFilter, Linear, ModelError, Param, SMCWarning
from torchsmc.models.linear import AR1Noise, LocalLevel

Y, INPUTS = awkward_data()
MODEL = Awkward()
JOINT = MODEL.joint(INPUTS)


def test_filtering_matches_the_dense_gaussian(engine):
    result = KalmanFilter(MODEL, engine)(Y, inputs=INPUTS, quantiles=[0.1], functions={"square": torch.square})
    assert result.engine == engine
    close(result.log_predictive.cumsum(0), [JOINT.given(Y, t + 1)[0] for t in range(len(Y))], 1e-11)
    close(result.log_likelihood, JOINT.given(Y)[0], 1e-11)
    for t in range(len(Y)):
        mean, covariance = (part[t] for part in JOINT.moments(Y, t + 1))
        close(result.mean[t], mean, 1e-11)
        close(result.covariance[t], covariance, 1e-11)
        close(result.quantiles[0.1][t], stats.norm.ppf(0.1, mean, np.sqrt(covariance.diagonal())))
    close(result.functions["square"].mean, result.mean**2 + result.variance)


def test_smoothing_matches_the_dense_gaussian(engine):
    kalman = KalmanFilter(MODEL, engine)
    smoothed, lagged = kalman.smooth(Y, inputs=INPUTS), kalman.smooth(Y, inputs=INPUTS, lag=2)
    close(smoothed.mean, JOINT.moments(Y)[0], 1e-11)
    close(smoothed.covariance, JOINT.moments(Y)[1], 1e-11)
    close(lagged.mean, [JOINT.moments(Y, t + 3)[0][t] for t in range(len(Y))], 1e-11)
    close(lagged.covariance, [JOINT.moments(Y, t + 3)[1][t] for t in range(len(Y))], 1e-11)


@pytest.mark.parametrize("method", ["ffbs", "durbin-koopman"])
def test_paths_have_the_joint_law(method, engine):
    paths = KalmanFilter(MODEL, engine).sample_paths(Y, 4000, inputs=INPUTS, seed=0, method=method)
    _, mean, covariance = JOINT.given(Y)
    errors = paths.flatten(1).numpy() - mean[:24]
    assert_mean(errors, 0.0)
    assert_mean(errors[:, :, None] * errors[:, None], covariance[:24, :24])
    # The third state has no noise of its own, in any path.
    close(paths[:, 1:, 2], 0.75 * paths[:, :-1, 0] + 0.25 * torch.tensor(INPUTS[1:]), 1e-7)


def test_forecasts_and_residuals_are_exact():
    kalman = KalmanFilter(MODEL)
    state = kalman(Y[:4], inputs=INPUTS[:4]).state
    forecast = kalman.forecast(state, 4, INPUTS[4:], y=Y[4:], paths=10, seed=0)
    close(forecast.states.covariance, JOINT.moments(Y, 4)[1][4:])
    means, covariances = (part[4:] for part in JOINT.moments(Y, 4, observations=True))
    close(forecast.observations.mean, means)
    close(forecast.observations.covariance, covariances)
    close(forecast.log_score[0], stats.norm.logpdf(Y[4, 0], means[0, 0], covariances[0, 0, 0] ** 0.5))
    close(forecast.log_score[2], stats.multivariate_normal(means[2], covariances[2]).logpdf(Y[6]))
    ahead = [[part[t] for part in JOINT.moments(Y, t, observations=True)] for t in range(len(Y))]
    expected = [stats.norm.cdf(y, mean, np.sqrt(c.diagonal())) for y, (mean, c) in zip(Y, ahead, strict=True)]
    close(kalman.pit(Y, inputs=INPUTS), expected)


def test_a_forecast_that_feeds_on_its_own_observations_is_simulated():
    model = linear_model((0.0, 0.0), Linear(0.0, 0.0), lambda self, step: Linear(1.0, 1.0, 0.5 * step.y_prev))
    kalman = KalmanFilter(model)
    forecast = kalman.forecast(kalman([8.0]).state, 3, seed=0, paths=4000)
    assert_mean(forecast.paths.observations, [4.0, 2.0, 1.0])
    close(forecast.observations.mean, forecast.paths.observations.mean(0))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 3), st.integers(0, 10**6))
def test_random_systems(size, columns, rank, seed):
    draw = np.random.default_rng(seed).normal
    push, mix, start = draw(size=(size, rank)), draw(size=(columns, columns + 2)), draw(size=(size, size))
    step = draw(size=(size, size)) / 2, push @ push.T, draw(size=size)
    step += draw(size=(columns, size)), mix @ mix.T, draw(size=columns)
    moments, y = (draw(size=size), start @ start.T), draw(size=(4, columns))
    y[draw(size=y.shape) > 0.7] = np.nan
    kalman = KalmanFilter(linear_model(moments, Linear(*step[:3]), Linear(*step[3:])), "tensor")
    joint = Joint(*moments, [step] * 4)
    close(kalman.log_likelihood(y), joint.given(y)[0])
    close(kalman.smooth(y).covariance, joint.moments(y)[1])


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", ["BootstrapFilter", "GuidedFilter", "AuxiliaryFilter"])
def test_particle_filters_take_singular_state_noise(name, engine):
    pf = getattr(torchsmc, name)(MODEL, 300, engine=engine)
    assert_unbiased(pf.log_likelihood(Y, inputs=INPUTS, replicates=100, seed=0), JOINT.given(Y)[0])


def test_particle_smoothing_stays_on_a_singular_plane():
    pf = torchsmc.GuidedFilter(MODEL, 1000, engine="tensor")
    paths = pf.sample_paths(Y, 2, inputs=INPUTS, replicates=100, seed=0, method="exact")[:, 0]
    close(paths[:, 1:, 2], 0.75 * paths[:, :-1, 0] + 0.25 * torch.tensor(INPUTS[1:]), 1e-2)
    assert_mean(paths, JOINT.moments(Y)[0])


def test_batches_of_equal_sizes():
    y, damping = np.stack([Y[:3], -Y[3:6], Y[5:]]), torch.tensor([[0.25], [0.5], [0.75]])
    kalman = KalmanFilter(MODEL, "fused")
    result, smoothed = (call(y, {"damping": damping}, INPUTS[:3], 3) for call in (kalman, kalman.smooth))
    assert result.covariance.shape == (3, 3, 3, 3, 3, 3)
    close(result.mean[2, 0, 1], kalman(y[1], {"damping": 0.25}, INPUTS[:3]).mean, 1e-12)
    close(smoothed.mean[2, 0, 1], kalman.smooth(y[1], {"damping": 0.25}, INPUTS[:3]).mean, 1e-12)
    for method in ("ffbs", "durbin-koopman"):
        paths = kalman.sample_paths(y, 500, {"damping": damping}, INPUTS[:3], seed=0, method=method)
        assert_mean(paths.movedim(2, 0), smoothed.mean[0])


@pytest.mark.slow
def test_stepping_through_a_saved_state(tmp_path):
    kalman = KalmanFilter(MODEL)
    state, whole = kalman.start(), kalman(Y, inputs=INPUTS)
    for t in range(len(Y)):
        result = kalman.step(state, Y[t], INPUTS[t])
        close(result.covariance[0], whole.covariance[t], 1e-12)
        result.state.save(tmp_path / "state")
        state = torchsmc.FilterState.load(tmp_path / "state")
    close(state.log_likelihood, whole.log_likelihood, 1e-12)


def test_a_state_saved_by_the_first_release():
    kalman = KalmanFilter(LocalLevel())
    state = torchsmc.FilterState.load(FILES / "kalman_state_v1.pt")
    close(kalman([3.0], state=state).log_likelihood, kalman.log_likelihood([1.0, 2.0, 3.0]), 1e-12)


@pytest.mark.parametrize("y", [[], [1], [math.nan] * 3])
def test_little_or_no_data(y, engine):
    kalman, steps = KalmanFilter(LocalLevel(), engine), len(y)
    expected = stats.norm.logpdf(1, 0, 11.1**0.5) if y == [1] else 0.0
    result = kalman(y, quantiles=[0.5], functions={"exp": torch.exp})
    close(result.log_likelihood, expected, 1e-12)
    assert result.covariance.shape == result.functions["exp"].mean.shape == kalman.pit(y).shape == (steps,)
    close(kalman.smooth(y).variance, result.variance, 1e-12)
    assert kalman.forecast(result.state, 0, paths=2).states.mean.shape == (0,)
    for method in ("ffbs", "durbin-koopman"):
        assert kalman.sample_paths(y, 2, method=method).shape == (2, steps)


def test_a_long_series_settles_at_the_steady_state():
    y = np.random.default_rng(0).normal(size=100_000).cumsum() + 1e9
    y[500] += 50
    with torch.no_grad():
        result = KalmanFilter(LocalLevel(1.0, 1.0, c0=1e30))(y)
    close(result.variance[0], 1.0, 1e-12)
    close(result.variance[-1], (5**0.5 - 1) / 2, 1e-14)
    assert result.log_likelihood.isfinite()


def test_an_observation_without_noise(engine):
    """The second column repeats the first: it adds nothing, unless it disagrees."""
    twice = linear_model((0.0, 1.0), Linear(1.0, 1.0), Linear([1.0, 3.0], 0.0))
    y = torch.tensor([0.1, -0.7, 0.3], dtype=torch.float64)[:, None] * torch.tensor([1.0, 3.0])
    wrong = y + torch.tensor([[0, 0], [0, 0.01], [0, 0]])
    with pytest.warns(SMCWarning, match="t=1"):
        result = KalmanFilter(twice, engine)(torch.stack([y, wrong]))
    expected = stats.norm.logpdf([0.1, -0.8, 1.0], 0, [2**0.5, 1, 1]).sum()
    close(result.log_likelihood, [expected, -math.inf], 1e-12)
    close(result.mean[0], y[:, 0], 1e-15)
    assert result.mean[1, 1:].isnan().all()


def test_dates_are_kept_and_the_generator_is_left_alone():
    y, before = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020", periods=3)), torch.get_rng_state()
    kalman = KalmanFilter(AR1Noise())
    assert kalman(y).index.equals(y.index)
    assert kalman.smooth(y).index.equals(y.index)
    assert kalman.forecast(kalman(y).state, 2, seed=0, paths=2).observations.index[0] == pd.Timestamp("2020-01-04")
    assert torch.equal(kalman.sample_paths(y, seed=1), kalman.sample_paths(y, seed=1))
    kalman.log_likelihood(y)
    assert torch.equal(before, torch.get_rng_state())


def test_pmmh_is_exact_metropolis_hastings():
    y = LocalLevel().simulate(60, seed=0).observations
    kalman, grid = KalmanFilter(LocalLevel(tau2=0.1)), torch.linspace(0.2, 4, 400, dtype=torch.float64)
    mass = (kalman.log_likelihood(y, {"sigma2": grid}) + torch.distributions.InverseGamma(5, 4).log_prob(grid)).softmax(
        0
    )
    mean, sd = float(mass @ grid), float(mass @ (grid - mass @ grid) ** 2) ** 0.5
    posterior = pmcmc.PMMH(kalman).sample(y, draws=2000, warmup=300, chains=2, seed=0, progress=False)
    assert_posterior(posterior, {"sigma2": mean}, {"sigma2": sd})


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (((0.0, 1.0), (1.0, 1.0), Linear(1.0, 1.0)), "dynamics must return Linear"),
        ((1.0, Linear(1.0, 1.0), Linear(1.0, 1.0)), r"must return \(mean, covariance\)"),
        ((([0.0, 0.0], 1.0), Linear(1.0, 1.0), Linear(1.0, 1.0)), r"matrix of shape \[\] where \[2\]"),
        ((([0.0, 0.0], 1.0), Linear(torch.eye(3), 1.0), Linear([1.0, 0.0], 1.0)), r"\[3, 3\] where \[2, 2\]"),
        ((([0.0, 0.0], [[1.0, 0.0], [0.5, 1.0]]), Linear(1.0, 1.0), Linear([1.0, 0.0], 1.0)), "not symmetric"),
        (((0.0, 1.0), Linear(1.0, -1.0), Linear(1.0, 1.0)), "dynamics gives a covariance that is not"),
    ],
)
def test_mistakes_are_named(parts, message):
    with pytest.raises(ModelError, match=message):
        KalmanFilter(linear_model(*parts))([1.0])


def test_a_covariance_that_goes_wrong_in_a_run_is_an_error(engine):
    def dynamics(self, step):
        return Linear(1.0, torch.eye(2) + self.rho[..., None, None] * (1 - torch.eye(2)))

    kalman = KalmanFilter(linear_model(([0.0, 0.0], 1.0), dynamics, Linear([1.0, 0.0], 1.0), rho=Param(1.0)), engine)
    with pytest.raises(ModelError, match=r"dynamics gave NaN.*t=0.*rho=1.1"):
        kalman.log_likelihood([1.0, 2.0], {"rho": [0.5, 1.1]})


def test_what_it_cannot_do_is_refused():
    class Robust(LocalLevel):
        def observation(self, x, step):
            return StudentT(3.0, x, 1.0)

    assert not Robust.fully_adapted
    with pytest.raises(ModelError, match=r"own observation.*BootstrapFilter"):
        KalmanFilter(Robust())
    with pytest.raises(ModelError, match=r"dynamics.*BootstrapFilter"):
        KalmanFilter(torchsmc.models.SV())
    with pytest.raises(MemoryError, match="GiB"):
        KalmanFilter(LocalLevel()).sample_paths([1.0] * 100, 10**11)
    with pytest.raises(ValueError, match="durbin-koopman"):
        KalmanFilter(LocalLevel()).sample_paths([1.0], method="durbin")


def test_a_tensor_from_outside_the_model_gets_its_gradient():
    outside = torch.tensor([0.7, 1.3], dtype=torch.float64, requires_grad=True)

    class Closed(torchsmc.LinearGaussianModel):
        def initial_moments(self):
            return 0.0, 1.0

        def dynamics(self, step):
            return torchsmc.Linear(outside[0], 1.0)

        def measurement(self, step):
            return torchsmc.Linear(1.0, outside[1])

    filters = (torchsmc.KalmanFilter(Closed().double(), engine=engine) for engine in ("fused", "tensor"))
    fused, tensor = (torch.autograd.grad(each.log_likelihood([0.3, -1.0, 2.0]), outside)[0] for each in filters)
    assert (tensor != 0).all()
    torch.testing.assert_close(fused, tensor)
