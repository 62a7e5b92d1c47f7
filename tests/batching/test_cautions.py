"""Warnings of lost digits, unread inputs and gaps read as zero; and their silence where nothing is wrong."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchsmc
from tests.user_models import model_of
from torchsmc import BootstrapFilter, KalmanFilter, SMCWarning, models

NAN = math.nan


def run(model, y, **options):
    return BootstrapFilter(model, 10, engine="tensor")(y, seed=0, **options)


def epidemic(chance, population=6.7e7):
    def transition(self, x, step):
        return dist.Binomial(population + 0 * x, chance(2 * (x + 1) / population)).sample()

    return model_of(lambda self: 5.0, transition, lambda self, x, step: dist.Normal(x, 10.0))


LOSSY = {
    "a tiny hazard": lambda: epidemic(lambda hazard: 1 - torch.exp(-hazard)),
    "a large compartment": lambda: model_of(
        lambda self: 3e8,
        lambda self, x, step: x - torch.poisson(3 + 0 * x),
        lambda self, x, step: dist.Normal(3e8 - x, 5.0),
    ),
    "a large level": lambda: model_of(
        lambda self: dist.Normal(1e7, 1.0), observation=lambda self, x, step: dist.Normal(x - 1e7, 1.0)
    ),
}


@pytest.mark.parametrize("name", LOSSY)
def test_lost_digits_are_named_on_every_call(name):
    model = LOSSY[name]()
    for call in (lambda: run(model, [1.0] * 3), lambda: run(model, [2.0] * 3), lambda: model.simulate(3)):
        with pytest.warns(SMCWarning, match=r"loses digits in float32.*model.double\(\)"):
            call()
    assert run(model.double(), [1.0] * 3).log_likelihood.isfinite()


@pytest.mark.parametrize("convert", [np.asarray, lambda times: torch.tensor(times).float(), lambda t: t.astype(int)])
def test_time_stamps_as_inputs(convert):
    def transition(self, x, step):
        return dist.Normal(x, (1 + (step.input[..., 1] - step.input[..., 0]).abs()).sqrt())

    model = model_of(transition=transition)
    times = np.array([[0.0, 20.0], [20.0, 70.0], [70.0, 75.0], [75.0, 110.0]])
    run(model, [0.0] * 4, inputs=convert(times))
    with pytest.warns(SMCWarning, match="time stamps"):
        run(model, [0.0] * 4, inputs=convert(1.7e9 + times))


def test_a_parameter_can_bring_the_loss():
    model = model_of(observation=lambda self, x, step: dist.Normal(x + self.a - self.a, 1.0), a=torchsmc.Param(1.0))
    run(model, [0.0])
    with pytest.warns(SMCWarning, match="loses digits"):
        run(model, [0.0], params={"a": 1e8})


@pytest.mark.parametrize(
    "model",
    [
        epidemic(lambda hazard: -torch.expm1(-hazard)),
        epidemic(lambda hazard: 1 - torch.exp(-hazard), population=763),
        model_of(lambda self: 7.0, lambda self, x, step: 45 * x * torch.exp(-x + 0.3 * torch.randn_like(x))),
        model_of(observation=lambda self, x, step: dist.Poisson(1e7 + 3e3 * x)),
    ],
)
def test_what_float32_can_hold_is_quiet(model):
    assert model.simulate(200, seed=0).observations.isfinite().all()


def test_inputs_that_are_never_read():
    with pytest.warns(SMCWarning, match="ARMA never reads step.input"):
        KalmanFilter(models.ARMA(1, 0), engine="tensor").log_likelihood([1.0, 2.0], inputs=[3.0, 4.0])

    def through_a_helper(step):
        return step[-1]

    run(model_of(observation=lambda self, x, step: dist.Normal(through_a_helper(step), 1.0)), [1.0], inputs=[3.0])


@pytest.mark.parametrize(
    ("y", "time"),
    [
        ([1.0, NAN, 2.0], 2),
        ([[1.0, 2.0, 3.0, 4.0], [1.0, 2.0, NAN, 4.0]], 3),
        ([1.0, 2.0, NAN, NAN], None),
        ([NAN, NAN, 1.0, 2.0], None),
    ],
)
def test_a_gap_that_is_read_as_zero(y, time):
    careless = model_of(observation=lambda self, x, step: dist.Normal(x + step.y_prev, 1.0))
    careful = model_of(observation=lambda self, x, step: dist.Normal(torch.where(step.has_y_prev, step.y_prev, x), 1.0))
    run(careful, y)
    if time is None:
        run(careless, y)
    else:
        with pytest.warns(SMCWarning, match=f"y_prev.*t={time}.*has_y_prev"):
            run(careless, y)


def test_a_gap_just_before_resuming():
    model = model_of(observation=lambda self, x, step: dist.Normal(x + step.y_prev, 1.0))
    pf = BootstrapFilter(model, 10, engine="tensor")
    state = pf([1.0, NAN]).state
    with pytest.warns(SMCWarning, match="t=2"):
        pf.step(state, 1.0)
