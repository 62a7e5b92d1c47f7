"""Iterated filtering, alone and inside `fit`, against exact maxima."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn
from torch.distributions import Normal, Uniform, constraints

import torchsmc
from tests.fitting.simulators import Colony, colony_counts, labelled_draws, noisy_mean
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, ModelError, Param, SMCWarning
from torchsmc.fitting import replicated
from torchsmc.models import AR1Noise

Y = colony_counts()
DRAWS = np.array([9.0, 2.0, 5.0, 12.0, -1.0, 3.0, 7.0, 4.0, 1.0, 8.0])


def fit(filter, y, **options):
    return torchsmc.fit(filter, y, **{"seed": 0, "progress": False} | options)


def iterated(filter, y, **options):
    return torchsmc.iterated_filtering(filter, y, **{"seed": 0, "progress": False} | options)


@pytest.fixture(scope="module")
def top():
    return Colony.maximum(Y)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_fit_turns_to_it_and_reaches_the_exact_maximum(top, seed, capsys):
    model = Colony(0.3, 8.0, 8.0)
    result = fit(model, Y, seed=seed, progress=True)
    assert "fit turns to iterated filtering, because Colony has no gradient" in capsys.readouterr().err
    assert result.converged
    assert model.reached(Y) > top - 0.2
    assert 0 < result.log_likelihood_error < 0.2
    assert abs(result.log_likelihood - model.reached(Y)) < 5 * result.log_likelihood_error
    assert result.searches.initial_only == ("founders",)


@pytest.mark.thinned(2)
def test_the_searches_alone_come_near_on_either_engine(top, engine):
    model = Colony(0.3, 8.0, 8.0)
    found = iterated(BootstrapFilter(model, 500, engine=engine), Y, starts=3, iterations=30)
    assert model.reached(Y) > top - 0.5
    assert abs(found.log_likelihood - model.reached(Y)) < 5 * found.log_likelihood_error
    assert found.traces.shape == (3 * 31, 4)
    np.testing.assert_allclose(found.traces.loc[0, 0][1:], [0.3, 8.0, 8.0])
    np.testing.assert_allclose(found.traces.xs(30, level="iteration").iloc[:, 1:], found.ends.iloc[:, 2:])

    axes = torchsmc.plot.traces(found)
    assert [ax.get_ylabel() for ax in axes[1:]] == ["survival", "arrivals", "founders"]
    np.testing.assert_array_equal(axes[1].lines[2].get_ydata(), found.traces.loc[2]["survival"])
    plt.close("all")


def test_what_only_sets_the_start_is_perturbed_once():
    """With no information, a swarm of two spreads as its walk does: by one step, or by one for each observation."""
    model = model_of(
        initial=lambda self: Normal(self.first, 1.0),
        transition=lambda self, x, step: self.passed_on.expand_as(x),
        observation=lambda self, x, step: Normal(torch.zeros_like(x), 1.0),
        first=Param(0.0),
        passed_on=Param(0.0),
    )
    y = np.append(np.zeros(24), np.full(50, np.nan))
    found = iterated(model, y, starts={"first": np.zeros(800)}, iterations=1, particles=2, random_walk_sd=1.0)
    assert found.initial_only == ("first",)
    np.testing.assert_allclose(found.ends[["first", "passed_on"]].var(), [1 / 2, 25 / 2], rtol=5 * (2 / 800) ** 0.5)


def test_a_ragged_batch_shares_the_parameters():
    y = colony_counts(12, replicates=4)
    y[1, 5:] = np.nan
    model = Colony(0.3, 8.0, 8.0)
    found = iterated(model, y, starts=2, iterations=25)
    assert model.reached(y) > Colony.maximum(y) - 0.5
    assert abs(found.log_likelihood - model.reached(y)) < 5 * found.log_likelihood_error


@pytest.mark.slow
def test_a_start_at_which_every_particle_dies_is_left(top):
    model = Colony(0.3, 0.3, 1.0)
    with pytest.warns(SMCWarning, match="likelihood is zero"):
        BootstrapFilter(model).log_likelihood(Y, seed=0)
    assert fit(model, Y).converged
    assert model.reached(Y) > top - 0.2


@pytest.mark.slow
def test_impossible_data_are_named_and_the_model_is_left_alone():
    model = Colony()
    with pytest.raises(ModelError, match=r"zero wherever iterated filtering ended.*-1 at t=2"):
        iterated(model, [3.0, 4.0, -1.0], iterations=2, particles=20)
    assert model.founders.item() == pytest.approx(20.0)


@pytest.mark.parametrize("unit", [1e5, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_raw_units_and_standard_errors(unit):
    result = fit(noisy_mean(unit), unit * DRAWS)
    standard_error = 5 * unit / len(DRAWS) ** 0.5
    assert abs(result.searches.params["mean"] - unit * DRAWS.mean()) < 0.5 * standard_error
    assert abs(result.params["mean"] - unit * DRAWS.mean()) < 0.2 * standard_error
    assert result.standard_errors["mean"] == pytest.approx(standard_error, rel=0.1)


def test_the_posterior_mode():
    result = fit(noisy_mean(mean=Param(0.0, prior=Normal(0.0, 1.0))), DRAWS, prior=True)
    precision = 1 + len(DRAWS) / 25
    assert result.searches.params["mean"] == pytest.approx(DRAWS.sum() / 25 / precision, abs=0.3)
    assert result.params["mean"] == pytest.approx(DRAWS.sum() / 25 / precision, abs=0.15)
    assert result.standard_errors["mean"] == pytest.approx(precision**-0.5, rel=0.1)


@pytest.mark.slow
def test_a_maximum_on_a_bound_has_no_standard_error():
    result = fit(noisy_mean(mean=Param(1.0, constraint=constraints.positive)), -DRAWS)
    assert result.converged
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(DRAWS, 0, 5).sum(), abs=0.2)
    assert result.standard_errors["mean"].isnan()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_curved_ridge_has_no_standard_errors(seed):
    def transition(self, x, step):
        return Normal(self.share * self.size + 0 * x, 3.0).sample()

    share, size = Param(0.5, constraint=constraints.unit_interval), Param(3.0, constraint=constraints.positive)
    model = model_of(transition=transition, observation=lambda self, x, step: Normal(x, 4.0), share=share, size=size)
    result = fit(model, 20 + DRAWS, seed=seed)
    assert result.converged
    assert (model.share * model.size).item() == pytest.approx(20 + DRAWS.mean(), abs=0.7)
    assert result.summary()["standard_error"].isna().all()


@pytest.mark.slow
def test_a_maximum_at_the_edge_of_what_is_possible():
    width = Param(0.5, constraint=constraints.positive)
    model = model_of(observation=lambda self, x, step: Uniform(0 * x, 0 * x + self.width), width=width)
    result = fit(model, [0.3, 1.1, 2.0, 0.7, 1.6])
    assert 2.0 <= result.params["width"] < 2.1
    assert result.standard_errors["width"].isnan()


@pytest.mark.slow
def test_a_simplex_and_a_vector():
    generator = np.random.default_rng(0)
    y = generator.normal(generator.choice([-6.0, 5.0, 0.0], 60, p=[0.6, 0.3, 0.1]))

    def exact(first, second, low, high):
        return np.log(stats.norm.pdf(y[:, None], [low, high, 0.0]) @ [first, second, 1 - first - second]).sum()

    result = fit(labelled_draws(), y)
    found = result.summary()["estimate"].drop("chances[2]")
    assert result.searches is not None
    assert exact(*found) > -optimize.minimize(lambda at: -exact(*at), found, method="Nelder-Mead").fun - 0.3
    assert result.standard_errors["chances"][0] == pytest.approx((found.iloc[0] * (1 - found.iloc[0]) / 60) ** 0.5, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [torchsmc.GuidedFilter, torchsmc.AuxiliaryFilter, torchsmc.TwistedFilter], ids=lambda kind: kind.__name__
)
def test_other_filters_lend_their_moves(kind):
    y = AR1Noise().simulate(60, seed=0).observations
    best = fit(KalmanFilter(AR1Noise()), y).log_likelihood
    model = AR1Noise()
    model.set_params({"beta": 0.3, "sigma2": 4.0})
    iterated(kind(model), y)
    assert KalmanFilter(model).log_likelihood(y) > best - 0.5


@pytest.mark.slow
def test_named_observations_and_a_start_that_reads_the_inputs():
    model = model_of(
        initial=lambda self, step: self.offset + step.input,
        transition=lambda self, x, step: x + 0 * Normal(x, 1.0).sample(),
        observation=lambda self, x, step: {"high": Normal(x + self.gap, 1.0), "low": Normal(x - self.gap, 1.0)},
        offset=Param(0.0),
        gap=Param(0.0),
    )
    result = fit(model, {"high": DRAWS + 4, "low": DRAWS - 2}, inputs=np.full(len(DRAWS), 2.0))
    assert result.searches.initial_only == ("offset",)
    np.testing.assert_allclose(result.summary(), [[DRAWS.mean() - 1, 20**-0.5], [3, 20**-0.5]], rtol=0.02)


def test_a_seed_fixes_it_and_a_walk_of_zero_holds_a_parameter():
    options = {"starts": 2, "iterations": 3, "particles": 50, "random_walk_sd": {"arrivals": 0}}
    first, second = (iterated(Colony(), Y, **options) for _ in range(2))
    assert first.traces.equals(second.traces)
    np.testing.assert_allclose(first.traces["arrivals"], 2.0, rtol=1e-6)
    assert first.traces["survival"].nunique() == len(first.traces)


def test_the_error_of_a_replicated_likelihood():
    runs = 0.5 * torch.randn(2000, 16, 2, generator=torch.Generator().manual_seed(0)).double() - 0.5**2 / 2
    found = replicated.combined(runs)
    spread = found.log_likelihood.std().item()
    assert found.log_likelihood.exp().mean() == pytest.approx(1, abs=5 * spread / 2000**0.5)
    assert found.error.square().mean().sqrt() == pytest.approx(spread, rel=5 / 4000**0.5)


@pytest.mark.thinned(5)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts must be an integer"),
        ({"starts": {"survivl": [0.5]}}, "Did you mean 'survival'"),
        ({"starts": {"survival": 0.5}}, r"must have shape \[starts\]"),
        ({"starts": {"survival": [1.0]}}, "strictly inside"),
        ({"starts": {"survival": [0.5], "arrivals": [1.0, 2.0]}}, "the same number"),
        ({"iterations": 0}, "iterations must"),
        ({"particles": 1}, "particles must"),
        ({"random_walk_sd": -1}, "not negative"),
        ({"random_walk_sd": {"deaths": 0.1}}, "Unknown free parameter"),
        ({"cooling": 0}, "cooling is the share"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        iterated(Colony(), Y, **options)


def test_what_it_cannot_do():
    with pytest.raises(TypeError, match="needs particles"):
        iterated(KalmanFilter(AR1Noise()), Y)
    with pytest.raises(ModelError, match="observation gave NaN"):
        iterated(model_of(observation=lambda self, x, step: Normal(x.log(), 1.0), a=Param(1.0)), Y)
    with pytest.raises(ModelError, match="other trainable tensors"):
        iterated(noisy_mean(weight=nn.Parameter(torch.zeros(3))), Y)
    with pytest.raises(ValueError, match="did not use iterated filtering"):
        torchsmc.plot.traces(fit(AR1Noise(), Y - Y.mean()))
