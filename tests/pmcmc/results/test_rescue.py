"""Nothing that goes wrong once there are draws costs them."""

import io
import os
import subprocess
import sys
import tempfile

import pytest
import torch

import pmcmc
from pmcmc import sampler as sampling
from pmcmc import sir
from pmcmc.chains import checkpoint
from pmcmc.results import diagnostics
from tests.pmcmc.chains.test_checkpoint import interrupt_at
from tests.pmcmc.support import Y, assert_same, sampler, short
from torchsmc import ModelError, SMCWarning
from torchsmc.errors import warn


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def raising(error):
    def fail(*_):
        raise error

    return fail


def rescued(error, folder):
    (path,) = folder.glob("pmcmc-*/posterior.pt")
    assert str(path) in error.__notes__[-1]
    assert_same(pmcmc.Posterior.load(path), error.posterior)
    return error.posterior


@pytest.mark.thinned(3)
@pytest.mark.parametrize("error", [OSError, ImportError, MemoryError, RuntimeWarning, KeyboardInterrupt])
def test_a_check_that_fails(monkeypatch, error):
    whole = short()
    monkeypatch.setattr(diagnostics, "check_prior", raising(error))
    with pytest.warns(SMCWarning, match=f"The draws are complete.*{error.__name__}"):
        assert_same(short(), whole)


def test_a_warning_that_is_an_error(monkeypatch, tmp_path):
    whole = short()
    monkeypatch.setattr(diagnostics, "check_prior", lambda *_: warn("Look again."))
    with pytest.raises(SMCWarning, match="Look again") as caught:
        short()
    assert_same(rescued(caught.value, tmp_path), whole)


def test_an_error_late_in_a_chain(monkeypatch, tmp_path):
    whole = short()
    interrupt_at(monkeypatch, 100, ModelError)
    with pytest.raises(ModelError) as caught:
        short()
    part = rescued(caught.value, tmp_path)["phi"]
    assert part.shape[1] >= 40
    assert torch.equal(part, whole["phi"][:, : part.shape[1]])


def test_draws_in_a_checkpoint_are_not_saved_twice(monkeypatch, tmp_path):
    interrupt_at(monkeypatch, 100, ModelError)
    with pytest.raises(ModelError, match="in the checkpoint"):
        short(checkpoint=tmp_path / "run")
    assert list(tmp_path.iterdir()) == [tmp_path / "run"]


def test_a_second_and_a_third_ctrl_c(monkeypatch, tmp_path):
    def write(self, chains):
        if any(chain.done for chain in chains):
            raise KeyboardInterrupt

    def collect(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    interrupt_at(monkeypatch, 100)
    monkeypatch.setattr(checkpoint.Checkpoint, "update", lambda *_: None)
    monkeypatch.setattr(checkpoint.Checkpoint, "_write", write)
    monkeypatch.setattr(sampling, "_collect", collect)
    with pytest.warns(SMCWarning, match="cut short"), pytest.warns(SMCWarning, match="Interrupted"):
        assert short(checkpoint=tmp_path / "run")["phi"].shape[1] >= 40


@pytest.mark.parametrize("closed", [True, False])
def test_a_progress_bar_with_nowhere_to_go(monkeypatch, closed):
    stream = io.StringIO()
    stream.close()
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    assert_same(short(progress=True), short())


def test_sir_keeps_the_candidates_before_ctrl_c(monkeypatch):
    def weighed(*arguments, inspect):
        if not inspect:
            raise KeyboardInterrupt
        return plain(*arguments, inspect=inspect)

    plain = sir._weighed
    monkeypatch.setattr(sir, "_PARTICLES_A_CALL", 32 * 1000)
    whole = pmcmc.SIR(sampler().filter, 1000).sample(Y, seed=0, progress=False)
    monkeypatch.setattr(sir, "_weighed", weighed)
    with pytest.warns(SMCWarning, match="1,000 of the 3,000 candidates"):
        part = pmcmc.SIR(sampler().filter, 3000).sample(Y, seed=0, progress=False)
    assert part.info == whole.info


def test_sir_under_a_warning_that_is_an_error(tmp_path):
    with pytest.raises(SMCWarning, match="collapsed") as caught:
        pmcmc.SIR(sampler().filter, 50).sample(Y, draws=7, seed=0, progress=False)
    assert rescued(caught.value, tmp_path)["phi"].shape == (1, 7)


def test_a_summary_needs_no_arviz(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert short().summary().notna().all(axis=None)


@pytest.mark.slow
def test_arviz_is_reached_without_a_cache_folder(tmp_path):
    script = "import os, torch, pmcmc; pmcmc.Posterior({'a': torch.ones(2, 9)}).to_arviz()"
    (blocker := tmp_path / "file").touch()
    command = [sys.executable, "-c", f"{script}; print(os.environ['XDG_CACHE_HOME'])"]
    done = subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": str(blocker)}, capture_output=True, text=True)
    assert done.stdout.strip() == str(blocker), done.stderr
