import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

from tests import oracles
from tests.checks import assert_mean
from tests.user_models import Counts, Regimes, Rotation, model_of
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, ModelError, SMCWarning
from torchsmc.data import sp500_returns
from torchsmc.engines import Job, Now, Outcome, Recipe, backward
from torchsmc.models import LeverageSV
from torchsmc.support.seeds import run_keys

COUNTS = Counts().simulate(12, seed=1).observations
COUNTS[[0, 6, 11]] = math.nan
BACKWARD = [{"method": "metropolis"}, {"method": "exact", "paths": 16}]
OPTIONS = [*BACKWARD, {"method": "genealogy"}, {"lag": 50}]


def each(options):
    return pytest.mark.parametrize("options", options, ids=lambda option: str(next(iter(option.values()))))


def assert_moments(summary, mean, variance, particles):
    """A smoother's bias is of order 1 / N. The second moment is checked, as a variance of few paths is biased."""
    assert_mean(summary.mean, mean, slack=np.sqrt(variance) * 2 / particles)
    spread = summary.variance + (summary.mean - torch.as_tensor(mean)) ** 2
    assert_mean(spread, variance, slack=variance * 2 / particles)


@pytest.mark.thinned(3)
@each(OPTIONS)
def test_counts_match_the_grid(options, engine):
    model, exact = Counts(), Counts.exact(COUNTS)
    functions = {"rate": lambda x: (x - model.mean).exp()}
    pf = BootstrapFilter(model, 500, engine=engine)
    found = pf.smooth(COUNTS, replicates=64, seed=0, functions=functions, **options)
    assert_moments(found, *exact.moments("smoothed"), 500)
    assert_moments(found.functions["rate"], *exact.moments("smoothed", lambda x: np.exp(x - 0.5)), 500)


@pytest.mark.thinned(5)
@each(BACKWARD)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter, GuidedFilter])
def test_leverage_matches_the_grid(kind, options, engine):
    """The transition reads the previous return, so a link taken at the wrong step would show."""
    y, values = sp500_returns("1998-08-24", "1998-09-10"), oracles.FLURY_SHEPHARD | {"beta1": 0.3, "phi": 0.9}
    y.iloc[8] = np.nan
    pf = kind(LeverageSV(**values), 500, engine=engine, **({"linearise": True} if kind is GuidedFilter else {}))
    found = pf.smooth(y, replicates=64, seed=0, **options)
    assert_moments(found, *oracles.leverage_sv(y, **values).moments("smoothed"), 500)
    assert found.index.equals(y.index)


@pytest.mark.thinned(3)
@each(BACKWARD)
def test_whole_paths_match_the_dense_gaussian(options, engine):
    model = Rotation().double()
    y = model.simulate(5, seed=2).observations
    y[0, 0] = y[3] = math.nan
    _, mean, covariance = model.exact(y)
    paths = BootstrapFilter(model, 400, engine=engine).sample_paths(y, replicates=128, seed=0, **options)
    gaps = (paths - torch.tensor(mean)).flatten(2)
    assert_mean(gaps.mean(1), 0, slack=2 / 400)
    assert_mean(gaps.mT @ gaps / gaps.shape[1], covariance, slack=2 / 400)


@pytest.mark.thinned(3)
@each(OPTIONS)
def test_a_named_tuple_state(options, engine):
    y, matrix = [-1.0, 0.6, 0.4, 2.5, 0.3], np.array([[0.9, 0.1], [0.3, 0.7]])
    exact = oracles.on_grid(
        y,
        np.arange(2),
        lambda x: 0.0 * x,
        lambda t, before, x: np.log(matrix[before, x]),
        lambda t, value, x: stats.norm.logpdf(value, 3 * x - 1),
    )
    found = BootstrapFilter(Regimes(), 1000, engine=engine).smooth(y, replicates=64, seed=0, **options)
    assert_mean(found.mean.regime, exact.smoothed[:, 1], slack=2 / 1000)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter])
def test_a_fixed_lag_sees_that_many_later_observations(kind, engine, monkeypatch):
    monkeypatch.setattr("torchsmc.filters.summaries.VALUES_A_PIECE", 64 * 500 * 5)
    found = kind(Counts(), 500, engine=engine).smooth(COUNTS, replicates=64, seed=0, lag=2, quantiles=[0.2])
    exact = [Counts.exact(COUNTS[: t + 3]) for t in range(len(COUNTS))]
    assert_moments(found, *np.array([np.array(e.moments("smoothed"))[:, t] for t, e in enumerate(exact)]).T, 500)
    points = [np.interp(0.2, e.smoothed[t].cumsum() - e.smoothed[t] / 2, e.grid) for t, e in enumerate(exact)]
    assert_mean(found.quantiles[0.2], points, slack=0.005)  # the grid's own spacing


def test_no_lag_is_the_filter():
    pf = BootstrapFilter(Counts(), 50)
    assert torch.equal(pf.smooth(COUNTS, seed=0, lag=0).mean, pf(COUNTS, seed=0).mean)


def test_the_summary_is_that_of_the_paths():
    pf = BootstrapFilter(Counts(), 50)
    paths, found = pf.sample_paths(COUNTS, 101, seed=0), pf.smooth(COUNTS, seed=0, paths=101, quantiles=(0, 0.3, 1))
    torch.testing.assert_close((found.mean, found.variance), (paths.mean(0), paths.var(0, correction=0)))
    for level, quantile in found.quantiles.items():
        torch.testing.assert_close(quantile, paths.quantile(level, 0))


def test_backward_paths_stay_apart_where_the_genealogy_coalesces(engine):
    y, pf = Counts().simulate(150, seed=0).observations, BootstrapFilter(Counts(), 100, engine=engine)
    distinct = {
        method: len(pf.sample_paths(y, 400, seed=0, method=method)[:, 0].unique()) for method in backward.METHODS
    }
    assert distinct["genealogy"] <= 5
    assert min(distinct["metropolis"], distinct["exact"]) > 30


class Towards(Recipe):
    """The link reads the path's last particle, a parameter and the row."""

    def start(self, now: Now):
        return torch.zeros_like(now.lane, dtype=torch.float32)

    def link(self, previous, particle, last, now):
        return -now.params["pull"] * (previous - last - now.row).abs()


@pytest.mark.parametrize(("method", "moves"), [("exact", 0), ("metropolis", 60)])
def test_the_backward_kernel_is_exact_on_a_given_history(method, moves, engine):
    count, pulls = 19, torch.tensor([0.3, 0.1])
    x, log_weights = torch.arange(count).float(), torch.linspace(0, 1, count).expand(2, 3, -1).clone()
    log_weights[:, :2, 3::4], log_weights[:, 2], log_weights[:, 2, 5] = -math.inf, -math.inf, 0
    rows = torch.tensor([[1.0, 9.0]])
    job = Job(Towards(), rows, {"pull": pulls}, run_keys(0, 2), count, torch.float32)
    history = {"particles": x.expand(2, 3, -1), "ancestors": torch.zeros((2, 2, count), dtype=torch.int64)}
    outcome = Outcome(torch.zeros(2), torch.full((2,), -1), log_weights=log_weights, **history)
    draw = backward.prepare(job, method, engine, moves)
    shares = []
    for seed in range(64):
        paths = draw(replace(job, keys=run_keys(seed, 2)), outcome, 70)
        shares.append((paths[:, :, :2, None] == x).double().mean(1))
    exact = (log_weights[:, :2] - pulls[:, None, None] * (x - 5 - rows[..., None]).abs()).softmax(-1)
    assert_mean(torch.stack(shares), exact)


@pytest.mark.parametrize(("method", "replicates", "paths"), [("exact", None, 45), ("metropolis", 15, 2500)])
def test_many_blocks_on_many_threads(method, replicates, paths, two_threads):
    pf, y = BootstrapFilter(Counts(), 4500, engine="fused"), COUNTS.repeat(2)
    shared = pf.sample_paths(y, paths, replicates=replicates, seed=0, method=method)
    torch.set_num_threads(1)
    assert torch.equal(shared, pf.sample_paths(y, paths, replicates=replicates, seed=0, method=method))
    mean, variance = Counts.exact(y).moments("smoothed")
    error = np.sqrt(variance * (1 / paths + 10 / 4500))
    assert (np.abs(shared.mean(-2).numpy() - mean) < 5 * error).all()


def test_a_transition_without_a_density_gets_advice_that_works(engine):
    pf = BootstrapFilter(model_of(transition=lambda self, x, step: x + 0.5 * torch.randn_like(x)), 300, engine=engine)
    y, one = np.array([[0.3], [-1.0], [0.4]]), np.eye(1)
    with pytest.raises(ModelError, match=r"can only be sampled.*lag= or method='genealogy'"):
        pf.smooth(y[:, 0], method="metropolis")
    _, mean, covariance = oracles.dense_gaussian(y, one, 0.25 * one, one, one, np.zeros(1), one)
    for options in ({"method": "genealogy"}, {"lag": 2}):
        assert_moments(pf.smooth(y[:, 0], replicates=64, seed=0, **options), mean[:, 0], covariance.diagonal(), 300)


@each(OPTIONS)
def test_one_impossible_run_spoils_no_other(options, engine):
    model = model_of(
        transition=lambda self, x, step: Uniform(x - 0.5, x + 0.5),
        observation=lambda self, x, step: Uniform(x - 1, x + 1),
    )
    y = torch.tensor([[0.0, 99.0, 0.0], [0.0, 0.8, 1.5]])
    with pytest.warns(SMCWarning, match="t=1"):
        found = BootstrapFilter(model, 100, engine=engine).smooth(y, seed=0, quantiles=(0, 1), **options)
    assert found.mean[0].isnan().all()
    assert ((found.quantiles[0][1] >= y[1] - 1) & (found.quantiles[1][1] <= y[1] + 1)).all()


@pytest.mark.thinned(3)
@each(OPTIONS)
@pytest.mark.parametrize(("steps", "particles"), [(0, 5), (1, 5), (4, 1), (4, 4)])
def test_small_sizes(steps, particles, options, engine):
    before, pf = torch.get_rng_state(), BootstrapFilter(Counts(), particles, engine=engine)
    found = pf.smooth(COUNTS[:steps], {"mean": torch.arange(4.0)}, seed=0, quantiles=[0.5], **options)
    for series in (found.mean, found.variance, found.quantiles[0.5]):
        assert series.shape == (4, steps)
        assert series.isfinite().all()
    assert torch.equal(before, torch.get_rng_state())


def test_a_deterministic_transition_keeps_its_ancestors(engine):
    model = model_of(transition=lambda self, x, step: Normal(x + 1, 0.0))
    for method in ("metropolis", "exact"):
        paths = BootstrapFilter(model, 50, engine=engine).sample_paths([1.0, 2.0, 3.0], seed=0, method=method)
        torch.testing.assert_close(paths.diff(), torch.ones(100, 2))


def test_bad_requests():
    pf = BootstrapFilter(Counts(), 10)
    for options, message in (
        ({"method": "metroplis"}, "Did you mean 'metropolis'"),
        ({"paths": 0}, "paths must be"),
        ({"lag": -1}, "lag must be"),
        ({"lag": 2, "method": "exact"}, "draws no paths"),
    ):
        with pytest.raises(ValueError, match=message):
            pf.smooth(COUNTS, **options)
    with pytest.raises(MemoryError, match="fewer paths"):
        pf.sample_paths(COUNTS, 10**12)


def test_a_gradient_estimator_changes_no_path():
    plain, moved = (BootstrapFilter(Counts(), 30, gradient=name, engine="tensor") for name in (None, "transport"))
    assert torch.equal(plain.sample_paths(COUNTS, seed=0), moved.sample_paths(COUNTS, seed=0))


@pytest.mark.slow
def test_the_whole_series_against_the_grid():
    y, pf = sp500_returns("1995", "2007"), BootstrapFilter(LeverageSV(**oracles.FLURY_SHEPHARD), 1000, engine="fused")
    (mean, variance), errors = oracles.leverage_sv(y, **oracles.FLURY_SHEPHARD).moments("smoothed"), {}
    for name in (*backward.METHODS, "lag"):
        options = {"lag": 50} if name == "lag" else {"method": name}
        means = np.array([pf.smooth(y, seed=seed, **options).mean.numpy() for seed in range(4)])
        errors[name] = float(np.sqrt(((means - mean) ** 2 / variance).mean()))
    print(errors)
    assert max(errors["metropolis"], errors["exact"], errors["lag"]) < 0.12 < errors["genealogy"]
