import os
import subprocess
import sys
import types

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, Param, SMCWarning
from torchsmc.engines.fused.programs import jit

SCRIPT = """
import torch, torchsmc
from torchsmc.engines.fused.programs import jit
compiled, compile = [], jit._compile
jit._compile = lambda text: compiled.append(text) or compile(text)
pf = torchsmc.BootstrapFilter(torchsmc.models.SV(), 100, engine="fused")
print(len(compiled) if (value := pf.log_likelihood(torch.linspace(-1, 1, 30), seed=0).item()) else 0, value)
"""
SCALE = 1.0


def launch(directory):
    environment = os.environ | {"TORCHSMC_CACHE_DIR": str(directory)}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    compiled, value = process.communicate()[0].split()
    assert process.returncode == 0
    return int(compiled), value


@pytest.mark.slow
def test_racing_processes_fill_a_private_cache_that_is_reused_and_mended(tmp_path):
    first, second = map(finish, [launch(tmp_path), launch(tmp_path)])
    assert first[0] + second[0] > 0
    assert finish(launch(tmp_path)) == (0, first[1]) == (0, second[1])
    files = sorted((tmp_path / "kernels").iterdir())
    assert all(path.stat().st_mode & 0o077 == 0 for path in [tmp_path / "kernels", *files])
    files[0].write_bytes(files[0].read_bytes()[:-40])
    files[1].write_bytes(files[2].read_bytes())
    assert finish(launch(tmp_path)) == (2, first[1])


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path))
    assert jit.cache_directory() == tmp_path / "kernels"
    (tmp_path / "kernels").chmod(0o777)
    assert jit.cache_directory() is None


def log_density_of_one(model):
    """The state is always zero, so the likelihood is exact."""
    return BootstrapFilter(model, 32, engine="fused").log_likelihood([1.0]).item()


def still(observation, **attributes):
    return model_of(lambda self: torch.tensor(0.0), lambda self, x, step: x, observation, **attributes)


def expected(scale):
    return pytest.approx(Normal(0.0, scale).log_prob(torch.tensor(1.0)).item(), rel=1e-5)


@pytest.mark.parametrize("fault", ["no folder", "read-only"])
def test_a_cache_that_cannot_be_written_costs_nothing_but_time(fault, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(30, "Read-only file system")

    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path / "file" if fault == "no folder" else tmp_path))
    monkeypatch.setattr(os, "replace", refuse)
    scale = 1.2345 + len(fault)
    assert log_density_of_one(still(lambda self, x, step: Normal(x, scale))) == expected(scale)
    assert not list(tmp_path.glob("kernels/*"))


def test_new_values_compile_nothing(monkeypatch):
    model = still(lambda self, x, step: Normal(x, self.a * self.b), a=Param(1.0), b=torch.tensor(1.0))
    assert log_density_of_one(model) == expected(1.0)
    monkeypatch.setattr(jit, "_object_code", None)
    model.a = 2.0
    assert log_density_of_one(model) == expected(2.0)
    model.b.data.mul_(3)
    assert log_density_of_one(model) == expected(6.0)
    model.b = torch.tensor(0.25)
    assert log_density_of_one(model) == expected(0.5)


def test_a_model_edited_after_compiling_is_never_served_stale(monkeypatch):
    closed, settings = [1.0], types.SimpleNamespace(scale=1.0)
    model = still(
        lambda self, x, step: Normal(x, self.plain * self.array[0].item() * SCALE * closed[0] * settings.scale),
        plain=1.0,
        array=np.ones(1),
    )
    edits = [
        lambda: None,
        lambda: setattr(model, "plain", 2.0),
        lambda: model.array.fill(2),
        lambda: monkeypatch.setitem(globals(), "SCALE", 2.0),
        lambda: closed.insert(0, 2.0),
        lambda: setattr(settings, "scale", 2.0),
    ]
    for doublings, edit in enumerate(edits):
        edit()
        assert log_density_of_one(model) == expected(2.0**doublings)
    type(model).observation = lambda self, x, step: Normal(x, 0.5)
    assert log_density_of_one(model) == expected(0.5)


def test_a_branch_on_a_tensor_falls_back_once_or_raises():
    model = model_of(transition=lambda self, x, step: Normal(x, 1.0 if step.t.max() < 3 else 2.0))
    y, auto = torch.zeros(200), BootstrapFilter(model, 50)
    with pytest.warns(SMCWarning, match="tensor engine because it turns a tensor into a Python value"):
        assert auto(y, seed=0).engine == "tensor"
    assert auto.log_likelihood(y, seed=0) == BootstrapFilter(model, 50, engine="tensor").log_likelihood(y, seed=0)
    with pytest.raises(ModelError, match="cannot run on the fused engine"):
        BootstrapFilter(model, 50, engine="fused")(y)


def test_auto_compiles_only_where_it_pays():
    pf = BootstrapFilter(model_of(), 100)
    assert [pf(torch.zeros(steps)).engine for steps in (100, 1000)] == ["tensor", "fused"]
    assert pf(torch.zeros(1000), state=pf(torch.zeros(10)).state).engine == "fused"


def test_weights_moved_within_one_storage_are_followed():
    draws = torch.tensor([[1.0], [2.0]])
    model = still(lambda self, x, step: Normal(x, self.weight[0]), weight=torch.nn.Parameter(torch.ones(1)))
    for draw in draws:
        torch.nn.utils.vector_to_parameters(draw, model.parameters())
        assert log_density_of_one(model) == expected(draw.item())
