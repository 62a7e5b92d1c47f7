"""`initial(self, step)`."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import pmcmc
import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.neural.support import PHI, SIGNAL, STEPS, Plain, bootstrap, exact, exact_score, scores, written
from torchsmc import ModelError
from torchsmc.conjugate import Regression

START = (2.0, 0.3)
INPUTS = torch.tensor([2.0] + [-9.0] * (STEPS - 1))  # only the first row is to count


class Known(Plain):
    def initial(self, step):
        return Normal(step.input, 0.3)

    def conjugate(self, x_prev, x, y, step):
        return [Regression("phi", 0.25, response=x, regressors=x_prev)]


class Fixed(Known):
    def initial(self):
        return Normal(*START)


def test_each_series_has_its_own_start(engine):
    model = written(initial=lambda self, step: Normal(step.input[..., 0], 0.3))
    inputs = torch.stack([INPUTS, -INPUTS])[..., None]
    found = bootstrap(model, 64, engine=engine).log_likelihood(SIGNAL, inputs=inputs, replicates=128, seed=0)
    assert_unbiased(found[:, 0], exact(start=START).log_likelihood)
    assert_unbiased(found[:, 1], exact(start=(-2.0, 0.3)).log_likelihood)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, inputs: model.simulate(STEPS, inputs=inputs, seed=0).states,
        lambda model, inputs: bootstrap(model).sample_paths(SIGNAL, 4, inputs=inputs, seed=0),
        lambda model, inputs: bootstrap(model).smooth(SIGNAL, inputs=inputs, seed=0, lag=2).mean,
        lambda model, inputs: bootstrap(model).pit(SIGNAL, inputs=inputs, seed=0),
        lambda model, inputs: (pf := bootstrap(model)).forecast(pf.start(seed=0), STEPS, inputs, 0).states.mean,
        lambda model, inputs: torchsmc.TwistedFilter(model, engine="tensor")(SIGNAL, None, inputs, seed=0).mean,
        lambda model, inputs: torchsmc.StorvikFilter(model, 200, engine="tensor")(SIGNAL, None, inputs, seed=0).mean,
    ],
)
def test_every_method_gives_what_it_does_for_the_same_start_written_out(call):
    torch.testing.assert_close(call(Known(), INPUTS), call(Fixed(), None), equal_nan=True)


def test_particle_gibbs_takes_the_same_path():
    options = {"draws": 4, "warmup": 2, "chains": 1, "seed": 0, "progress": False}
    found = pmcmc.ParticleGibbs(bootstrap(Known(), 8)).sample(SIGNAL, inputs=INPUTS, **options)
    wanted = pmcmc.ParticleGibbs(bootstrap(Fixed(), 8)).sample(SIGNAL, **options)
    torch.testing.assert_close(found["phi"], wanted["phi"])


@pytest.mark.parametrize("gradient", ["score", "marginal", "stop-gradient"])
def test_the_score_counts_a_start_that_moves_with_the_parameter(gradient):
    model = written(initial=lambda self, step: Normal(step.input + self.phi - PHI, 0.3))
    higher, lower = (exact(start=(2.0 + shift, 0.3)).log_likelihood for shift in (1e-4, -1e-4))
    wanted = exact_score(start=START) + (higher - lower) / 2e-4
    assert_mean(scores(bootstrap(model, 100, gradient=gradient), SIGNAL, INPUTS), wanted, slack=0.05)


def test_stepping_waits_for_the_first_row():
    pf = bootstrap(Known())
    state = pf(SIGNAL[:0], inputs=INPUTS[:0], seed=0).state
    for y, row in zip(SIGNAL, INPUTS, strict=True):
        state = pf.step(state, y, row).state
    assert np.isclose(state.log_likelihood, pf.log_likelihood(SIGNAL, inputs=INPUTS, seed=0))


def test_an_argument_with_another_name_and_a_default_is_left_alone():
    model = written(initial=lambda self, mean=2.0: Normal(mean, 0.3))
    assert bootstrap(model).log_likelihood(SIGNAL, seed=0) == bootstrap(Fixed()).log_likelihood(SIGNAL, seed=0)


def test_a_call_without_inputs_is_refused():
    with pytest.raises(ModelError, match=r"reads step\.input, but this call has none"):
        bootstrap(Known())(SIGNAL)


def test_a_block_cannot_account_for_a_start_that_reads_its_parameter_and_the_step():
    model = written(Known, initial=lambda self, step: Normal(self.phi * step.input, 0.3))
    with pytest.raises(ModelError, match="initial reads the first step and depends on phi"):
        torchsmc.StorvikFilter(model, 50)(SIGNAL, inputs=INPUTS)


def test_a_built_in_model_may_be_given_a_known_start():
    known = written(torchsmc.models.SV, initial=Known.initial)
    fixed = written(torchsmc.models.SV, initial=Fixed.initial, check_data=lambda self, y: None)
    y = 0.01 * torch.arange(40.0).cos()  # so small that its units are looked into
    found = bootstrap(known).log_likelihood(y, inputs=torch.full((40,), START[0]), seed=0)
    assert found == bootstrap(fixed).log_likelihood(y, seed=0)
