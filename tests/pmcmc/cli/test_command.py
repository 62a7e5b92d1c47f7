import errno
import io
import os
import signal
import subprocess
import sys
import tempfile
import time

import pandas as pd
import pytest
import torch

import torchsmc
from pmcmc import Posterior
from pmcmc.chains import checkpoint
from pmcmc.choice import Chooser
from pmcmc.cli import main, output, samplers
from tests.pmcmc.chains.test_checkpoint import interrupt_at, progress_in
from tests.pmcmc.cli.test_files import OF_A_POSTERIOR
from tests.pmcmc.support import Y, assert_same

pytestmark = pytest.mark.filterwarnings("always::torchsmc.errors.SMCWarning")
MODEL = "from tests.pmcmc.support import Arrivals\nclass Mine(Arrivals): pass\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "mine.py").write_text(MODEL)
    pd.DataFrame({"count": Y}, pd.date_range("2001-01-01", periods=len(Y), name="date")).to_csv("counts.csv")
    return tmp_path


@pytest.fixture
def no_figure(monkeypatch):
    """Nor anything else that runs the model again."""
    for name in output._CONTENTS.keys() - {"draws.csv", "summary.csv"}:
        monkeypatch.setitem(output._CONTENTS, name, lambda _: b"")
    monkeypatch.setattr(output, "residual_table", lambda _: "")


def command(model="mine.py:Mine", *more):
    return main([model, "counts.csv", "--transform", "none", "--draws", "40", "--warmup", "40", "--quiet", *more])


def saved(name="pmcmc-results"):
    return Posterior.load(f"{name}/posterior.pt")


def test_the_results_are_printed_and_written(folder, capsys):
    assert command() == 0
    printed = capsys.readouterr().out
    assert "Mine, on 7 observations" in printed
    assert "TwistedFilter (16 particles)" in printed
    assert "r_hat" in printed
    assert {path.name for path in (folder / "pmcmc-results").iterdir()} == OF_A_POSTERIOR
    draws = pd.read_csv("pmcmc-results/draws.csv")
    assert draws["phi"].tolist() == pytest.approx(saved()["phi"].flatten().tolist(), rel=1e-12)
    assert command() == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.usefixtures("no_figure")
def test_a_run_resumes_with_its_own_seed_and_particle_count(folder, monkeypatch, capsys):
    monkeypatch.setattr(Chooser, "choose", lambda self: torchsmc.BootstrapFilter(self.model, 123))
    interrupt_at(monkeypatch, 60)
    assert command("mine.py:Mine", "--checkpoint", "run") == 130
    assert not list((folder / "pmcmc-results").iterdir())
    seed = capsys.readouterr().out.split("seed ")[1].split()[0]
    monkeypatch.delattr(Chooser, "choose")
    assert command("mine.py:Mine", "--checkpoint", "run") == 0
    assert command("mine.py:Mine", "--seed", seed, "--particles", "123", "--output", "whole") == 0
    assert_same(saved(), saved("whole"))
    assert command("mine.py:Mine", "--checkpoint", "run", "--overwrite", "--sampler", "langevin") == 2
    assert "langevin (False then, True now)" in capsys.readouterr().err


@pytest.mark.usefixtures("no_figure")
def test_ctrl_c_without_a_checkpoint_writes_the_draws_so_far(monkeypatch):
    interrupt_at(monkeypatch, 60)
    assert command("mine.py:Mine", "--particles", "30") == 130
    assert 20 <= saved()["phi"].shape[1] < 40


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize(
    ("model", "options", "said"),
    [
        ("ar1noise", "", "KalmanFilter (exact)"),
        ("mine.py:Mine", "--sampler correlated", "correlated, on a BootstrapFilter (32 particles)"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("ar1noise", "--particles 50", "BootstrapFilter (50 particles)"),
                ("ar1noise", "--sampler langevin", "langevin, on a KalmanFilter"),
                ("mine.py:Mine", "--sampler particle-gibbs", "particle-gibbs, on a BootstrapFilter"),
                *(("LocalLevel", f"--sampler {name}", "LinearGibbs") for name in samplers._LINEAR),
                *(("SV", f"--sampler {name}", "SVGibbs") for name in samplers._VOLATILITY),
            ]
        ),
    ],
)
def test_each_sampler_runs(model, options, said, capsys):
    assert command(model, *options.split(), "--checkpoint", "run") == 0
    assert said in capsys.readouterr().out
    assert all(draws.shape == (2, 40) and torch.isfinite(draws).all() for draws in saved().values())


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["LeverageSVV"], "Did you mean 'LeverageSV'"),
        (["mine.py"], "Name the class"),
        (["absent.py:Mine"], "no Python file"),
        (["SV", "--draws", "0"], "--draws must be"),
        (["SV", "--sampler", "mixture", "--particles", "9"], "has no particles"),
        (["mine.py:Mine", "--sampler", "ffbs"], "LocalLevel"),
        (["SV", "--checkpoint", "counts.csv"], "not a pmcmc checkpoint"),
    ],
)
def test_a_mistake_gets_one_line(arguments, said, capsys):
    assert command(*arguments) == 2
    assert said in capsys.readouterr().err


def fail(*_, **__):
    raise RuntimeError("out of order")


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize("missing", ["posterior.png", "states.csv"])
def test_a_file_that_fails_holds_up_no_other(folder, monkeypatch, capsys, missing):
    monkeypatch.setitem(output._CONTENTS, missing, fail)
    assert command("mine.py:Mine", "--particles", "30") == 2
    assert {path.name for path in (folder / "pmcmc-results").iterdir()} == OF_A_POSTERIOR - {missing}
    printed = capsys.readouterr()
    assert "r_hat" in printed.out
    assert "The draws are safe" in printed.err


def test_draws_that_the_folder_refuses_are_saved_elsewhere(folder, monkeypatch, capsys):
    def replace(source, target):
        if "pmcmc-results" in str(target):
            raise OSError(errno.EROFS, "Read-only file system")
        plain(source, target)

    plain = os.replace
    monkeypatch.setattr(os, "replace", replace)
    assert command("mine.py:Mine", "--particles", "30") == 2
    (rescued,) = folder.glob("pmcmc-*/posterior.pt")
    assert str(rescued) in capsys.readouterr().err
    assert Posterior.load(rescued)["phi"].shape == (2, 40)


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize(("error", "status"), [(ValueError, 2), (KeyboardInterrupt, 130)])
def test_draws_that_the_checkpoint_lacks_are_written(monkeypatch, error, status):
    interrupt_at(monkeypatch, 60, error)
    monkeypatch.setattr(checkpoint.Checkpoint, "update", lambda *_: None)
    monkeypatch.setattr(checkpoint.Checkpoint, "close", lambda *_: "The disk is full.")
    assert command("mine.py:Mine", "--particles", "30", "--checkpoint", "run") == status
    assert 20 <= saved()["phi"].shape[1] < 40


@pytest.mark.usefixtures("no_figure")
def test_a_closed_pipe_costs_nothing(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", pipe)
        assert (
            main(["mine.py:Mine", "counts.csv", "--transform=none", "--draws=9", "--warmup=9", "--particles=30"]) == 0
        )
    assert saved()["phi"].shape == (2, 9)


@pytest.mark.usefixtures("no_figure")
def test_an_ascii_terminal_gets_escapes(folder, monkeypatch):
    (folder / "mine.py").write_text(MODEL.replace("Mine", "Modèle"), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert command("mine.py:Modèle", "--particles", "30") == 0
    assert rb"Mod\xe8le" in terminal.buffer.getvalue()


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "pmcmc", "--help"], capture_output=True, text=True)
    assert "--checkpoint" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"torch", "numpy", "pandas"}


@pytest.mark.slow
def test_a_real_ctrl_c(folder):
    arguments = ["SV", "--particles", "50", "--warmup", "50", "--draws", "1000000", "--checkpoint", "run"]
    with subprocess.Popen(
        [sys.executable, "-m", "pmcmc", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while progress_in(folder / "run") < 600 and process.poll() is None:
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert "The same call resumes from run" in process.communicate()[1]
    assert process.returncode == 130
