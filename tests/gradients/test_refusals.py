"""A gradient that would be incomplete is an error."""

from typing import NamedTuple

import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Gamma, Normal, Poisson, Uniform

from tests.gradients.support import COUNTS, assert_score, scores
from tests.user_models import Counts, Regimes, model_of
from torchsmc import BootstrapFilter, ModelError, Param
from torchsmc.gradients import Score, Soft, StopGradient, Transport
from torchsmc.models import AR1Noise


def differentiate(model, gradient, **options):
    BootstrapFilter(model, 20, gradient=gradient, **options).log_likelihood([0.5, 0.7], seed=0).backward()
    return model.a_unconstrained.grad


class Lagged(NamedTuple):
    now: torch.Tensor
    before: torch.Tensor


@pytest.mark.parametrize(
    ("methods", "reason"),
    [
        ({"transition": lambda self, x, step: x + self.a * torch.randn_like(x)}, "transition law has no density"),
        ({"transition": lambda self, x, step: x + Gamma(self.a + 0 * x, 1.0).rsample()}, "no density"),
        ({"transition": lambda self, x, step: dist.Delta(self.a * x)}, "no density"),
        ({"transition": lambda self, x, step: Uniform(x - self.a, x + self.a)}, "support of its transition"),
        ({"initial": lambda self: self.a}, "initial law has no density"),
        ({"initial": lambda self: Uniform(0.0, self.a)}, "support of its initial"),
        (
            {
                "initial": lambda self: Lagged(Normal(0.0, 1.0), Normal(0.0, 1.0)),
                "transition": lambda self, x, step: Lagged(Normal(self.a * x.before, 1.0), x.now),
                "observation": lambda self, x, step: Normal(x.now, 1.0),
            },
            "no density",
        ),
    ],
)
def test_what_only_paths_can_differentiate(methods, reason):
    with pytest.raises(ModelError, match=f"{reason}.*stop-gradient"):
        differentiate(model_of(**methods, a=Param(1.0)), "score")
    assert differentiate(model_of(**methods, a=Param(1.0)), "stop-gradient").abs() > 0


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, step: x + torch.poisson(self.a + 0 * x),
        lambda self, x, step: x + Poisson(self.a + 0 * x).sample(),
        lambda self, x, step: Normal(self.a * x, 1.0).sample(),
        lambda self, x, step: x + (torch.rand_like(x) < self.a / 2),
    ],
)
@pytest.mark.parametrize("gradient", ["score", "stop-gradient", "soft", "transport"])
def test_draws_that_lose_the_gradient(transition, gradient):
    model = model_of(transition=transition, a=Param(1.0))
    with pytest.raises(ModelError, match="PMMH"):
        differentiate(model, gradient)
    with torch.no_grad():
        assert BootstrapFilter(model, 20, gradient=gradient).log_likelihood([0.5], seed=0).isfinite()


def test_a_sampled_transition_gets_the_right_gradient():
    model = model_of(transition=lambda self, x, step: x + self.a * torch.randn_like(x), a=Param(1.0))
    pf = BootstrapFilter(model, 1000, gradient="stop-gradient")
    assert_score(scores(pf, [3.0], {"a": 1.0}), [9 / 3**2 - 1 / 3], 0.02)


def test_a_known_start_has_a_score():
    model = model_of(
        initial=lambda self: torch.tensor(1.0), transition=lambda self, x, step: Normal(self.a * x, 1.0), a=Param(1.0)
    )
    assert_score(scores(BootstrapFilter(model, 1000, gradient="score"), [3.0], {"a": 1.0}), [1.0], 0.02)


@pytest.mark.parametrize("gradient", ["score", "stop-gradient"])
def test_an_observation_whose_support_moves(gradient):
    model = model_of(observation=lambda self, x, step: Uniform(x - self.a, x + self.a), a=Param(2.0))
    with pytest.raises(ModelError, match="support of its observation"):
        differentiate(model, gradient)


def test_a_singular_transition_has_no_score():
    with pytest.raises(ModelError, match="transition law is singular"):
        BootstrapFilter(AR1Noise(tau2=0.0), 10, gradient="score").log_likelihood([0.5])


def test_transport_refuses_discrete_states():
    for model in (Regimes(), model_of(transition=lambda self, x, step: Poisson(x.abs() + 1))):
        with pytest.raises(ModelError, match="discrete states"):
            BootstrapFilter(model, 10, gradient="transport").log_likelihood([0.5])


def test_a_score_that_is_not_finite():
    model = model_of(transition=lambda self, x, step: Normal(x + self.a.sqrt(), 1.0), a=Param(0.0))
    with pytest.raises(ModelError, match="in a is not finite"):
        differentiate(model, "score")


@pytest.mark.parametrize("field", ["mean", "variance", "log_predictive"])
def test_the_running_score_covers_the_likelihood_only(field):
    result = BootstrapFilter(Counts(), 20, gradient="score")(COUNTS, seed=0)
    with pytest.raises(RuntimeError, match="backpropagate=True"):
        (result.log_likelihood + getattr(result, field).sum()).backward()


def test_the_running_score_has_no_second_derivative():
    pf = BootstrapFilter(model := Counts(), 20, gradient="score")
    (first,) = torch.autograd.grad(pf.log_likelihood(COUNTS), model.phi_unconstrained, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        first.backward()


def test_the_fused_engine_has_no_optimal_transport():
    with pytest.raises(ValueError, match="needs the tensor engine"):
        BootstrapFilter(Counts(), gradient="transport", engine="fused")


def test_oversize_requests():
    with pytest.raises(MemoryError, match="checkpoint"):
        BootstrapFilter(Counts(), 10**6, gradient="soft", engine="tensor").log_likelihood(torch.ones(10**6))
    with pytest.raises(MemoryError, match="Backpropagation would need"):
        BootstrapFilter(Counts(), 10**9, gradient="soft").log_likelihood(torch.ones(10**4))
    with pytest.raises(MemoryError, match="Optimal transport"):
        BootstrapFilter(Counts(), 10**6, gradient="transport").log_likelihood([1.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Soft(1.5), "alpha"),
        (lambda: Transport(0), "epsilon"),
        (lambda: Transport(iterations=0), "iterations"),
        (lambda: StopGradient(truncate=0), "truncate"),
        (lambda: Score(checkpoint=2.5), "checkpoint"),
        (lambda: BootstrapFilter(Counts(), gradient="stop_gradient"), "Did you mean 'stop-gradient'"),
        (lambda: BootstrapFilter(Counts(), gradient=Soft), "Create one first"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
