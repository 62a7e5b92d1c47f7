"""Each estimator against exact scores."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, Uniform

import torchsmc
from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from tests.gradients.support import (
    COUNTS,
    COUNTS_AT,
    LINEAR,
    LINEAR_AT,
    Neural,
    assert_score,
    counts_score,
    exact_score,
    linear_exact,
    scores,
)
from tests.user_models import Counts, Regimes, Rotation, model_of
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, Param, SMCWarning
from torchsmc.gradients import Score, Soft, StopGradient, Transport
from torchsmc.resampling.differentiable import Softly
from torchsmc.resampling.transport import transport

REVERSE = Score(backpropagate=True)
ALL = ["score", REVERSE, "stop-gradient", "soft", "transport"]


@pytest.mark.thinned(3)
@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
def test_score_on_counts(engine, threshold):
    pf = BootstrapFilter(Counts(), 4000, "stratified", threshold, "score", engine)
    y = COUNTS if threshold else COUNTS[:6]
    assert_score(scores(pf, y, COUNTS_AT), counts_score(y), 0.05)


@pytest.mark.parametrize("gradient", [REVERSE, "stop-gradient"], ids=str)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter])
def test_backpropagation_on_counts(kind, gradient):
    assert_score(scores(kind(Counts(), 2000, gradient=gradient), COUNTS, COUNTS_AT), counts_score(), 0.1)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("gradient", "engine"), [("score", "fused"), ("score", "tensor"), (REVERSE, "auto"), ("stop-gradient", "auto")]
)
@pytest.mark.parametrize("kind", [GuidedFilter, AuxiliaryFilter])
def test_fully_adapted_filters(kind, gradient, engine):
    pf = kind(torchsmc.models.AR1Noise(c0=1.0), 300, "systematic", 1.0, gradient, engine)
    assert_score(scores(pf, LINEAR, LINEAR_AT), exact_score(linear_exact, LINEAR_AT), 0.06)


def test_score_with_leverage_is_quiet():
    y = torchsmc.data.sp500_returns("1995", "2007").iloc[:500]
    at = {"mu": 0.0, "beta0": 0.0, "beta1": 0.1, "phi": 0.97, "rho": -0.5}
    exact = exact_score(lambda **values: oracles.leverage_sv(y, **values, points=70).log_likelihood, at)
    estimates = scores(BootstrapFilter(torchsmc.models.LeverageSV(), 1000, gradient="score"), y, at)
    assert_mean(estimates, exact)
    assert (estimates[:, 3] - exact[3]).square().mean().sqrt() < 10


def test_score_variance_grows_about_linearly():
    model = torchsmc.models.AR1Noise(c0=1.0)
    y = model.simulate(100, seed=0).observations.repeat(16)
    pf = BootstrapFilter(model, 64, gradient="score")
    short, long = (scores(pf, y[:steps], {"beta": 0.9}, runs=256).var() for steps in (100, 1600))
    assert 16 / 3 < long / short < 16 * 3


@pytest.mark.parametrize(("gradient", "engine"), [("score", "fused"), ("score", "tensor"), ("stop-gradient", "auto")])
def test_discrete_states(gradient, engine):
    y = np.array([-1.5, 0.3, 2.4, 1.8, -0.2, 0.9, 2.2, -1.0])

    def exact(stay=0.9, low=-1.0):
        mass, total = np.array([0.5, 0.5]), 0.0
        for value in y:
            mass = mass @ np.array([[stay, 1 - stay], [0.3, 0.7]]) * stats.norm.pdf(value, [low, 2.0])
            total, mass = total + np.log(mass.sum()), mass / mass.sum()
        return total

    pf = BootstrapFilter(Regimes(), 1000, gradient=gradient, engine=engine)
    found = scores(pf, y, {"matrix": [[0.9, 0.1], [0.3, 0.7]], "means": [-1.0, 2.0]})
    found = torch.stack([found[:, 0] - found[:, 1], found[:, 4]], 1)
    assert_score(found, exact_score(exact, {"stay": 0.9, "low": -1.0}), 0.3)


@pytest.mark.parametrize("gradient", ["score", "stop-gradient"])
def test_discrete_initial_state(gradient):
    model = model_of(
        initial=lambda self: torch.distributions.Bernoulli(self.p),
        transition=lambda self, x, step: torch.distributions.Bernoulli(0.1 + 0.8 * x),
        p=Param(0.3),
    )

    def exact(p):
        return np.log((0.1 + 0.8 * p) * stats.norm.pdf(2, 1) + (0.9 - 0.8 * p) * stats.norm.pdf(2))

    pf = BootstrapFilter(model, 1000, gradient=gradient)
    assert_score(scores(pf, [2.0], {"p": 0.3}), exact_score(exact, {"p": 0.3}), 0.02)


@pytest.mark.parametrize(("gradient", "engine"), [("score", "fused"), ("score", "tensor"), ("stop-gradient", "auto")])
def test_vector_state_with_partial_rows(gradient, engine):
    model, eye = Rotation(), np.eye(2)
    y = np.array([[1.0, 2.0], [np.nan, 1.5], [-1.0, 0.5], [np.nan, np.nan], [-2.0, np.nan]])

    def exact(damping):
        turn, noise = model.turn.double().numpy(), model.noise.double().numpy()
        return oracles.dense_gaussian(y, damping * turn, 0.25 * eye, eye, noise, np.zeros(2), eye)[0]

    pf = BootstrapFilter(model, 500, gradient=gradient, engine=engine)
    assert_score(scores(pf, y, {"damping": 0.9}), exact_score(exact, {"damping": 0.9}), 0.1)


@pytest.mark.thinned(2)
@pytest.mark.parametrize("gradient", ["score", "stop-gradient"])
def test_network_weights(gradient):
    model, y = Neural(), torch.tensor([1.5, 2.0, -0.5, 0.3])
    weights, pf = list(model.parameters()), BootstrapFilter(model, 500, gradient=gradient)

    def flat(value):
        return torch.cat([part.flatten() for part in torch.autograd.grad(value, weights)])

    estimates = torch.stack([flat(pf.log_likelihood(y, seed=seed)) for seed in range(64)])
    assert_score(estimates, flat(model.exact(y)), 0.05)


@pytest.mark.parametrize("gradient", ["score", "stop-gradient"])
def test_inputs(gradient):
    inputs = torch.zeros(64, 1, 1, requires_grad=True)
    model = model_of(observation=lambda self, x, step: Normal(x + step.input[..., 0], 1.0))
    BootstrapFilter(model, 500, gradient=gradient).log_likelihood([1.5], inputs=inputs, seed=0).sum().backward()
    assert_score(inputs.grad[:, 0], [1.5 / 2.25], 0.02)


@pytest.mark.parametrize("gradient", [REVERSE, "stop-gradient"], ids=str)
def test_filtered_means(gradient):
    exact = exact_score(lambda **at: Counts.exact(COUNTS, **at).moments()[0].sum(), COUNTS_AT)
    pf = BootstrapFilter(Counts(), 500, gradient=gradient)
    assert_score(scores(pf, COUNTS, COUNTS_AT, of=lambda result: result.mean), exact, 0.2)


@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter])
@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
def test_soft_keeps_the_likelihood_unbiased(kind, alpha):
    pf = kind(Counts(), 300, ess_threshold=1.0, gradient=Soft(alpha))
    with torch.no_grad():
        assert_unbiased(pf.log_likelihood(COUNTS, replicates=256, seed=0), Counts.exact(COUNTS).log_likelihood)


@pytest.mark.parametrize("alpha", [0.0, 0.3, 1.0])
def test_soft_weights_are_ratios(alpha):
    log_weights = torch.tensor([[0.0, -1.0, -3.0, 0.5]]).log_softmax(-1).requires_grad_()
    _, fresh, ancestors = Softly(alpha)(torch.zeros(1, 4), log_weights, lambda _: torch.tensor([[0, 2, 3, 3]]))
    weights = log_weights.exp().gather(-1, ancestors)
    expected = (weights / (alpha * weights + (1 - alpha) / 4) / 4).log()
    torch.testing.assert_close(fresh, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), log_weights) for value in (fresh, expected)))


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(1, 3))
def test_transport_keeps_the_mean(seed, count, size):
    generator = torch.Generator().manual_seed(seed)
    x, logs = torch.randn(2, count, size, generator=generator), 3 * torch.randn(2, count, generator=generator)
    logs[0, 0] = -math.inf
    moved, even, _ = transport(x, logs.log_softmax(-1), None, 1.0, 2000)
    torch.testing.assert_close(moved.mean(1), (logs.softmax(-1)[..., None] * x).sum(1), atol=1e-3, rtol=0)
    torch.testing.assert_close(even.exp().sum(-1), torch.ones(2))


@pytest.mark.thinned(2)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter])
def test_transport_gradient_is_that_of_its_estimate(kind):
    pf = kind(torchsmc.models.AR1Noise(c0=1.0).double(), 12, ess_threshold=1.0, gradient=Transport(0.5, 2000))
    found = scores(pf, LINEAR, LINEAR_AT, runs=1)[0]
    with torch.no_grad():
        expected = exact_score(lambda **at: float(pf.log_likelihood(LINEAR, at, seed=0)), LINEAR_AT)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_transport_is_near_the_exact_score():
    pf = BootstrapFilter(Counts(), 60, gradient=Transport(0.1, 50))
    assert_mean(scores(pf, COUNTS, COUNTS_AT), counts_score(), slack=0.1)


@pytest.mark.parametrize("gradient", ALL, ids=str)
def test_ragged_batches_and_tiny_sizes(gradient):
    y = torch.tensor([[1, 0, 4, 2], [3, 1, math.nan, math.nan], [math.nan] * 4, [math.nan, 2, math.nan, 400]])
    for particles, steps in [(4, 4), (1, 4), (20, 1), (20, 0)]:
        mean = torch.full((4,), 0.5, requires_grad=True)
        result = BootstrapFilter(Counts(), particles, gradient=gradient)(y[:, :steps], {"mean": mean}, seed=0)
        assert result.mean.shape == (4, steps)
        if steps:
            assert torch.autograd.grad(result.log_likelihood.sum(), mean)[0].isfinite().all()


def test_padding_adds_nothing_to_the_score(engine):
    pf = BootstrapFilter(Counts(), 200, ess_threshold=0.1, gradient="score", engine=engine)
    padded = np.concatenate([COUNTS[:2], np.full(40, np.nan)])
    plain, long = (scores(pf, y, COUNTS_AT) for y in (COUNTS[:2], padded))
    assert_mean(long, counts_score(COUNTS[:2]), slack=0.02)
    assert (long.std(0) < 1.5 * plain.std(0)).all()
    assert scores(pf, padded[2:], COUNTS_AT).abs().max() == 0


@pytest.mark.parametrize("gradient", ALL, ids=str)
def test_a_failed_run_spares_the_others(gradient):
    y = torch.tensor([[1.0, 2, 0, 3], [1, -1, 0, 3]])
    mean = torch.full((2,), 0.5, requires_grad=True)
    pf = BootstrapFilter(model := Counts(), 30, gradient=gradient)
    with pytest.warns(SMCWarning, match="t=1"):
        values = pf.log_likelihood(y, {"mean": mean}, seed=0)
    values[0].backward()
    assert values[1] == -math.inf
    assert mean.grad[0] != 0
    assert mean.grad[1] == 0
    assert model.phi_unconstrained.grad.isfinite()


@pytest.mark.parametrize("gradient", ALL[1:], ids=str)
def test_runaway_particles_do_not_poison_the_gradient(gradient):
    model = model_of(
        initial=lambda self: Normal(0.0, 0.7),
        transition=lambda self, x, step: Normal(self.a * x**3, 0.1),
        observation=lambda self, x, step: Normal(self.a * x, 1.0),
        a=Param(1.0),
    )
    pf = BootstrapFilter(model, 50, ess_threshold=0.2, gradient=gradient)
    assert scores(pf, np.zeros(10), {"a": 1.0}, runs=4).isfinite().all()


def test_score_with_particles_that_die(engine):
    model = model_of(
        transition=lambda self, x, step: Normal(self.shift + 0 * x, 1.0),
        observation=lambda self, x, step: Uniform(x - 1, x + 1),
        shift=Param(0.0),
    )
    y = np.array([0.5, 1.5, -0.3])

    def exact(shift):
        return np.log(stats.norm.cdf(y + 1, shift) - stats.norm.cdf(y - 1, shift)).sum()

    pf = BootstrapFilter(model, 500, gradient="score", engine=engine)
    assert_score(scores(pf, y, {"shift": 0.0}), exact_score(exact, {"shift": 0.0}), 0.03)


def test_float32_running_score_over_a_long_series():
    model = model_of(observation=lambda self, x, step: Normal(self.level + 0 * x, 1.0), level=Param(0.0))
    y = torch.randn(200_000, generator=torch.Generator().manual_seed(0)) + 1
    found = scores(BootstrapFilter(model, 16, gradient="score"), y, {"level": 0.0}, runs=1)
    assert found.item() == pytest.approx(y.double().sum().item(), rel=1e-4)


@pytest.mark.parametrize("gradient", ["score", "stop-gradient"])
def test_values_are_the_plain_filters(gradient):
    engine = "fused" if gradient == "score" else "tensor"
    plain = BootstrapFilter(Counts(), 50, engine=engine)(COUNTS, seed=3)
    result = BootstrapFilter(Counts(), 50, gradient=gradient, engine=engine)(COUNTS, seed=3)
    assert not plain.log_likelihood.requires_grad
    torch.testing.assert_close(result.log_likelihood, plain.log_likelihood, atol=1e-4, rtol=0)
    torch.testing.assert_close(result.mean, plain.mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [StopGradient, Soft, Transport, lambda **k: Score(backpropagate=True, **k)])
def test_checkpoints_change_nothing_but_memory(kind):
    def run(**options):
        stored = []
        pf = BootstrapFilter(model := Counts(), 20, gradient=kind(**options))
        with torch.autograd.graph.saved_tensors_hooks(lambda x: stored.append(x.numel()) or x, lambda x: x):
            result = pf(COUNTS, seed=0, keep_particles=True)
        gradient = torch.autograd.grad(result.log_likelihood + result.mean.sum(), list(model.parameters()))
        return sum(stored), (result.log_predictive, result.particles, result.log_weights, gradient)

    (whole, expected), (pieces, found) = run(), run(checkpoint=5)
    torch.testing.assert_close(found, expected)
    assert pieces < whole / 3


def test_truncation_is_detaching_the_state():
    pf = BootstrapFilter(model := Counts(), 50, gradient="stop-gradient")
    result = pf(COUNTS[:6], seed=0)
    result.log_likelihood.backward()
    pf(COUNTS[6:], state=result.state.detach()).log_likelihood.backward()
    weights = list(model.parameters())
    whole = torch.autograd.grad(pf.log_likelihood(COUNTS, seed=0), weights)
    pf.gradient = StopGradient(truncate=6)
    found = torch.autograd.grad(pf.log_likelihood(COUNTS, seed=0), weights)
    torch.testing.assert_close(found, [weight.grad for weight in weights])
    assert not torch.allclose(found[0], whole[0])


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("gradient", "engine"), [("score", "fused"), (REVERSE, "auto"), ("stop-gradient", "auto")])
def test_continuing_keeps_the_gradient(gradient, engine):
    pf = BootstrapFilter(model := Counts(), 50, gradient=gradient, engine=engine)
    weights = list(model.parameters())
    state = pf.step(pf(COUNTS[:5], seed=0).state, COUNTS[5]).state
    pieces = pf(COUNTS[6:], state=state, quantiles=[0.5]).log_likelihood
    expected = torch.autograd.grad(pf(COUNTS, seed=0).log_likelihood, weights)
    torch.testing.assert_close(torch.autograd.grad(pieces, weights), expected, atol=1e-4, rtol=1e-4)
