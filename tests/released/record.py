"""Writes what the torchsmc on the path promises: `python -m tests.released.record FOLDER`."""

import json
import shutil
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import pmcmc
import pmcmc.cli
from tests.released import cases, interface

CONTINUATIONS = 32


def record_states(folder):
    expected = {}
    for name, make in cases.FILTERS.items():
        state = make()(cases.Y[: cases.PAST], seed=1).state
        state.save(folder / f"state-{name}.pt")
        runs = np.array([cases.carried_on(make(), replace(state, seed=seed)) for seed in range(CONTINUATIONS)])
        expected[f"state-{name}"] = [state.log_likelihood.item(), runs.mean(0).tolist(), runs.std(0).tolist()]
    return expected


def record_samplers(folder):
    expected = {}
    for name, make in cases.SAMPLERS.items():
        posterior = cases.sample(make(), folder / f"checkpoint-{name}.pt", seed=1)
        expected[f"checkpoint-{name}"] = posterior.columns()[1].tolist()
        if name in ("pmmh", "users-particle-gibbs"):
            posterior.save(folder / f"posterior-{name}.pt")
    posterior = pmcmc.SIR(cases.kalman(cases.models.LocalLevel()), 400).sample(cases.Y, draws=4, seed=1, progress=False)
    posterior.save(folder / "posterior-sir.pt")
    return expected | {"checkpoint-sir": posterior.columns()[1].tolist()}


def record_models(folder):
    stored = {}
    for name, (make, y) in cases.MODELS.items():
        cases.open_checkpoint(make(), y, folder / f"opened-{name}.pt")
        model = make()
        with torch.no_grad():
            for weight in model.parameters():
                weight -= 0.125
            stored[name] = model.state_dict(), model.param_values()
    torch.save(stored, folder / "state-dicts.pt")


def record_command(folder):
    with tempfile.TemporaryDirectory() as scratch:
        data = f"{scratch}/y.csv"
        cases.Y.to_csv(data)
        options = ["--draws", str(cases.DRAWS), "--seed", "1", "--checkpoint", str(folder / "checkpoint-command.pt")]
        assert pmcmc.cli.main([*cases.COMMAND[:1], data, *cases.COMMAND[1:], *options, "--output", scratch]) == 0
        shutil.copy(f"{scratch}/posterior.pt", folder / "posterior-command.pt")
    return {"checkpoint-command": pmcmc.Posterior.load(folder / "posterior-command.pt").columns()[1].tolist()}


def write_lines(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    write_lines(folder / "interface.json", interface.describe())
    record_models(folder)
    write_lines(folder / "expected.json", record_states(folder) | record_samplers(folder) | record_command(folder))
