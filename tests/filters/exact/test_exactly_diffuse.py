"""An infinite c0, beside statsmodels and generalised least squares."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import linalg, optimize, special

import pmcmc
import torchsmc
from tests.checks import assert_mean
from torchsmc import KalmanFilter, Linear, ModelError
from torchsmc.filters.state import FilterState
from torchsmc.models import AR1Noise, HodrickPrescott, LocalLevel, LocalLinearTrend, StockWatson

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(copy=True)
NILE[[0, 2, 3, 40]] = math.nan
SHORT = NILE[:12] / 100


def assert_close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(
        torch.as_tensor(ours, dtype=torch.float64).detach(), theirs, rtol=tolerance, atol=tolerance
    )


@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
def test_a_trend_matches_statsmodels_with_gaps_in_the_diffuse_phase(engine):
    theirs = sm.tsa.UnobservedComponents(NILE, "lltrend", use_exact_diffuse=True).smooth([15000, 1500, 10])
    kalman = KalmanFilter(LocalLinearTrend(15000, 1500, 10, c0=math.inf), engine)
    result = kalman(NILE)
    smoothed = kalman.smooth(NILE)
    forecast = kalman.forecast(result.state, 3, paths=10).observations
    assert_close(result.log_predictive.cumsum(0)[4:], theirs.llf_obs.cumsum()[4:])
    assert_close(result.mean[4:], theirs.filtered_state.T[4:])
    assert_close(result.covariance[4:], theirs.filtered_state_cov.T[4:])
    assert_close(smoothed.mean, theirs.smoothed_state.T)
    assert_close(smoothed.covariance, theirs.smoothed_state_cov.T)
    assert_close(forecast.mean, theirs.get_forecast(3).predicted_mean)
    assert_close(forecast.variance, theirs.get_forecast(3).var_pred_mean)
    assert_close(result.covariance[1], [[15000, math.nan], [math.nan, math.inf]])
    assert kalman.pit(NILE[:6]).isnan().tolist() == [True] * 5 + [False]


def test_the_flat_law_is_that_of_the_first_state():
    """Were it that of x_0, the likelihood would grow without bound as beta falls."""
    theirs = sm.tsa.SARIMAX(SHORT, order=(1, 0, 0), measurement_error=True, initialization="diffuse")
    ours = KalmanFilter(AR1Noise(0.0, 0.3, 2.0, 1.5, c0=math.inf))
    assert_close(ours.log_likelihood(SHORT), theirs.loglike([0.3, 1.5, 2.0]))


class Random(torchsmc.LinearGaussianModel):
    """Three states, some of them diffuse, behind two series with correlated noise and loadings that come and go."""

    def __init__(self, generator):
        super().__init__()
        links = generator.normal(size=(3, 3)) * (generator.random((3, 3)) < 0.5)
        self.matrix = (0.9 * np.eye(3) + 0.3 * links).tolist()
        self.shocks = (generator.random(3) * (generator.random(3) < 0.7)).tolist()
        self.noise = [[1.0, 0.4], [0.4, 0.5]]
        self.first = generator.permutation([math.inf, *generator.choice([math.inf, 2.0, 0.0], 2)]).tolist()

    def initial_moments(self):
        return [1.0, -1.0, 0.5], np.diag(self.first).tolist()

    def dynamics(self, step):
        return Linear(self.matrix, self.shocks)

    def measurement(self, step):
        return Linear(step.input.unflatten(-1, (2, 3)), self.noise)


def least_squares(model, y, loadings):
    """The log-likelihood, and the moments of all the states, with the diffuse entries as unknown constants."""
    steps = len(y)
    flat = np.isinf(model.first)
    powers = [np.linalg.matrix_power(model.matrix, t) for t in range(steps + 1)]
    spread = np.block([[powers[abs(t - s)] * (s <= t) for s in range(steps + 1)] for t in range(1, steps + 1)])
    prior = spread * np.concatenate([np.where(flat, 0, model.first), *[model.shocks] * steps]) @ spread.T
    mean = spread[:, :3] @ [1.0, -1.0, 0.5]
    patterns = spread[:, :3][:, flat]
    seen = ~np.isnan(y.ravel())
    loading = linalg.block_diag(*loadings)[seen]
    precision = np.linalg.inv(loading @ prior @ loading.T + np.kron(np.eye(steps), model.noise)[seen][:, seen])
    design = loading @ patterns
    information = design.T @ precision @ design
    errors = y.ravel()[seen] - loading @ mean
    estimate = np.linalg.solve(information, design.T @ precision @ errors)
    errors = errors - design @ estimate
    gain = prior @ loading.T @ precision
    left = patterns - gain @ design
    covariance = prior - gain @ loading @ prior + left @ np.linalg.solve(information, left.T)
    logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    rows = []  # the first entries of x_1 that the diffuse ones move independently
    for row in patterns[:3]:
        rows += [row] * int(np.linalg.matrix_rank([*rows, row]) > len(rows))
    total = np.linalg.slogdet(rows)[1] - (seen.sum() * math.log(2 * math.pi) + logs + errors @ precision @ errors) / 2
    return total, (mean + patterns @ estimate + gain @ errors).reshape(-1, 3), covariance.diagonal().reshape(-1, 3)


@pytest.mark.thinned(12)
@pytest.mark.parametrize("seed", range(16))
def test_random_models_match_least_squares(seed):
    generator = np.random.default_rng(seed)
    model = Random(generator)
    loadings = generator.normal(size=(12, 2, 3)) * (generator.random((12, 2, 3)) < 0.6)
    loadings[:5, :, seed % 3] = 0
    y = np.where(generator.random((12, 2)) < 0.25, math.nan, generator.normal(size=(12, 2)))
    inputs = loadings.reshape(12, 6)
    total, mean, variance = least_squares(model, y, loadings)
    kalman = KalmanFilter(model)
    smoothed = kalman.smooth(y, inputs=inputs)
    assert_close(kalman.log_likelihood(y, inputs=inputs), total)
    assert_close(smoothed.mean, mean, 1e-7)
    assert_close(smoothed.variance, variance, 1e-7)
    assert_close(kalman.smooth(y, inputs=inputs, lag=10).mean[1:], mean[1:], 1e-7)
    paths = kalman.sample_paths(y, 1000, inputs=inputs, seed=seed)
    assert_mean(paths, torch.tensor(mean), slack=1e-7)
    assert_mean((paths - torch.tensor(mean)).square(), torch.tensor(variance), slack=1e-7)


def test_a_state_that_is_still_diffuse_is_stepped_and_stored(tmp_path):
    kalman = KalmanFilter(LocalLinearTrend(c0=math.inf), "tensor")
    state = kalman([]).state
    for value in SHORT[:7]:
        kalman.step(state, value).state.save(tmp_path / "state.pt")
        state = FilterState.load(tmp_path / "state.pt")
    assert_close(state.log_likelihood, kalman.log_likelihood(SHORT[:7]).item())


@pytest.mark.slow
def test_runs_of_a_batch_may_differ_in_what_is_diffuse():
    starts = [(math.inf, math.inf), (1.0, math.inf), (1.0, 2.0)]
    together = KalmanFilter(LocalLinearTrend(c0=math.inf)).smooth(SHORT, {"c0": starts})
    for run, c0 in enumerate(starts):
        assert_close(together.mean[run], KalmanFilter(LocalLinearTrend(c0=c0)).smooth(SHORT).mean.detach())


@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
def test_the_gradient_is_the_score_of_statsmodels(engine):
    values = torch.tensor([1.5, 0.15, 0.01], dtype=torch.float64, requires_grad=True)
    params = dict(zip(("sigma2", "tau2", "omega2"), values, strict=True))
    KalmanFilter(LocalLinearTrend(c0=math.inf), engine).log_likelihood(SHORT, params).backward()
    theirs = sm.tsa.UnobservedComponents(SHORT, "lltrend", use_exact_diffuse=True)
    assert_close(values.grad, theirs.score(values.detach().numpy()), 1e-6)


@pytest.mark.slow
def test_fit_finds_the_maximum_of_statsmodels():
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    best = optimize.root(lambda logs: theirs.score(np.exp(logs)) * np.exp(logs), np.log([15000, 1500]), tol=1e-12).x
    ours = torchsmc.fit(LocalLevel(c0=math.inf), NILE, tolerance=1e-12, progress=False)
    assert_close(torch.stack(list(ours.params.values())), np.exp(best), 1e-6)
    assert_close(ours.log_likelihood, theirs.loglike(np.exp(best)))


@pytest.mark.slow
def test_pmmh_matches_a_grid():
    theirs = sm.tsa.UnobservedComponents(SHORT, "lltrend", use_exact_diffuse=True)
    grid = np.linspace(0.1, 12, 400)
    weights = special.softmax([theirs.loglike([each, 0.1, 0.01]) - 6 * math.log(each) - 4 / each for each in grid])
    model = LocalLinearTrend(tau2=0.1, omega2=0.01, c0=math.inf)
    posterior = pmcmc.PMMH(model).sample(SHORT, draws=2000, warmup=500, seed=0, progress=False)
    row = posterior.summary().loc["sigma2"]
    assert abs(row["mean"] - weights @ grid) < 5 * row["sd"] / math.sqrt(row["ess"])
    assert posterior.forecast(2, seed=0).observations.variance.isfinite().all()


DRAWS_X0 = {
    "initial": lambda model: model.initial(),
    "simulate": lambda model: model.simulate(3),
    "bootstrap": lambda model: torchsmc.BootstrapFilter(model)(SHORT),
    "twisted": lambda model: torchsmc.TwistedFilter(model).log_likelihood(SHORT),
    "storvik": lambda model: torchsmc.StorvikFilter(model)(SHORT),
    "smc2": lambda model: pmcmc.SMC2(KalmanFilter(model))(SHORT),
    "particle gibbs": lambda model: pmcmc.ParticleGibbs(torchsmc.BootstrapFilter(model)).sample(SHORT, progress=False),
    "gibbs": lambda model: pmcmc.LinearGibbs(model).sample(SHORT, progress=False),
}


@pytest.mark.thinned(5)
@pytest.mark.parametrize("call", DRAWS_X0)
def test_what_draws_the_start_refuses(call):
    with pytest.raises(ModelError, match=r"diffuse start.*finite variance \(c0\)"):
        DRAWS_X0[call](LocalLevel(c0=math.inf))


def test_a_finite_start_may_be_given_for_one_call():
    ours = LocalLevel(c0=math.inf).simulate(3, params={"c0": 10.0}, seed=0)
    assert torch.equal(ours.observations, LocalLevel().simulate(3, seed=0).observations)


def test_other_values_may_not_be_infinite():
    for make in (lambda: StockWatson(c0=math.inf), lambda: LocalLevel(sigma2=math.inf)):
        with pytest.raises(ValueError, match="Give a finite value"):
            make()


def test_too_few_data_give_infinite_variances_or_a_refusal():
    kalman = KalmanFilter(LocalLinearTrend(c0=math.inf))
    assert kalman.smooth(SHORT[:3]).variance.isinf().tolist() == [[True, True], [False, True], [True, True]]
    with pytest.raises(ModelError, match="do not determine"):
        kalman.sample_paths(SHORT[:3])
    for state in (kalman.start(), kalman(SHORT[:3]).state):
        with pytest.raises(ModelError, match="do not determine"):
            kalman.forecast(state, 1)
    with pytest.raises(ValueError, match="none is left"):
        torchsmc.fit(kalman, SHORT[:5])


@pytest.mark.slow
def test_bayes_factors_need_one_diffuse_part():
    def factor(c0, rival):
        candidates = {"trend": KalmanFilter(LocalLinearTrend(c0=c0).double()), "rival": KalmanFilter(rival.double())}
        evidence = torchsmc.compare(candidates, SHORT, progress=False).log_evidence
        return (evidence["trend"] - evidence["rival"]).item()

    assert factor(math.inf, HodrickPrescott(c0=math.inf)) == pytest.approx(factor(1e12, HodrickPrescott(c0=1e12)))
    for rival in (LocalLevel(c0=math.inf), LocalLinearTrend()):
        with pytest.raises(ValueError, match="does not share"):
            factor(math.inf, rival)
