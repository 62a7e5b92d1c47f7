import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchsmc
from pmcmc import ParticleGibbs
from pmcmc.particle_gibbs.complete import CompleteDensity
from tests.checks import assert_posterior
from tests.oracles import log_normal
from tests.pmcmc import cases
from tests.pmcmc.cases import briefly, same_draws
from tests.user_models import Regimes, Rotation, model_of
from torchsmc import BootstrapFilter, GuidedFilter, ModelError, Param, SMCWarning, models
from torchsmc.batching.batch import make_batch
from torchsmc.conjugate import Mean
from torchsmc.models.arma import ARMA

slow_on_tensors = pytest.mark.parametrize("engine", ["fused", pytest.param("tensor", marks=pytest.mark.slow)])


@pytest.mark.slow
@slow_on_tensors
def test_feedback_from_the_previous_count_with_inputs_gaps_and_three_particles(engine):
    case = cases.feedback()
    case.check(case.sample(ParticleGibbs(BootstrapFilter(case.model, 3, engine=engine), paths=250), draws=2000))


@pytest.mark.slow
@slow_on_tensors
@pytest.mark.parametrize("kind", [pytest.param("conjugate", marks=pytest.mark.slow), "mixed"])
def test_conjugate_blocks_alone_and_beside_metropolis_steps(kind, engine):
    case = cases.ar1(kind)
    case.check(case.sample(ParticleGibbs(GuidedFilter(case.model, 4, engine=engine), paths=250), draws=1500))


@pytest.mark.slow
def test_an_approximate_proposal_is_corrected():
    case = cases.conjugate_sv()
    case.check(case.sample(ParticleGibbs(GuidedFilter(case.model, 3), paths=250), draws=2000))


@pytest.mark.slow
def test_a_named_tuple_state_and_a_matrix_parameter():
    case = cases.regimes()
    posterior = case.sample(ParticleGibbs(BootstrapFilter(case.model, 16), paths=250), draws=1500)
    assert posterior.paths.regime.dtype == torch.int64
    assert_posterior(posterior, case.means, case.sds)
    np.testing.assert_allclose(posterior.paths.regime.double().mean((0, 1)), case.path_mean, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("series", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_conjugate_parameter_in_the_law_of_x0_with_one_series_and_two(series):
    model = model_of(
        lambda self: dist.Normal(self.level, 0.5),
        lambda self, x, step: dist.Normal(x, 0.5),
        lambda self, x, step: dist.Normal(x + self.level, 1.0),
        level=Param(0.0, dist.Normal(0.0, 1.0)),
    )
    type(model).conjugate = lambda self, x_prev, x, y, step: [Mean("level", 1.0, value=y - x)]
    y = np.array([[2.0], [3.5]])[:series]
    precision = 1 + series * 4 / 1.5  # each y is N(2 level, 1.5)
    posterior = briefly(ParticleGibbs(BootstrapFilter(model, 16)), y, draws=1500, warmup=100)
    assert_posterior(posterior, {"level": 2 * y.sum() / 1.5 / precision}, {"level": precision**-0.5})


def test_the_complete_density_of_a_batch_under_leverage(engine):
    model, generator = models.LeverageSV().double(), np.random.default_rng(0)
    y, x = np.array([[0.5, np.nan, -1.0, 2.0], [np.nan, 0.1, 0.3, np.nan]]), generator.normal(size=(2, 5))
    mu, beta0, beta1, phi, rho = values = np.array([0.1, -0.2, 0.3, 0.8, -0.6])
    scale, before = np.exp(beta0 + beta1 * x), np.c_[[np.nan] * 2, y[:, :-1]]
    mean = phi * x[:, :-1] + np.nan_to_num(rho * (before - mu) / scale[:, :-1])
    exact = log_normal(x[:, 0], 0, (1 - phi**2) ** -0.5).sum() + np.nansum(log_normal(y, mu, scale[:, 1:]))
    exact += log_normal(x[:, 1:], mean, np.sqrt(1 - rho**2 * np.isfinite(before))).sum()
    with torch.no_grad():
        density = CompleteDensity(model, make_batch(model, y), engine)
    assert density.given(torch.tensor(x), generator)(values) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("y", [[], [np.nan], [0.3, 50.0]])
def test_short_and_hard_series(y, engine):
    posterior = briefly(ParticleGibbs(GuidedFilter(cases.ar1("mixed").model, 4, engine=engine)), y, draws=20, warmup=2)
    assert posterior.paths.shape == (1, 20, len(y))
    assert posterior.paths.isfinite().all()
    assert all(draws.isfinite().all() and len(draws.unique()) > 1 for draws in posterior.values())


def test_vector_states_with_partly_missing_rows_and_equal_sizes(engine):
    model = Rotation()
    model.damping = Param(0.9, dist.Beta(9.0, 2.0))
    y = torch.tensor([[[0.3, np.nan], [1.0, -1.0]], [[np.nan, np.nan], [0.2, 0.5]]])
    posterior = briefly(ParticleGibbs(BootstrapFilter(model, 2, engine=engine)), y, draws=2, warmup=2, chains=2)
    assert posterior.paths.shape == (2, 2, 2, 2, 2)
    assert posterior.paths.isfinite().all()


def test_a_prior_that_spoils_the_blocks_leaves_metropolis_steps():
    model = models.AR1Noise(beta=Param(0.5, lambda model: dist.Normal(model.alpha, 1.0)))
    with pytest.warns(SMCWarning, match=r"takes Metropolis steps.*prior of beta depends on alpha"):
        posterior = briefly(ParticleGibbs(BootstrapFilter(model, 4, engine="tensor")), [0.3], draws=5, warmup=0)
    assert all(len(draws.unique()) > 1 for draws in posterior.values())


@pytest.mark.slow
def test_an_exact_filter_stands_for_a_guided_one():
    model = cases.ar1().model
    exact, guided = (ParticleGibbs(each) for each in (torchsmc.KalmanFilter(model), GuidedFilter(model, 64)))
    assert same_draws(briefly(exact, cases.LEVELS), briefly(guided, cases.LEVELS))


def test_resuming_and_threads_change_nothing(tmp_path, two_threads):
    sampler, y, before = ParticleGibbs(BootstrapFilter(Regimes(), 16)), cases.regimes().y, torch.get_rng_state()
    briefly(sampler, y, draws=5, chains=2, checkpoint=tmp_path / "run")
    resumed = briefly(sampler, y, chains=2, checkpoint=tmp_path / "run")
    torch.set_num_threads(1)
    unbroken = briefly(sampler, y, chains=2)
    assert same_draws(resumed, unbroken)
    assert torch.equal(resumed.paths.level, unbroken.paths.level)
    assert torch.equal(before, torch.get_rng_state())


def run(y=(0.1, 0.2), engine="tensor", draws=3, **methods):
    model = model_of(**methods, scale=Param(1.0, dist.LogNormal(0.0, 1.0)))
    return briefly(ParticleGibbs(BootstrapFilter(model, 4, engine=engine)), y, draws=draws, warmup=0)


def test_a_constant_x0_needs_no_density_unless_a_parameter_moves_it():
    assert run(initial=lambda self: torch.tensor(0.0)).paths.isfinite().all()
    with pytest.raises(ModelError, match=r"initial depends on the parameters.*PMMH"):
        run(initial=lambda self: self.scale)


def test_faults_are_named(engine):
    with pytest.raises(ModelError, match=r"transition can only be sampled.*PMMH"):
        run(engine=engine, transition=lambda self, x, step: x + self.scale * torch.randn_like(x))
    with pytest.raises(ModelError, match=r"observation gave NaN.*t=1"):
        run(engine=engine, observation=lambda self, x, step: dist.Normal(x, (0.5 - step.t).sqrt()))
    with pytest.raises(ModelError, match="likelihood is zero"):
        run([-1.0], engine, observation=lambda self, x, step: dist.Exponential(x.exp()))


def test_a_path_that_hardly_moves_is_reported():
    with pytest.warns(SMCWarning, match="replaced only"):
        run(np.zeros(60), "fused", 600, initial=lambda self: torch.tensor(0.0), observation=sharp)


def sharp(self, x, step):
    return dist.Normal(x, 1e-4)


def test_bad_filters_are_refused():
    for model, method in [(ARMA(), "transition"), (models.LocalLevel(sigma2=0.0), "observation")]:
        with pytest.raises(ModelError, match=rf"{method} has no noise.*PMMH"):
            briefly(ParticleGibbs(torchsmc.KalmanFilter(model)), cases.LEVELS)
    with pytest.raises(ValueError, match="at least 2 particles"):
        ParticleGibbs(BootstrapFilter(models.SV(), 1))
    with pytest.raises(TypeError, match="takes a filter"):
        ParticleGibbs(models.SV())
    with pytest.raises(TypeError, match="learns the parameters itself"):
        ParticleGibbs(torchsmc.LiuWestFilter(models.SV()))
