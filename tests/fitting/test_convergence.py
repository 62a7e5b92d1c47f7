"""Searches whose own derivatives would mislead them."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch import nn
from torch.distributions import LogNormal, Poisson, constraints

import torchsmc
from tests.filters.exact.support import linear_model
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, Linear, Param, SMCWarning
from torchsmc.models import AR1Noise, LocalLevel, LocalLinearTrend

NOISE = np.random.default_rng(0).normal(size=(3, 100))


def fit(filter, y, **options):
    return torchsmc.fit(filter, y, seed=0, progress=False, **options)


class Ricker(torchsmc.Model):
    def __init__(self, *values, simulator=True):
        super().__init__()
        self.simulator = simulator
        self.r, self.sigma, self.phi = (Param(value, constraint=constraints.positive) for value in values)

    def initial(self):
        return 7.0

    def transition(self, n, step):
        if self.simulator:
            return self.r * n * torch.exp(-n + self.sigma * torch.randn_like(n))
        return LogNormal((self.r * n).log() - n, self.sigma)

    def observation(self, n, step):
        return Poisson(self.phi * n)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(20.0, 1.0, 20.0), (45.0, 0.3, 10.0), (5.0, 2.0, 3.0)])
def test_a_chaotic_simulator_reaches_the_maximum_of_its_density_form(start):
    y = Ricker(45.0, 0.3, 10.0).simulate(50, seed=0).observations
    expected = fit(BootstrapFilter(Ricker(45.0, 0.3, 10.0, simulator=False), 4000), y).summary()
    result = fit(BootstrapFilter(Ricker(*start), 100), y)
    assert result.converged
    assert result.searches is not None
    assert ((result.summary() - expected)["estimate"].abs() < 0.5 * expected["standard_error"]).all()
    np.testing.assert_allclose(result.summary()["standard_error"], expected["standard_error"], rtol=0.3)


def test_short_probes_do_not_make_a_parameter_seem_flat():
    y = 7 * NOISE[0]
    exact = fit(KalmanFilter(AR1Noise(beta=0.0, tau2=25.0)), y).summary()
    found = fit(BootstrapFilter(AR1Noise(beta=0.0, tau2=25.0)), y).summary()
    np.testing.assert_allclose(found["standard_error"], exact["standard_error"], rtol=0.3)


def test_an_unfinished_particle_search_has_no_standard_errors():
    with pytest.warns(SMCWarning, match="not converged"):
        result = fit(BootstrapFilter(LocalLevel()), 3 * NOISE[0], max_iterations=1)
    assert result.summary()["standard_error"].isna().all()


@pytest.mark.parametrize(("unit", "c0"), [(1e-5, 1e12), pytest.param(1e5, 1e18, marks=pytest.mark.slow)])
def test_standard_errors_with_a_huge_c0_in_any_units(unit, c0):
    y = NOISE[0] + (NOISE[1] + 0.3 * NOISE[2].cumsum()).cumsum()
    y[[1, 40, 41]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
    expected = peer.fit(disp=False, cov_type="approx", method="bfgs", gtol=1e-8)
    result = fit(KalmanFilter(LocalLinearTrend(c0=c0)), unit * y)
    assert result.converged
    np.testing.assert_allclose(result.summary() / unit**2, np.stack([expected.params, expected.bse], 1), rtol=1e-3)


def test_standard_errors_when_the_model_rounds():
    def measurement(self, step):
        return Linear(1.0, self.noise.float(), (self.mean + 100).float() - 100)

    noise = Param(1.0, constraint=constraints.positive)
    result = fit(
        KalmanFilter(linear_model((0.0, 0.0), Linear(0.0, 0.0), measurement, mean=Param(0.0), noise=noise)), NOISE[0]
    )
    variance = NOISE[0].var()
    assert result.converged
    np.testing.assert_allclose(result.summary()["standard_error"], [variance**0.5 / 10, variance / 50**0.5], rtol=0.01)


@pytest.mark.parametrize("make", [KalmanFilter, pytest.param(lambda m: BootstrapFilter(m, 10), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind", [Param, pytest.param(lambda value: nn.Parameter(torch.tensor(value)), marks=pytest.mark.slow)]
)
def test_a_start_with_no_slope_is_no_maximum(make, kind):
    model = linear_model((0.0, 0.0), Linear(0.0, 0.0), lambda self, step: Linear(1.0, 1 + self.root**2), root=kind(0.0))
    y = 2 * NOISE[0, :20]
    assert fit(make(model), y).converged
    assert 1 + model.root.item() ** 2 == pytest.approx((y**2).mean(), rel=0.15)


def test_the_advised_c0_covers_the_data():
    with pytest.warns(SMCWarning, match="c0=1e13"):
        fit(KalmanFilter(LocalLevel(sigma2=1.0, c0=1e7)), np.append(np.nan, 1e6 + NOISE[0]))


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_real_parameter_leaves_zero_whatever_its_units(unit):
    def transition(self, x, step):
        return torch.distributions.Normal(self.drift + 0 * x, 3 * unit)

    model = model_of(transition=transition, observation=lambda self, x, step: torch.distributions.Normal(x, 4 * unit))
    model.drift = torchsmc.Param(0.0)
    y = unit * np.array([9.0, 2.0, 5.0, 12.0, -1.0, 3.0, 7.0, 4.0, 1.0, 8.0])
    found = torchsmc.fit(torchsmc.BootstrapFilter(model), y, seed=0, progress=False)
    standard_error = 5 * unit / np.sqrt(len(y))
    assert found.converged
    assert abs(found.params["drift"] - y.mean()) < standard_error * np.sqrt(2 * 0.05)  # within the tolerance in nats
    assert found.standard_errors["drift"] == pytest.approx(standard_error, rel=0.2)
