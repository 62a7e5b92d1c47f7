"""Jobs that run as one batch, each on its own random numbers."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchsmc
from tests.checks import assert_unbiased
from tests.user_models import Counts
from torchsmc.engines import Job, Keep, Recipe, tensor
from torchsmc.engines.gathering import Gathering
from torchsmc.resampling.schemes import PUBLIC_SCHEMES
from torchsmc.support import noise, seeds

DRAWS = {
    "the library's normal": (noise.normal_like, stats.norm()),
    "randn_like": (torch.randn_like, stats.norm()),
    "normal": (lambda x: torch.normal(x + 1, 2.0), stats.norm(1, 2)),
    "normal_": (lambda x: x.clone().normal_(1.0, std=2.0), stats.norm(1, 2)),
    "rand": (lambda x: torch.rand(x.shape), stats.uniform()),
    "uniform_": (lambda x: x.clone().uniform_(-1, 3), stats.uniform(-1, 4)),
    "randint": (lambda x: torch.randint(2, 5, x.shape) + torch.rand_like(x), stats.uniform(2, 3)),
    "gamma": (lambda x: dist.Gamma(x + 2, 1.0).sample(), stats.gamma(2)),
    "two draws": (lambda x: noise.normal_like(x) + torch.randn_like(x), stats.norm(0, 2**0.5)),
}


class Drawing(Recipe):
    def __init__(self, draw, walks=False):
        self.draw = draw
        self.walks = walks

    def start(self, now):
        return torch.zeros(now.lane.shape)

    def move(self, particle, now):
        return self.draw(particle if self.walks else torch.zeros_like(particle)), torch.zeros(now.lane.shape)


def together(jobs):
    with torch.no_grad(), Gathering(len(jobs), tensor.run) as seats:
        found = seats.do({seat: functools.partial(tensor.run, job) for seat, job in enumerate(jobs)})
    return [found[seat] for seat in range(len(jobs))]


def drawn(draw, keys, walks=False):
    """`[jobs, steps, particles]`."""
    job = Job(Drawing(draw, walks), torch.zeros(1, 4), {}, np.zeros((1, 1)), 501, torch.float32, ess_threshold=0)
    jobs = [replace(job, keys=np.array([own], np.uint64), keep=Keep(values=True)) for own in keys]
    return torch.cat([outcome.values for outcome in together(jobs)])


@pytest.mark.parametrize("name", DRAWS)
def test_draws_have_their_law_and_follow_their_own_key(name):
    draw, law = DRAWS[name]
    values = drawn(draw, [[1], [2], [3]])
    assert stats.kstest(values.flatten(), law.cdf).pvalue > 1e-4
    correlations = np.corrcoef(values.flatten(0, 1)) - np.eye(12)
    assert np.abs(correlations).max() < 5 / 501**0.5
    torch.testing.assert_close(drawn(draw, [[2], [9]])[0], values[1])


def test_a_key_for_each_step_changes_that_step_alone():
    one, other = drawn(noise.normal_like, [[1, 2, 3, 4], [1, 2, 9, 4]])
    assert torch.isclose(one, other).all(1).tolist() == [True, True, False, True]


def test_a_model_that_writes_into_its_state_does_so_once():
    last = drawn(lambda x: x.add_(torch.randn_like(x)), [[1], [2]], walks=True)[:, -1]
    torch.testing.assert_close(last, drawn(torch.randn_like, [[1], [2]]).sum(1))


def test_a_draw_that_all_would_share_is_refused():
    with pytest.raises(torchsmc.ModelError, match="cannot be divided among 2"):
        drawn(lambda x: x + torch.rand(()), [[1], [2]])


@pytest.mark.parametrize("resampling", PUBLIC_SCHEMES)
def test_the_likelihood_is_unbiased(resampling):
    y = [1, 0, 3, 2]
    job = torchsmc.BootstrapFilter(Counts(), 16, resampling, 1.0, engine="tensor").bind(y, replicates=4).job
    outcomes = together([replace(job, keys=seeds.run_keys(seed, 4)) for seed in range(64)])
    assert_unbiased(torch.cat([outcome.log_likelihood for outcome in outcomes]), Counts.exact(y).log_likelihood)


def test_an_error_reaches_only_the_job_at_fault():
    class Fussy(Drawing):
        def move(self, particle, now):
            if (now.row < 0).any():
                raise ValueError("negative")
            return super().move(particle, now)

    def attempt(level):
        job = Job(Fussy(torch.randn_like), torch.full((1, 2), level), {}, seeds.run_keys(0, 1), 4, torch.float32)
        try:
            return tensor.run(job).log_likelihood.item()
        except ValueError as error:
            return str(error)

    with torch.no_grad(), Gathering(2, tensor.run) as seats:
        found = seats.do({0: lambda: attempt(1.0), 1: lambda: attempt(-1.0)})
    assert found == {0: pytest.approx(0, abs=1e-6), 1: "negative"}


def test_a_seat_that_holds_the_generators_runs_its_job_itself():
    job = torchsmc.BootstrapFilter(Counts(), 16, engine="tensor").bind([1, 0], seed=0).job

    def nested():
        with seeds.seeded(0, job.device):
            return tensor.run(job).log_likelihood

    with torch.no_grad(), Gathering(1, tensor.run) as seats:
        assert seats.do({0: nested})[0] == tensor.run(job).log_likelihood
