"""The twisted filter's likelihood: unbiased with any twist, and nearly exact with a fitted one."""

import warnings

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchsmc
from tests import oracles
from tests.checks import assert_unbiased
from tests.filters.particle.twisted.models import Chained, Correlated, Seasonal, SeasonalCounts
from tests.user_models import Counts, Regimes, model_of
from torchsmc import ModelError, SMCWarning, TwistedFilter, engines, models
from torchsmc.filters.particle.twisted import cubature
from torchsmc.filters.particle.twisted.recipe import twisted_job, twisted_rows
from torchsmc.filters.particle.twisted.twist import Twist

COUNTS = np.array([2, 0, 1, 9, np.nan, 4, 0, 0, 3, 1])
PAIRS = np.array([[0.3, 1.0], [np.nan, 2.2], [1.5, 4.0], [np.nan, np.nan], [-0.4, 0.9], [0.1, 0.2]])
LAW = (np.arange(24) > 15).astype(float)
SEASONS = np.array([9, 14, 6, 11, 12, 17, 5, 9, 8, 15, 7, 13, 10, 19, 4, 12, 7, 11, 3, 8, 9, 10, 5, 6.0])


def test_counts_with_a_gap(engine):
    found = TwistedFilter(Counts(), engine=engine).log_likelihood(COUNTS, replicates=256, seed=0)
    assert_unbiased(found, Counts.exact(COUNTS).log_likelihood, precision=0.005)


@settings(max_examples=6)
@given(st.integers(0, 2**31), st.sampled_from([0.0, 0.5, 1.0]))
def test_any_twist_is_unbiased(seed, threshold):
    y = COUNTS[:5]
    job = TwistedFilter(Counts(), 8, ess_threshold=threshold).bind(y, replicates=4096, seed=seed).job
    centre, slope, root = 0.5 * torch.randn(3, 1, len(y) + 1, 1, generator=torch.Generator().manual_seed(seed))
    with torch.no_grad():
        outcome = engines.run(twisted_job(job, twisted_rows(job.rows, Twist(centre, slope, root[..., None]))), "tensor")
    assert_unbiased(outcome.log_likelihood, Counts.exact(y).log_likelihood)


@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [Chained, Correlated])
def test_a_linear_model_has_no_noise_left(kind, engine):
    found = TwistedFilter(kind(), 2, engine=engine).log_likelihood(PAIRS, replicates=8, seed=0)
    np.testing.assert_allclose(found, kind().exact(PAIRS)[0], atol=2e-3)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("start", "engine"), [(1.0, "tensor"), (300.0, "tensor"), (1.0, "fused")])
def test_noiseless_fields_and_inputs(start, engine):
    model, y = Seasonal(start), np.log(SEASONS[:10])
    found = TwistedFilter(model, 2, engine=engine).log_likelihood(y, inputs=LAW[10:20], replicates=8, seed=0)
    np.testing.assert_allclose(found, model.exact(y, LAW[10:20])[0], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.0, 100.0])
def test_a_structural_model_of_counts(start):
    model = SeasonalCounts(start)
    found = TwistedFilter(model, 32).log_likelihood(SEASONS, inputs=LAW, replicates=64, seed=0)
    assert_unbiased(found, model.by_importance_sampling(SEASONS, LAW), precision=0.03)


@pytest.mark.parametrize(
    "span", [slice("2019-06", "2019-09"), pytest.param(slice("2019", "2021"), marks=pytest.mark.slow)]
)
def test_a_crash_day(span):
    y = torchsmc.data.sp500_returns("2019", "2021")[span].copy()
    y["2019-08-07"] = -22.9
    found = TwistedFilter(models.LeverageSV(**oracles.FLURY_SHEPHARD), 32).log_likelihood(y, replicates=128, seed=0)
    exact = oracles.on_grid(y.to_numpy(), *leverage_on_a_wide_grid(y.to_numpy())).log_likelihood
    assert found.std() < 0.2
    assert_unbiased(found, exact)


def leverage_on_a_wide_grid(y):
    mu, beta0, beta1, phi, rho = oracles.FLURY_SHEPHARD.values()

    def transition(t, before, x):
        shock = (y[t - 1] - mu) * np.exp(-beta0 - beta1 * before) * (t > 0)
        return oracles.log_normal(x, phi * before + rho * shock, np.sqrt(1 - rho**2 * (t > 0)))

    return (
        np.linspace(-35, 50, 260),
        lambda x: oracles.log_normal(x, 0, (1 - phi**2) ** -0.5),
        transition,
        lambda t, value, x: oracles.log_normal(value, mu, np.exp(beta0 + beta1 * x)),
    )


@pytest.mark.slow
def test_each_run_of_a_batch_has_its_own_twist():
    means = torch.tensor([0.5, 0.6, 0.4, 9.0, -4.0])
    pf = TwistedFilter(Counts(), engine="fused")
    by_values = pf.log_likelihood(COUNTS, {"mean": means}, replicates=64, seed=0)
    by_series = pf.log_likelihood(np.stack([COUNTS, 30 * COUNTS[::-1]]), replicates=64, seed=0)
    cases = [(COUNTS, float(mean)) for mean in means] + [(COUNTS, 0.5), (30 * COUNTS[::-1], 0.5)]
    for found, (y, mean) in zip(torch.cat([by_values, by_series], 1).T, cases, strict=True):
        exact = oracles.on_grid(
            y,
            np.linspace(-10, 14, 500),
            lambda x, m=mean: oracles.log_normal(x, m, 0.5 / 0.6),
            lambda t, before, x, m=mean: oracles.log_normal(x, m + 0.8 * (before - m), 0.5),
            lambda t, value, x: stats.poisson.logpmf(value, np.exp(x)),
        )
        assert_unbiased(found, exact.log_likelihood, precision=0.07)


@pytest.mark.thinned(4)
@pytest.mark.parametrize(
    ("initial", "scale", "observation"),
    [
        (dist.Uniform(-1.0, 1.0), lambda x: 0.3 + 0.1 * x.square().clamp(max=4), lambda x: dist.StudentT(3.0, x, 0.3)),
        (dist.Normal(0.0, 1.0), lambda x: 0.5, lambda x: dist.Laplace(x, 0.2)),
        (dist.Normal(0.0, 1.0), lambda x: 0.5, lambda x: dist.Cauchy(x, 0.3)),
        (dist.Normal(0.0, 1.0), lambda x: 0.5, lambda x: dist.StudentT(2.0, x.sinh(), 0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:Looking ahead does not help")
def test_densities_that_are_not_log_concave(initial, scale, observation):
    model = model_of(
        lambda self: initial, lambda self, x, step: dist.Normal(0.8 * x, scale(x)), lambda self, x, step: observation(x)
    )
    y = np.array([0.2, -0.5, 40.0, 0.1, 1.1, 0.7])
    exact = oracles.on_grid(
        y,
        np.linspace(-7, 7, 1400),
        (stats.uniform(-1, 2) if isinstance(initial, dist.Uniform) else stats.norm).logpdf,
        lambda t, before, x: oracles.log_normal(x, 0.8 * before, np.asarray(scale(torch.tensor(before)))),
        lambda t, value, x: observation(torch.tensor(x)).log_prob(torch.tensor(value)).numpy(),
    )
    found = TwistedFilter(model, 64, engine="tensor", blind_particles=64).log_likelihood(y, replicates=512, seed=0)
    assert_unbiased(found, exact.log_likelihood, precision=0.05)


def test_with_two_modes_it_says_so_and_falls_back():
    model = model_of(lambda self: dist.Normal(0.0, 3.0), None, lambda self, x, step: dist.Normal(x.square(), 1.0))
    y = np.array([9.0, 10, 8, 9, 11])
    exact = oracles.on_grid(
        y,
        np.linspace(-12, 12, 800),
        lambda x: oracles.log_normal(x, 0, 3),
        lambda t, before, x: oracles.log_normal(x, before, 0.5),
        lambda t, value, x: oracles.log_normal(value, x**2, 1),
    )
    with pytest.warns(SMCWarning, match="does not help Custom.*several modes.*1,000 particles ran instead"):
        found = TwistedFilter(model, engine="tensor").log_likelihood(y, replicates=64, seed=0)
    assert_unbiased(found, exact.log_likelihood, precision=0.03)


def test_the_evaluator_stays_unbiased_far_from_its_nodes(engine):
    with torch.no_grad():
        task = TwistedFilter(Counts(), engine=engine).bind(COUNTS, replicates=256)
    evaluate = task.evaluator()
    for mean, phi in [(0.5, 0.8), (1.5, 0.3), (-1.0, 0.5)]:
        found = evaluate(np.array([mean, phi]), task.job.keys)[0]
        assert_unbiased(found, Counts.exact(COUNTS, mean, phi).log_likelihood, precision=0.05)
    assert (evaluate(np.array([-1.0, 0.5]), task.job.keys)[0] == found).all()  # whatever came between
    assert (evaluate(np.array([70.0, 0.5]), task.job.keys)[0] < -1e6).all()


def test_failures_are_named_as_by_any_filter():
    walk = model_of(observation=lambda self, x, step: dist.Uniform(x - 1, x + 1))
    with pytest.warns(SMCWarning, match="likelihood is zero: the observation at t=1"):
        assert TwistedFilter(walk, engine="tensor").log_likelihood([0.0, 1e30, 0.0]) == -np.inf
    broken = model_of(observation=lambda self, x, step: dist.Normal(x, (step.t - 1.5).neg().sqrt()))
    with pytest.raises(ModelError, match=r"Custom\.observation gave NaN.* t=2"):
        TwistedFilter(broken, engine="tensor").log_likelihood([0.0, 0.0, 0.0])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Regimes(), "gives a Categorical"),
        (model_of(transition=lambda self, x, step: dist.StudentT(4.0, x)), "gives a StudentT"),
        (model_of(transition=lambda self, x, step: x + torch.randn_like(x)), "draws random numbers"),
        (model_of(transition=lambda self, x, step: 0.5 * x), "has no noise"),
        (
            model_of(
                lambda self: dist.Normal(torch.zeros(40), 1.0), None, lambda s, x, step: dist.Normal(x.sum(-1), 1)
            ),
            "40 entries",
        ),
    ],
)
def test_other_transitions_are_refused(model, reason):
    with pytest.raises(ModelError, match=f"{reason}.*Use BootstrapFilter"):
        TwistedFilter(model).log_likelihood([0.0, 1.0])


def test_no_data_and_one_observation():
    pf = TwistedFilter(Counts(), engine="tensor")
    assert pf.log_likelihood([]) == 0
    assert_unbiased(pf.log_likelihood([4], replicates=64, seed=0), Counts.exact([4]).log_likelihood)


@given(st.integers(1, 6), st.integers(0, 6), st.integers(0, 2**31))
def test_the_nodes_recover_any_concave_quadratic(size, rank, seed):
    generator = torch.Generator().manual_seed(seed)
    slope, *rows = torch.randn(rank + 2, size, dtype=torch.float64, generator=generator)
    factor = torch.stack(rows)[:rank]
    place, weight = cubature.points(size, torch.float64, torch.device("cpu"))
    heights = 3 + place @ slope - 0.5 * (place @ factor.T).square().sum(-1)
    level, first, second = cubature.unpacked(cubature.powers(weight * heights, place).mean(0), size)
    root = cubature.concave_root(level * torch.eye(size) - second)
    torch.testing.assert_close(first, slope)
    torch.testing.assert_close(root.T @ root, factor.T @ factor, atol=0.02, rtol=0)


@given(st.integers(1, 6), st.integers(0, 2**31))
def test_any_curvature_becomes_concave_without_growing(size, seed):
    curvature = torch.randn(size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    root = cubature.concave_root(curvature)
    torch.testing.assert_close((root.T @ root).diagonal(), curvature.diagonal().clamp(min=0))


@pytest.mark.slow
@pytest.mark.parametrize(("phi", "signal", "noise"), [(0.98, torch.square, 0.2), (0.97, torch.sin, 0.05)])
def test_no_missed_mode_passes_for_a_steady_answer(phi, signal, noise):
    model = model_of(
        lambda self: dist.Normal(1.0, 1.0),
        lambda self, x, step: dist.Normal(phi * x, 0.25),
        lambda self, x, step: dist.Normal(signal(x), noise),
    )
    for y in model.simulate(40, replicates=12, seed=0).observations.numpy():
        exact = oracles.on_grid(
            y,
            np.linspace(-8, 8, 700),
            lambda x: oracles.log_normal(x, 1, 1),
            lambda t, before, x: oracles.log_normal(x, phi * before, 0.25),
            lambda t, value, x: oracles.log_normal(value, signal(torch.tensor(x)).numpy(), noise),
        )
        with warnings.catch_warnings(action="ignore", category=SMCWarning):
            found = TwistedFilter(model).log_likelihood(y, replicates=256, seed=0)
        assert float(found.logsumexp(0)) - np.log(256) == pytest.approx(
            exact.log_likelihood, abs=0.1 + float(found.var()) / 2
        )
