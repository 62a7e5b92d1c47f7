import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from torch.distributions import Normal, biject_to

import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.filters.exact.support import close
from torchsmc import Param
from torchsmc.batching.space import ParameterSpace
from torchsmc.models import stationarity
from torchsmc.models.arma import ARMA, LongMemory
from torchsmc.models.linear import AR1Noise, LocalLevel
from torchsmc.models.switching import MarkovSwitching, SwitchingAR1Noise, stationary
from torchsmc.models.trends import HodrickPrescott, LocalLinearTrend, StockWatson
from torchsmc.models.yields import NelsonSiegel

MODELS = {
    "LocalLevel": LocalLevel,
    "AR1Noise": AR1Noise,
    "LocalLinearTrend": LocalLinearTrend,
    "HodrickPrescott": lambda: HodrickPrescott(c0=0.25),
    "ARMA": lambda: ARMA(2, 1, sigma2=None),
    "LongMemory": lambda: LongMemory(3),
    "NelsonSiegel": lambda: NelsonSiegel((3, 24, 120), sigma2=Param([2.0] * 3)),
    "MarkovSwitching": MarkovSwitching,
    "SwitchingAR1Noise": SwitchingAR1Noise,
    "StockWatson": StockWatson,
}


def best_filter(model):
    if isinstance(model, torchsmc.ConditionallyLinearModel):
        return torchsmc.RaoBlackwellisedFilter(model, 20_000, engine="fused")
    kind = torchsmc.KalmanFilter if isinstance(model, torchsmc.LinearGaussianModel) else torchsmc.FiniteStateFilter
    return kind(model, "fused")


@pytest.mark.thinned(7)
@pytest.mark.parametrize(
    "kind", ["BootstrapFilter", *(pytest.param(k, marks=pytest.mark.slow) for k in ("GuidedFilter", "AuxiliaryFilter"))]
)
@pytest.mark.parametrize("name", MODELS)
def test_fused_filters_agree(name, kind):
    model = MODELS[name]()
    if kind == "GuidedFilter" and not hasattr(model, "proposal"):
        pytest.skip("it has no proposal")
    y = model.simulate(6, seed=1).observations
    y[2] = torch.nan
    found = getattr(torchsmc, kind)(model, 500, engine="fused").log_likelihood(y, replicates=100, seed=0)
    assert_unbiased(found, best_filter(model).log_likelihood(y, seed=0).item())


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", MODELS)
def test_the_prior_can_be_drawn_from_and_filtered(name):
    model = MODELS[name]()
    space, y = ParameterSpace(model), model.simulate(3, seed=0).observations
    torch.manual_seed(0)
    values = space.sample_prior((3,))
    assert space.log_prior(space.unconstrain(values)).isfinite().all()
    assert best_filter(model).log_likelihood(y, values).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if hasattr(MODELS[name](), "conjugate")])
def test_conjugate_blocks_match_the_densities(name):
    """The learner checks the blocks against the model's own laws before it starts."""
    model = MODELS[name]()
    y = model.simulate(3, seed=0).observations
    assert torchsmc.LiuWestFilter(model, 5000, conjugate=True, engine="fused")(y, seed=0).log_evidence.isfinite()


@pytest.mark.thinned(2)
def test_an_arma_without_noise_runs_under_the_adapted_filters(engine):
    model = ARMA()
    y = model.simulate(6, seed=0).observations
    found = torchsmc.AuxiliaryFilter(model, 100, engine=engine).log_likelihood(y, replicates=100, seed=0)
    assert_unbiased(found, best_filter(model).log_likelihood(y).item())


@settings(max_examples=20)
@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=5), st.sampled_from([1.0, -1.0]))
def test_every_position_is_a_stable_polynomial(position, sign):
    position, transform = torch.tensor(position, dtype=torch.float64), biject_to(stationarity.Stable(sign))
    values = transform(position)
    companion = np.vstack([sign * values.numpy(), np.eye(len(values) - 1, len(values))])
    assert np.abs(np.linalg.eigvals(companion)).max() < 1
    close(transform.inv(values), position)
    jacobian = torch.autograd.functional.jacobian(transform, position)
    close(transform.log_abs_det_jacobian(position, values), jacobian.slogdet()[1])
    shock = np.diag(np.eye(len(values))[0])
    expected = linalg.solve_discrete_lyapunov(companion, shock)[0]
    close(stationarity.autocovariances(sign * values) / expected[0], expected / expected[0], 1e-7)


def test_arma_coefficients_stay_stationary():
    with pytest.raises(ValueError, match="stationary"):
        ARMA(2, 0, ar=[0.7, 0.4])
    with pytest.raises(ValueError, match="invertible"):
        torchsmc.KalmanFilter(ARMA())([1.0], {"ma": [1.5]})
    with pytest.raises(ValueError, match=r"shape \[2\]"):
        ARMA(2, 0, ar=[0.5])
    torch.manual_seed(0)
    drawn = ParameterSpace(ARMA(2, 0, ar=Param([0.5, 0.1], Normal(0.0, 1.0)))).sample_prior((200,))["ar"]
    assert (drawn[:, 1] + drawn[:, 0].abs() < 1).all()


@pytest.mark.filterwarnings("ignore:The likelihood is zero")
def test_the_edge_of_stationarity_is_no_false_maximum():
    """There the innovation's variance is lost beside the state's, which must not pass for a perfect prediction."""
    model = ARMA(2, 1).double()
    y = model.simulate(50, seed=0).observations
    edge = {"ar": [0.0, 1 - 1e-14], "ma": [-1 + 1e-14], "tau2": 0.005}
    assert torchsmc.KalmanFilter(model).log_likelihood(y, edge) < torchsmc.KalmanFilter(model).log_likelihood(y)


def test_long_memory_follows_its_power_law():
    model, lags = LongMemory(8, alpha=0.4, beta=2.0, tau2=3.0), torch.tensor([0, 1, 10, 100, 1000])
    step = torchsmc.Step.after(torch.zeros(()), torch.tensor(0), torch.zeros(0))
    (phi, noise, _), variances = model.dynamics(step), model.initial_moments()[1]
    close((phi ** lags[:, None]) @ variances / (3 * (1 + lags / 2) ** -0.4), np.ones(5), 0.005)
    close(phi**2 * variances + noise, variances, 1e-6)


def test_the_stationary_law_of_a_chain():
    close(stationary(torch.tensor([[1.0, 1e-20], [3e-20, 1.0]], dtype=torch.float64)), [0.75, 0.25], 1e-12)
    close(stationary(torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5], [0.0, 0.0, 1.0]])), [0.0, 0.0, 1.0], 1e-6)
    states = MarkovSwitching(matrix=[[0.9, 0.1], [0.3, 0.7]]).simulate(2, replicates=2000, seed=0).states
    assert_mean(states, 0.25)
