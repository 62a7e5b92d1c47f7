import errno
import itertools
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Gamma, Normal

import torchsmc
from pmcmc.chains import chain as chains
from pmcmc.chains import checkpoint, runner
from pmcmc.sampler import Sampler
from tests.places import ROOT
from tests.pmcmc.support import Arrivals, Y, assert_same, sampler, short
from tests.user_models import Mixed, Regimes
from torchsmc.batching.space import ParameterSpace
from torchsmc.support import storage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.fixture
def one_draw_a_segment(monkeypatch):
    monkeypatch.setattr(runner, "_SHORT", -1.0)


def interrupt_at(monkeypatch, iteration, error=KeyboardInterrupt):
    """Once every chain has got that far."""
    arrived = set()

    def advance(kernel, plan, number, head, seconds):
        arrived.update([number] if head.done >= iteration else [])
        if len(arrived) == plan.chains:
            monkeypatch.setattr(runner, "advance", chains.advance)
            raise error
        return chains.advance(kernel, plan, number, head, -1.0)

    monkeypatch.setattr(runner, "advance", advance)


def progress_in(path):
    stored = checkpoint.read(path)
    return sum(chain["done"] for chain in stored["chains"]) if stored else 0


@pytest.mark.thinned(2)
@pytest.mark.parametrize("options", [{}, {"correlated": True, "langevin": True}])
def test_a_run_stopped_in_warm_up_and_later_resumes_to_the_same_draws(path, monkeypatch, options):
    whole = short(sampler(**options))
    interrupt_at(monkeypatch, 41)
    with pytest.raises(KeyboardInterrupt):
        short(sampler(**options), checkpoint=path)
    assert progress_in(path) >= 82
    interrupt_at(monkeypatch, 85)
    with pytest.warns(torchsmc.SMCWarning, match="Interrupted.* of the 60 draws.*resumes from"):
        part = short(sampler(**options), checkpoint=path, seed=None)
    assert part["phi"].shape[1] >= 25
    assert_same(short(sampler(**options), checkpoint=path, seed=None), whole)


def test_ctrl_c_keeps_the_draws_without_a_checkpoint(monkeypatch):
    whole = short(chains=3)
    interrupt_at(monkeypatch, 80)
    with pytest.warns(torchsmc.SMCWarning, match="Interrupted"):
        part = short(chains=3)
    assert (kept := part["phi"].shape[1]) >= 20
    assert torch.equal(part["phi"], whole["phi"][:, :kept])


def test_an_error_in_a_chain_keeps_the_work_before_it(path, monkeypatch):
    interrupt_at(monkeypatch, 70, RuntimeError)
    with pytest.raises(RuntimeError):
        short(checkpoint=path)
    assert progress_in(path) >= 140


@pytest.mark.thinned(2)
def test_more_draws_extend_a_run_and_fewer_leave_it_alone(path, engine):
    method, sizes = sampler(engine=engine), {"warmup": 12, "chains": 1}
    first = short(method, checkpoint=path, draws=8, **sizes)
    assert_same(short(method, checkpoint=path, draws=16, **sizes), short(method, draws=16, **sizes))
    before = path.read_bytes()
    assert_same(short(method, checkpoint=path, draws=8, **sizes), first)
    assert path.read_bytes() == before


class Edited(Arrivals):
    def transition(self, x, step):
        return Normal(-self.phi * x, self.noise)


Edited.__name__ = "Arrivals"


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": Y + 1}, "the data"),
        ({"y": Y[:-1]}, "the data"),
        ({"inputs": np.ones(len(Y))}, "the inputs"),
        ({"seed": 1}, r"seed \(0 then, 1 now\)"),
        ({"warmup": 61}, "warmup"),
        ({"chains": 3}, "chains"),
        ({"method": sampler(particles=31)}, r"particles \(30 then, 31 now\)"),
        ({"method": sampler(correlated=True)}, "correlated"),
        ({"method": sampler(Arrivals(Gamma(2.0, 1.5)))}, "differ: the prior of rate\\."),
        ({"method": sampler(Arrivals(noise=0.6))}, "differ: the value of noise\\."),
        ({"method": sampler(Edited())}, "differ: the model's transition\\."),
    ],
)
@pytest.mark.filterwarnings("ignore:Arrivals never reads step.input")
def test_another_run_is_refused_by_name(path, change, named):
    short(checkpoint=path, draws=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        short(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"date,close\n"])
def test_a_damaged_or_foreign_file_is_left_as_it_is(path, damage):
    short(checkpoint=path, draws=1)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="truncated, damaged or not a pmcmc checkpoint"):
        short(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_full_disk_costs_neither_the_draws_nor_an_earlier_checkpoint(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    short(checkpoint=path, draws=10)
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        patch.setattr(storage, "_PAUSES", ())
        with pytest.warns(torchsmc.SMCWarning, match=r"No space left.*intact"):
            assert_same(short(checkpoint=path), short())
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    assert_same(short(checkpoint=path), short())


@pytest.mark.usefixtures("one_draw_a_segment")
@pytest.mark.parametrize(("refused", "warnings"), [({1, 2}, 0), ({1, 2, 3, 4, 5}, 1)])
def test_refused_writes_do_not_end_a_run(path, monkeypatch, recwarn, refused, warnings):
    def save(*arguments):
        if next(attempts) in refused:
            raise PermissionError(errno.EACCES, "Access is denied")
        plain(*arguments)

    def update(self, records):
        if next(segments) < 10:
            self._due = 0.0
            later(self, records)
            self._writing.exception()

    attempts, segments = itertools.count(), itertools.count()
    plain, later = storage.save, checkpoint.Checkpoint.update
    monkeypatch.setattr(storage, "save", save)
    monkeypatch.setattr(checkpoint, "_FIRST_PAUSE", 0.0)
    monkeypatch.setattr(checkpoint.Checkpoint, "update", update)
    assert_same(short(checkpoint=path), short())
    assert progress_in(path) == 240
    assert sum("falling behind" in str(warning.message) for warning in recwarn) == warnings


def test_a_path_that_cannot_be_written_fails_before_any_sampling(tmp_path, monkeypatch):
    interrupt_at(monkeypatch, 0, AssertionError)
    with pytest.raises(OSError, match="Could not write"):
        short(checkpoint=tmp_path / "absent" / "run.ckpt")


class Counter(Sampler):
    """Its path is the number of the iteration, and its state has every type that a state may hold."""

    def kernel(self, y, inputs, warmup):
        self.space = ParameterSpace(self.model)
        return self

    def start(self, generator):
        return {"count": 0, "parts": [np.float32(1), {"matrix": np.eye(2, order="F"), "none": None}]}

    def step(self, state, iteration, generator):
        assert type(state["parts"][0]) is np.float32
        assert np.isfortran(state["parts"][1]["matrix"])
        state["count"] = iteration
        return {"values": generator.random(4)}

    def path(self, state):
        return [np.full(len(Y), state["count"]), np.zeros(len(Y))]


@pytest.mark.usefixtures("one_draw_a_segment")
def test_paths_are_thinned_alike_in_an_extended_run(path):
    method = Counter(Regimes(), paths=5)
    assert short(method, checkpoint=path, draws=10, warmup=3).path_draws.tolist() == [0, 2, 4, 6, 8]
    longer = short(method, checkpoint=path, draws=30, warmup=3)
    assert longer.path_draws.tolist() == [0, 8, 16, 24]
    assert isinstance(longer.paths, Mixed)
    assert torch.equal(longer.paths.regime, (3 + longer.path_draws)[:, None].expand(2, 4, len(Y)))


@given(st.integers(1, 300), st.integers(0, 300), st.integers(1, 40))
def test_a_longer_run_needs_no_path_that_a_shorter_one_dropped(draws, more, paths):
    shorter, longer = (chains.Plan(count, 0, 1, 0, paths) for count in (draws, draws + more))
    kept = set(filter(shorter.keeps_path, range(draws)))
    assert min(draws, paths) / 2 < len(kept) <= paths
    assert set(filter(longer.keeps_path, range(draws))) <= kept


@pytest.mark.slow
def test_a_run_killed_at_random_moments_gives_the_draws_of_an_unbroken_one(path):
    sizes = {"draws": 15000, "warmup": 3000}
    script = f"from tests.pmcmc.support import short; short(checkpoint={str(path)!r}, **{sizes})"
    pauses = random.Random(0)
    for _ in range(4):
        before = progress_in(path)
        with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
            while progress_in(path) == before and process.poll() is None:
                time.sleep(0.05)
            time.sleep(pauses.uniform(0, 0.4))
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert 0 < progress_in(path) < 36000
    assert_same(short(checkpoint=path, **sizes), short(**sizes))
    assert list(path.parent.iterdir()) == [path]
