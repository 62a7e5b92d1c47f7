"""A message advises more particles only where there are some."""

import numpy as np
import pytest
import torch

import pmcmc
import torchsmc
from pmcmc import tuning
from pmcmc.results import diagnostics
from tests.pmcmc.support import Y, sampler
from torchsmc import SMCWarning, models


@pytest.mark.parametrize(
    ("method", "has_particles"),
    [
        (lambda model: pmcmc.PMMH(torchsmc.BootstrapFilter(model)), True),
        (lambda model: pmcmc.PMMH(torchsmc.KalmanFilter(model)), False),
        (lambda model: pmcmc.ParticleGibbs(torchsmc.KalmanFilter(model)), False),
        (pmcmc.LinearGibbs, False),
    ],
)
def test_a_stuck_chain(method, has_particles, monkeypatch):
    chosen = method(models.LocalLevel())
    monkeypatch.setattr(diagnostics, "check_prior", lambda *_: None)
    monkeypatch.setattr(chosen, "check", lambda *_: None)
    kernel = type("Kernel", (), {"space": None})
    with pytest.warns(SMCWarning, match="was stuck") as caught:
        chosen._diagnose(pmcmc.Posterior({"a": torch.ones(1, 50)}), kernel, np.random.default_rng(0))
    assert ("particles" in str(caught[0].message)) == has_particles


@pytest.mark.parametrize("exact", [True, False])
def test_collapsed_candidates(exact):
    model = models.LocalLevel()
    filter = torchsmc.KalmanFilter(model) if exact else torchsmc.BootstrapFilter(model)
    with pytest.warns(SMCWarning, match="collapsed") as caught:
        pmcmc.SIR(filter, 10)._check(2.0, 10)
    assert ("particles" in str(caught[0].message)) != exact


def test_smc2_on_an_exact_filter_has_one_kind_of_particle():
    model = models.LocalLevel()
    exact, noisy = (pmcmc.SMC2(kind(model)).settings for kind in (torchsmc.KalmanFilter, torchsmc.BootstrapFilter))
    assert (exact.kinds, noisy.kinds) == ("parameter particles", "particles of both kinds")


def test_a_guided_filter_is_not_told_to_be_one(monkeypatch):
    monkeypatch.setattr(tuning, "_MOST", 1)
    with pytest.raises(ValueError, match="guided filter"):
        pmcmc.suggest_particles(sampler().filter, Y)
    with pytest.raises(ValueError, match=r"as params=\.$"):
        pmcmc.suggest_particles(torchsmc.GuidedFilter(models.LocalLevel()), Y)
