import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from tests.user_models import Counts, Regimes, Rotation, model_of
from torchsmc import BootstrapFilter, FilterState, Param
from torchsmc.data import sp500_returns
from torchsmc.models import SV, LeverageSV
from torchsmc.resampling.schemes import PUBLIC_SCHEMES

RETURNS = sp500_returns("1995", "2007")
COUNTS = Counts().simulate(25, seed=1).observations


def with_gaps(y):
    y = y.copy()
    y.iloc[::7] = np.nan
    return y


@pytest.mark.thinned(5)
@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("scheme", PUBLIC_SCHEMES)
def test_leverage_likelihood_is_unbiased(scheme, threshold, engine):
    y = with_gaps(RETURNS["1998-09":"1998-11"])
    pf = BootstrapFilter(LeverageSV(**oracles.FLURY_SHEPHARD), 200, scheme, threshold, engine=engine)
    exact = oracles.leverage_sv(y, **oracles.FLURY_SHEPHARD).log_likelihood
    assert_unbiased(pf.log_likelihood(y, replicates=256, seed=0), exact, precision=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "exact"), [(False, -4351.044667), (True, -3741.882619)])
@pytest.mark.parametrize("scheme", PUBLIC_SCHEMES)
def test_the_whole_series_is_unbiased(scheme, gaps, exact, engine):
    y = with_gaps(RETURNS) if gaps else RETURNS
    assert oracles.leverage_sv(y, **oracles.FLURY_SHEPHARD).log_likelihood == pytest.approx(exact, abs=1e-4)
    pf = BootstrapFilter(LeverageSV(**oracles.FLURY_SHEPHARD), 1000, scheme, engine=engine)
    assert_unbiased(pf.log_likelihood(y, replicates=64 if engine == "tensor" else 1024, seed=0), exact)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("particles", "threshold"), [(1, 0.5), (2, 1), (33, 0), (2049, 0.5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_particle_count_is_unbiased(particles, threshold, dtype, engine):
    pf = BootstrapFilter(Counts().to(dtype), particles, ess_threshold=threshold, engine=engine)
    estimates = pf.log_likelihood(COUNTS[:4], replicates=max(64, 40000 // particles), seed=0)
    assert_unbiased(estimates, Counts.exact(COUNTS[:4]).log_likelihood, precision=0.03)


def test_plain_sv_is_unbiased(engine):
    y = RETURNS["1998-08":"1998-09"]
    exact = oracles.ar1_state(y, 0.3, 0.9, 0.3, lambda t, value, x: oracles.log_normal(value, 0, np.exp(x / 2)))
    pf = BootstrapFilter(SV(mu=0.3, phi=0.9, tau2=0.09), 500, engine=engine)
    assert_unbiased(pf.log_likelihood(y, replicates=128, seed=0), exact.log_likelihood)


@pytest.mark.thinned(2)
def test_moments_quantiles_and_functions_match_the_grid(engine):
    exact, model = Counts.exact(COUNTS), Counts()
    functions = {"rate": lambda x: (x - model.mean).exp()}
    pf = BootstrapFilter(model, 3000, engine=engine)
    result = pf(COUNTS, replicates=64, seed=0, quantiles=(0.1, 0.5), functions=functions)
    for found, function in ((result, lambda x: x), (result.functions["rate"], lambda x: np.exp(x - 0.5))):
        mean, variance = exact.moments(function=function)
        assert_mean(found.mean, mean)
        assert_mean(found.variance, variance)
        for level in (0.1, 0.5):
            points = [np.interp(level, mass.cumsum() - mass / 2, exact.grid) for mass in exact.filtered]
            assert_mean(found.quantiles[level], function(np.array(points)), slack=0.005)  # the grid's own spacing
    torch.testing.assert_close(result.log_predictive.sum(-1), result.log_likelihood)


def test_a_vector_state_with_partly_missing_rows(engine):
    model = Rotation()
    y = model.simulate(12, seed=2).observations
    y[0, 0] = y[3] = y[5, 1] = y[11, 0] = torch.nan
    log_likelihood, mean, _ = model.exact(y)
    result = BootstrapFilter(model, 1000, engine=engine)(y, replicates=128, seed=0)
    assert_unbiased(result.log_likelihood, log_likelihood)
    assert_mean(result.mean[:, -1], mean[-1])


def test_a_named_tuple_state(engine):
    y = Regimes().simulate(20, seed=3).observations
    log_likelihood, second = Regimes.exact(y)
    result = BootstrapFilter(Regimes(), 2000, engine=engine)(y, replicates=64, seed=0, keep_particles=True)
    assert_unbiased(result.log_likelihood, log_likelihood)
    assert_mean(result.mean.regime, second, slack=1e-3)
    assert result.particles.regime.dtype == torch.int64
    weights = result.log_weights.exp()
    torch.testing.assert_close((weights * result.particles.level).sum(-1), result.mean.level)
    torch.testing.assert_close(weights.square().sum(-1).reciprocal(), result.ess, rtol=1e-4, atol=0)


def test_a_transition_that_can_only_be_sampled(engine):
    model = model_of(transition=lambda self, x, step: x + 0.5 * torch.randn_like(x))
    y, one = np.array([[0.3], [-1.0], [0.4]]), np.eye(1)
    exact = oracles.dense_gaussian(y, one, 0.25 * one, one, one, np.zeros(1), one)[0]
    assert_unbiased(BootstrapFilter(model, 100, engine=engine).log_likelihood(y[:, 0], replicates=256, seed=0), exact)


@pytest.mark.parametrize("sizes", [(2, 4, 6, 5), (3, 3, 3, 3)])
def test_batches_of_series_parameters_inputs_and_replicates_line_up(sizes, engine):
    replicates, series, steps, particles = sizes
    model = model_of(
        lambda self: torch.tensor(0.0),
        lambda self, x, step: x + self.gain * step.input[..., 0] + step.t,
        lambda self, x, step: Normal(x + step.y_prev + step.has_y_prev, 30.0),
        gain=Param(1.0),
    )
    generator = torch.Generator().manual_seed(0)
    y, inputs, gain = (torch.randn(s, generator=generator) for s in ((series, steps), (series, steps, 1), (3, 1)))
    result = BootstrapFilter(model, particles, engine=engine)(y, {"gain": gain}, inputs, replicates)
    x = (gain[..., None] * inputs[..., 0] + torch.arange(steps)).cumsum(-1)
    exact = stats.norm.logpdf(y, x + torch.nn.functional.pad(y + 1, (1, -1)), 30).sum(-1)
    torch.testing.assert_close(result.mean, x.expand(replicates, 3, series, steps))
    np.testing.assert_allclose(result.log_likelihood, np.broadcast_to(exact, (replicates, 3, series)), rtol=1e-5)


def test_a_seed_fixes_the_numbers_and_leaves_the_globals_alone(engine):
    pf, before = BootstrapFilter(Counts(), 100, engine=engine), torch.get_rng_state()
    first = pf.log_likelihood(COUNTS, replicates=8, seed=5)
    assert torch.equal(first, pf(COUNTS, replicates=8, seed=5).log_likelihood)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.distributions.Distribution._validate_args
    assert len({*first.tolist(), *pf.log_likelihood(COUNTS, replicates=8, seed=6).tolist()}) == 16
    torch.manual_seed(1)
    unseeded = [pf.log_likelihood(COUNTS) for _ in range(2)]
    torch.manual_seed(1)
    assert unseeded[0] == pf.log_likelihood(COUNTS) != unseeded[1]


@pytest.mark.parametrize(("particles", "replicates"), [(40_000, None), (500, 200)])
def test_the_thread_count_changes_nothing(particles, replicates, two_threads):
    pf = BootstrapFilter(Counts(), particles, engine="fused")
    shared = pf(COUNTS.repeat(3), replicates=replicates, seed=0)
    torch.set_num_threads(1)
    alone = pf(COUNTS.repeat(3), replicates=replicates, seed=0)
    for name in ("log_likelihood", "mean", "variance", "ess"):
        assert torch.equal(getattr(shared, name), getattr(alone, name))


@pytest.mark.thinned(5)
@pytest.mark.parametrize("model", [LeverageSV(), Regimes(), Rotation()], ids=lambda model: type(model).__name__)
def test_one_observation_at_a_time_equals_one_call(model, engine, tmp_path):
    y, pf = model.simulate(12, seed=0).observations, BootstrapFilter(model, 70, engine=engine)
    y[4] = torch.nan
    whole, state = pf(y, replicates=2, seed=3), pf.start(replicates=2, seed=3)
    for t, value in enumerate(y):
        result = pf.step(state, value)
        assert torch.equal(result.log_predictive[:, 0], whole.log_predictive[:, t])
        result.state.save(tmp_path / "state.pt")
        state = FilterState.load(tmp_path / "state.pt") if t % 2 else result.state
    torch.testing.assert_close(result.log_likelihood, whole.log_likelihood, rtol=1e-14, atol=0)


def test_quantiles_taken_in_chunks_change_no_other_number(engine, monkeypatch):
    pf = BootstrapFilter(Counts(), 100, engine=engine)
    whole = pf(COUNTS, seed=0, quantiles=[0.3])
    monkeypatch.setattr("torchsmc.filters.summaries.VALUES_A_PIECE", 700)
    chunked = pf(COUNTS, seed=0, quantiles=[0.3])
    assert torch.equal(chunked.quantiles[0.3], whole.quantiles[0.3])
    assert torch.equal(chunked.mean, pf(COUNTS, seed=0).mean)
