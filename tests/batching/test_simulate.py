import pytest
import torch
from torch.distributions import Normal

from tests.checks import assert_mean
from tests.user_models import Regimes, model_of
from torchsmc import ModelError, Param
from torchsmc.models import LeverageSV


def test_a_returns_shock_moves_the_next_state():
    model = LeverageSV(mu=0.1, beta0=0.0, beta1=0.3, phi=0.8, rho=-0.7)
    x, y = model.simulate(3, replicates=20000, seed=0)
    shock, innovation = (y - 0.1) / model.volatility(x), x[:, 1:] - 0.8 * x[:, :-1]
    assert_mean(shock[:, :-1] * innovation, -0.7)
    assert_mean(shock[:, 1:] * innovation, 0.0)
    assert_mean(x**2, 1 / (1 - 0.8**2))


def test_shapes_follow_parameters_and_replicates():
    means = torch.randn(4, 2)
    paths = Regimes().simulate(7, params={"means": means}, replicates=3, seed=0)
    assert paths.states.regime.shape == paths.states.level.shape == paths.observations.shape == (3, 4, 7)
    again = Regimes().simulate(7, params={"means": means}, replicates=3, seed=0)
    assert torch.equal(paths.observations, again.observations)
    assert Regimes().simulate(0).observations.shape == (0,)


def test_inputs_reach_their_step():
    model = model_of(lambda self: torch.tensor(0.0), lambda self, x, step: x + step.input)
    assert model.simulate(3, inputs=[1, 2, 3]).states.tolist() == [1, 3, 6]


def test_nan_names_the_method_the_time_and_the_values():
    model = model_of(transition=lambda self, x, step: Normal((self.a - step.t).sqrt(), 1.0), a=Param(2.5))
    with pytest.raises(ModelError, match=r"transition drew NaN at t=3 with a=2.5"):
        model.simulate(5)
