"""Chains that share the tensor engine's runs."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Poisson
from torch.nn.functional import dropout

import pmcmc
import torchsmc
from pmcmc.chains import runner, teams
from pmcmc.chains.chain import Chain, Plan, advance
from tests.checks import assert_mean
from tests.pmcmc.chains.test_executors import Pickling
from tests.pmcmc.support import Arrivals, Y, assert_same, exact_posterior, sampler, short
from torchsmc.engines import tensor

SIZES = {"y": Y[:3], "draws": 4, "warmup": 6, "chains": 3}
METHODS = {
    "plain": lambda **options: sampler(engine="tensor", **options),
    "correlated": lambda: sampler(engine="tensor", correlated=True),
    "langevin": lambda: sampler(engine="tensor", langevin=True),
    "exact": lambda: pmcmc.PMMH(torchsmc.KalmanFilter(torchsmc.models.LocalLevel(), engine="tensor")),
    "twisted": lambda: pmcmc.PMMH(torchsmc.TwistedFilter(Arrivals(), 4, engine="tensor")),
}
EVERY_METHOD = [pytest.param(name, marks=pytest.mark.slow) if name == "twisted" else name for name in METHODS]
plain = METHODS["plain"]


@pytest.fixture
def one_draw_a_segment(monkeypatch):
    monkeypatch.setattr(runner, "_SHORT", -1.0)


def teams_of(method, chains):
    return teams.form_teams(method.trial(method.kernel(Y[:3], None, 0)), chains)


def stop_at(monkeypatch, iteration, error):
    def advance_together(kernel, plan, team, heads, seconds):
        if heads[0].done == iteration:
            monkeypatch.setattr(runner, "advance_together", teams.advance_together)
            raise error
        return teams.advance_together(kernel, plan, team, heads, seconds)

    monkeypatch.setattr(runner, "advance_together", advance_together)


@pytest.mark.thinned(2)
@pytest.mark.parametrize("name", ["plain", "correlated"])
def test_the_posterior_is_exact_and_the_chains_are_independent(name):
    posterior = short(METHODS[name](), draws=25, warmup=30, chains=64)
    means, sds = exact_posterior()
    for parameter, draws in posterior.items():
        scores = (draws - means[parameter]) / sds[parameter]
        assert_mean(scores.mean(1), 0.0)
        assert_mean(scores.square().mean(1), 1.0)
        assert_mean((scores * scores.roll(1, 0)).mean(1), 0.0)


def test_an_iteration_is_one_run_of_the_engine(monkeypatch):
    kernel = plain().kernel(Y, None, 0)
    team = tuple(range(8))
    heads = teams.advance_together(kernel, Plan(1, 0, 8, 0, 0), team, [Chain()] * 8, 60)
    runs = []
    check_size = tensor.check_size
    monkeypatch.setattr(tensor, "check_size", lambda job, size: (runs.append(job.runs), check_size(job, size)))
    teams.advance_together(kernel, Plan(4, 0, 8, 0, 0), team, heads, 60)
    assert runs == [8, 8, 8]


@pytest.mark.thinned(2)
@pytest.mark.parametrize("name", EVERY_METHOD)
def test_a_chain_does_not_depend_on_what_its_neighbours_do(name):
    method = METHODS[name]()
    assert teams_of(method, 3) == [(0, 1, 2)]
    plan = Plan(3, 4, 9, 0, 0)
    one, other = (
        teams.advance_together(method.kernel(Y[:3], None, 4), plan, team, [Chain()] * 3, 60)
        for team in ((0, 1, 2), (7, 1, 8))
    )
    assert np.array_equal(one[1].columns()["log_likelihood"], other[1].columns()["log_likelihood"])
    assert not np.array_equal(one[0].columns()["log_likelihood"], other[0].columns()["log_likelihood"])


@pytest.mark.thinned(4)
@pytest.mark.usefixtures("one_draw_a_segment")
@pytest.mark.parametrize("name", EVERY_METHOD)
def test_ctrl_c_and_resuming_change_no_draw(name, tmp_path, monkeypatch):
    method = METHODS[name]()
    whole = short(method, **SIZES)
    stop_at(monkeypatch, 3, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        short(method, checkpoint=tmp_path / "run", **SIZES)
    stop_at(monkeypatch, 8, KeyboardInterrupt)
    with pytest.warns(torchsmc.SMCWarning, match="Interrupted: the posterior has 2 of the 4"):
        short(method, checkpoint=tmp_path / "run", **SIZES)
    assert_same(short(method, checkpoint=tmp_path / "run", seed=None, **SIZES), whole)


def test_chains_that_ran_alone_and_unevenly_carry_on_together():
    """So they are in a checkpoint from a release that had no batches."""
    kernel = plain().kernel(Y[:3], None, 0)
    heads = [advance(kernel, Plan(done, 0, 3, 0, 0), number, Chain(), 60) for number, done in enumerate((1, 5, 3))]
    segments = teams.advance_together(kernel, Plan(5, 0, 3, 0, 0), (0, 1, 2), [head.head() for head in heads], 60)
    for head, segment in zip(heads, segments, strict=True):
        values = head.followed_by(segment).columns()["values"]
        assert len(values) == 5
        assert np.array_equal(values[: head.done], head.columns()["values"])


def test_a_checkpoint_that_predates_the_option_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        method = plain(batch_chains=False)
        settings = {name: value for name, value in method.settings().items() if name != "batch_chains"}
        earlier.setattr(method, "settings", lambda: settings)
        first = short(method, checkpoint=tmp_path / "run", **SIZES)
    longer = short(plain(), checkpoint=tmp_path / "run", **SIZES | {"draws": 6})
    assert torch.equal(longer["phi"][:, :4], first["phi"])
    assert longer["phi"].shape == (3, 6)


def test_executors_and_the_progress_bar_change_no_draw(capsys):
    here = short(plain(), progress=True, **SIZES)
    assert "100%" in capsys.readouterr().err
    assert_same(short(plain(), executor=Pickling(), **SIZES), here)
    with ThreadPoolExecutor(2) as executor:
        assert_same(short(plain(), executor=executor, **SIZES), here)


@pytest.mark.usefixtures("one_draw_a_segment")
def test_nan_in_one_chain_is_explained_and_costs_no_draws(tmp_path):
    whole = short(plain(), **SIZES | {"draws": 12})["rate"]
    moves = (whole[1, 1:] != whole[1, :-1]).nonzero()
    draw = int(moves[-1]) + 1

    class Breaks(Arrivals):
        def observation(self, x, step):
            return Poisson(torch.where(self.rate == whole[1, draw].float(), torch.nan, self.rate) * x.exp())

    threads = threading.active_count()
    with pytest.raises(torchsmc.ModelError, match=r"observation.*NaN") as caught:
        short(sampler(Breaks(), engine="tensor"), checkpoint=tmp_path / "run", **SIZES | {"draws": 12})
    assert torch.equal(caught.value.posterior["rate"], whole[:, :draw])
    assert threading.active_count() == threads


class Drops(Arrivals):
    def transition(self, x, step):
        return Normal(dropout(self.phi * x), self.noise)


@pytest.mark.parametrize(
    ("method", "chains", "sizes"),
    [
        (plain, 2, [1, 1]),
        (lambda: plain(batch_chains=False), 3, [1, 1, 1]),
        (lambda: sampler(engine="fused"), 3, [1, 1, 1]),
        (lambda: plain(particles=1000), 7, [4, 3]),
        (lambda: plain(particles=5000), 3, [1, 1, 1]),
        (lambda: plain(model=Drops()), 3, [1, 1, 1]),
    ],
    ids=["too few", "turned off", "fused", "large", "too large", "draws that cannot be divided"],
)
def test_chains_share_a_batch_only_where_it_pays_and_is_right(method, chains, sizes):
    assert [len(team) for team in teams_of(method(), chains)] == sizes
