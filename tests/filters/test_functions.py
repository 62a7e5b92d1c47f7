"""Functions may take the step, wherever they are accepted."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import pmcmc
from tests.pmcmc import cases
from torchsmc import (
    BootstrapFilter,
    FiniteStateFilter,
    KalmanFilter,
    RaoBlackwellisedFilter,
    StorvikFilter,
    TwistedFilter,
    models,
)

Y = [0.3, math.nan, 1.0, -0.5]
OF_THE_STEP = {"clock": lambda x, step: step.t + 10 * step.y_prev}
CLOCK = [0.0, 4.0, 2.0, 13.0]
FILTERS = {
    "tensor": lambda: BootstrapFilter(models.LocalLevel(), 50, engine="tensor"),
    "fused": lambda: BootstrapFilter(models.LocalLevel(), 50, engine="fused"),
    "kalman": lambda: KalmanFilter(models.LocalLevel()),
    "finite": lambda: FiniteStateFilter(models.MarkovSwitching()),
    "mixture": lambda: RaoBlackwellisedFilter(models.SwitchingAR1Noise(), 50),
    "learner": lambda: StorvikFilter(models.LocalLevel(), 200),
    "twisted": lambda: TwistedFilter(models.LocalLevel()),
    "smc2": lambda: pmcmc.SMC2(KalmanFilter(models.LocalLevel()), 50),
}


@pytest.mark.thinned(5)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in ("twisted", "smc2") else ()) for name in FILTERS]
)
def test_filters_smoothers_and_forecasts_show_the_step(name):
    filter = FILTERS[name]()
    result = filter(Y, functions=OF_THE_STEP, quantiles=0.5, seed=0)
    for summary in (result, filter.smooth(Y, functions=OF_THE_STEP, seed=0)):
        np.testing.assert_allclose(summary.functions["clock"].mean.detach(), CLOCK, atol=1e-4)

    forecast = filter.forecast(result.state, 2, functions=OF_THE_STEP, paths=100, seed=0)
    simulated = forecast.paths.observations[:, 0].mean()
    np.testing.assert_allclose(forecast.states.functions["clock"].mean, [-1.0, 5 + 10 * simulated], atol=1e-4)


def test_a_fixed_lag_pairs_each_state_with_its_own_input():
    functions = {"signal": lambda x, step: x + step.input}
    inputs = [0.5, -1.0, 2.0]
    found = BootstrapFilter(cases.Feedback(), 50).smooth([1, 0, 3.0], inputs=inputs, lag=1, functions=functions, seed=0)
    np.testing.assert_allclose(found.functions["signal"].mean - found.mean, inputs, atol=1e-5)


def test_only_a_required_second_argument_is_the_step():
    kalman = KalmanFilter(models.LocalLevel())
    functions = {"default": lambda x, k=2: k * x, "module": torch.nn.Identity(), "builtin": torch.neg}
    found = kalman(Y, functions=functions)
    for name, factor in {"default": 2, "module": 1, "builtin": -1}.items():
        torch.testing.assert_close(found.functions[name].mean, factor * found.mean)
    with pytest.raises(TypeError, match=r"functions\['f'\].*\(x, step\)"):
        kalman(Y, functions={"f": lambda x, y, step: dist.Normal(x, y)})
