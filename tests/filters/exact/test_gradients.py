import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from tests.filters.exact.support import Awkward, Counts, awkward_data, close, linear_model
from torchsmc import FiniteStateFilter, KalmanFilter, Linear, Param, SMCWarning
from torchsmc.models.linear import AR1Noise

Y, INPUTS = awkward_data(6)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def same_on_both_engines(kind, model, objective, *more, tolerance=1e-6):
    """The tensor engine's gradient is plain autograd, and the fused engine's the reversed recipe."""
    wanted = [*model.parameters(), *more]
    fused, plain = (
        torch.autograd.grad(objective(kind(model, engine)), wanted, materialize_grads=True)
        for engine in ("fused", "tensor")
    )
    assert any(slope.abs().max() > 0.01 for slope in plain)
    for found, expected in zip(fused, plain, strict=True):
        close(found, expected, tolerance)


@pytest.mark.thinned(2)
def test_finite_differences_agree(engine):
    kalman, counts = KalmanFilter(AR1Noise(), engine), FiniteStateFilter(Counts(), engine)

    def gaussian(beta, tau2, y):
        result = kalman(y, {"beta": beta, "tau2": tau2})
        return result.log_likelihood, result.log_predictive, result.mean, result.variance

    def finite(rates):
        result = counts([0, 5, np.nan, 9], {"rates": rates})
        return result.log_likelihood, result.probabilities

    assert torch.autograd.gradcheck(gaussian, (leaf([0.9, -0.2]), leaf(0.5), leaf([1.0, -2.0, 0.5])), fast_mode=True)
    assert torch.autograd.gradcheck(finite, (leaf([0.5, 3.0, 8.0]),), fast_mode=True)


@pytest.mark.thinned(4)
@pytest.mark.parametrize("what", ["log_likelihood", "mean", "smoothed", "stepped"])
def test_the_reversed_recipe_reaches_everything(what):
    y, inputs = leaf(Y), leaf(INPUTS)

    def objective(kalman):
        if what == "stepped":
            return kalman(y[3:], inputs=inputs[3:], state=kalman(y[:3], inputs=inputs[:3]).state).log_likelihood
        if what == "log_likelihood":
            return kalman.log_likelihood(Y, inputs=INPUTS)
        summary = (kalman if what == "mean" else kalman.smooth)(y, inputs=inputs)
        return summary.mean.sin().sum() + summary.covariance.square().sum()

    same_on_both_engines(KalmanFilter, Awkward().double(), objective, y, inputs, tolerance=1e-9)


@pytest.mark.slow
def test_a_large_state():
    def dynamics(self, step):
        return Linear(self.matrix, self.noise)

    torch.manual_seed(0)
    parts = {"matrix": Param(torch.randn(8, 8) / 3), "noise": Param([1.0] * 8), "loading": Param(torch.randn(2, 8))}
    model = linear_model(([1.0] * 8, 2.0), dynamics, lambda self, step: Linear(self.loading, 0.5), **parts).double()

    def objective(kalman):
        result = kalman(Y)
        return result.log_predictive.square().sum() + result.mean.sin().sum() + result.covariance[:, 0, 1].sum()

    same_on_both_engines(KalmanFilter, model, objective, tolerance=1e-9)


def test_a_float32_network_inside_the_model():
    def measurement(self, step):
        return Linear(1.0, self.network(step.input[..., None])[..., 0].exp())

    torch.manual_seed(0)
    model = linear_model((0.0, 1.0), Linear(0.5, 1.0), measurement, network=torch.nn.Linear(1, 1))
    same_on_both_engines(KalmanFilter, model, lambda kalman: kalman.log_likelihood(Y[:, 0], inputs=INPUTS))


def test_second_derivatives():
    def objective(kalman):
        loading = kalman.model.loading  # it reaches the likelihood directly, and by way of params
        total = kalman.log_likelihood(Y, {"damping": loading.sum().sigmoid()}, INPUTS)
        total = total + kalman.log_likelihood(Y, inputs=INPUTS)
        slopes = torch.autograd.grad(total, list(kalman.model.parameters()), create_graph=True)
        return sum(slope.square().sum() for slope in slopes)

    same_on_both_engines(KalmanFilter, Awkward().double(), objective, tolerance=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_func_and_forward_mode():
    kalman, beta = KalmanFilter(AR1Noise(), "fused"), leaf(0.5)

    def total(beta):
        return kalman.log_likelihood(Y[:, 0], {"beta": beta})

    (expected,) = torch.autograd.grad(total(beta), beta)
    close(torch.func.grad(total)(beta.detach()), expected)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(total(forward_ad.make_dual(beta.detach(), torch.ones_like(beta))))[1], expected)


def test_an_impossible_run_leaves_the_others_gradient_alone(engine):
    model = Counts()
    counts = FiniteStateFilter(model, engine)
    (expected,) = torch.autograd.grad(counts.log_likelihood([1, 4, 2]), list(model.parameters()))
    with pytest.warns(SMCWarning, match="zero"):
        totals = counts.log_likelihood([[1, 4, 2], [1, -4, 2]])
    close(torch.autograd.grad(totals[0], list(model.parameters()))[0], expected, 1e-6)


def test_no_graph_is_built_unless_one_is_wanted():
    kalman = KalmanFilter(AR1Noise(), "fused")
    assert kalman.log_likelihood([1.0]).requires_grad
    assert not KalmanFilter(AR1Noise(0.0, 0.9, 0.5, 1.0), "fused").log_likelihood([1.0]).requires_grad
    with torch.no_grad():
        assert not kalman([1.0]).mean.requires_grad


def test_a_parameter_changed_before_the_backward_pass_is_noticed():
    model = linear_model((0.0, 1.0), lambda self, step: Linear(self.phi, 1.0), Linear(1.0, 1.0), phi=Param(0.5))
    total = KalmanFilter(model, "fused").log_likelihood(torch.ones(2))
    model.phi = 0.7
    with pytest.raises(RuntimeError, match="inplace"):
        total.backward()
