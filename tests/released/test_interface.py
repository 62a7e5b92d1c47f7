"""A program written against a release keeps working."""

import copy
import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(scope="module")
def current():
    return json.loads(json.dumps(interface.describe()))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.parent.name)
def test_every_old_call_still_fits(file, current):
    assert interface.breaks(json.loads(file.read_text()), current) == []


def arguments(lines):
    return lines["torchsmc.BootstrapFilter"]["arguments"]


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda lines: lines.pop("torchsmc.fit"), "torchsmc.fit is gone"),
        (lambda lines: lines.pop("torchsmc.FilterResult.ess"), "ess is gone"),
        (lambda lines: lines["pmcmc.SMC2"]["bases"].clear(), "no longer a torchsmc.Filter"),
        (lambda lines: arguments(lines).insert(1, ["new", "POSITIONAL_OR_KEYWORD", "0"]), "has lost its place"),
        (lambda lines: arguments(lines).append(["new", "KEYWORD_ONLY", interface.REQUIRED]), "new and required"),
        (lambda lines: arguments(lines)[1].__setitem__(0, "count"), "particles is no longer a keyword"),
        (lambda lines: arguments(lines)[1].__setitem__(2, "500"), "the default of particles"),
        (lambda lines: lines.pop("pmcmc --draws"), "--draws is gone"),
        (lambda lines: lines["pmcmc --sampler"]["choices"].remove("ffbs"), "lost a choice"),
        (lambda lines: lines["pmcmc --seed"].update(required=True), "now required"),
    ],
)
def test_a_break_is_noticed(current, edit, said):
    edited = copy.deepcopy(current)
    edit(edited)
    assert any(said in line for line in interface.breaks(current, edited))


def test_an_addition_is_no_break(current):
    edited = copy.deepcopy(current) | {"torchsmc.new": {}}
    arguments(edited).append(["new", "KEYWORD_ONLY", "None"])
    edited["pmcmc --sampler"]["choices"].append("new")
    assert interface.breaks(current, edited) == []


@pytest.mark.parametrize(
    "path",
    [
        "torchsmc.exact.conditional.ConditionalState",
        "torchsmc.exact.kalman.KalmanFilter",
        "torchsmc.filters.bootstrap.BootstrapFilter",
        "torchsmc.laws.take",
        "torchsmc.learning.fit.fit",
        "torchsmc.parallel.replicate",
        "torchsmc.simulation.Simulation",
        "pmcmc.posterior.Posterior",
    ],
)
def test_a_name_is_still_found_where_it_was_defined(path):
    assert interface.find(path).__name__ == path.rpartition(".")[2]
