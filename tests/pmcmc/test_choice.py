"""PMMH on a model: the filter that it takes, and the exactness of a chain on a twisted filter."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Poisson, StudentT

import pmcmc
import torchsmc
from pmcmc.targets.target import Target
from tests import oracles
from tests.checks import assert_posterior, assert_unbiased
from tests.filters.particle.twisted.models import SeasonalCounts
from tests.pmcmc.chains.test_checkpoint import interrupt_at
from tests.pmcmc.support import Arrivals, Y, assert_same, exact_posterior, sampler, short
from torchsmc import BootstrapFilter, KalmanFilter, RaoBlackwellisedFilter, SMCWarning, TwistedFilter, models


class HeavyTailed(Arrivals):
    def transition(self, x, step):
        return StudentT(4.0, self.phi * x, self.noise)


class TwoModes(Arrivals):
    def initial(self):
        return Normal(0.0, 3.0)

    def transition(self, x, step):
        return Normal(x, 0.1 * self.phi)

    def observation(self, x, step):
        return Poisson(x.square() + 0.01 * self.rate)


class LinearCounts(models.AR1Noise):
    def observation(self, x, step):
        return Poisson(x.exp())


def test_a_twisted_chain_is_exact_and_says_what_it_is(capsys):
    posterior = pmcmc.PMMH(Arrivals()).sample(Y, draws=2500, warmup=400, seed=0)
    assert "PMMH runs on a TwistedFilter (16 particles)." in capsys.readouterr().err
    assert_posterior(posterior, *exact_posterior())
    assert posterior.sample_paths(5, seed=0).shape == (5, len(Y))


@pytest.mark.thinned(6)
@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (models.AR1Noise(), {}, KalmanFilter),
        (HeavyTailed(), {}, BootstrapFilter),
        (TwoModes(), {}, BootstrapFilter),
        (LinearCounts(), {}, TwistedFilter),
        (models.SwitchingAR1Noise(), {}, RaoBlackwellisedFilter),
        (Arrivals(), {"langevin": True}, BootstrapFilter),
    ],
)
@pytest.mark.filterwarnings("ignore:The data push")
def test_which_filter(model, options, kind):
    assert type(short(pmcmc.PMMH(model, **options), Y + 9).filter) is kind


@pytest.mark.parametrize("stop", [*(pytest.param(stop, marks=pytest.mark.slow) for stop in (7, 45)), 150])
def test_a_twisted_run_resumes_with_no_new_choice(stop, tmp_path, monkeypatch):
    whole = short(pmcmc.PMMH(TwistedFilter(Arrivals(), 24)), chains=1, draws=120)
    with monkeypatch.context() as patch:
        interrupt_at(patch, stop)
        with pytest.raises((KeyboardInterrupt, SMCWarning)):
            short(pmcmc.PMMH(TwistedFilter(Arrivals(), 24)), chains=1, draws=120, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as threads:
        resumed = short(pmcmc.PMMH(Arrivals()), chains=1, draws=120, checkpoint=tmp_path / "run", executor=threads)
    assert_same(resumed, whole)


def test_a_checkpoint_keeps_its_bootstrap_filter(tmp_path):
    whole = short(sampler(engine="auto"))
    short(sampler(engine="auto"), draws=20, checkpoint=tmp_path / "run")
    assert_same(short(pmcmc.PMMH(Arrivals()), seed=None, checkpoint=tmp_path / "run"), whole)


def test_a_run_of_hours_is_announced_before_it_starts():
    with pytest.raises(SMCWarning, match=r"KalmanFilter \(exact\) this run will take about .* hours"):
        pmcmc.PMMH(models.AR1Noise()).sample(Y, draws=10**11, progress=False)


@pytest.mark.slow
def test_a_chain_on_a_twisted_filter_says_if_it_fell_back():
    with pytest.warns(SMCWarning, match="does not help TwoModes at the posterior mean.*missed a mode"):
        short(pmcmc.PMMH(TwistedFilter(TwoModes())), Y + 9)


@pytest.mark.slow
def test_the_nodes_follow_the_parameters():
    y = torchsmc.data.sp500_returns("2000", "2003")
    model = models.LeverageSV()
    model.set_params(oracles.FLURY_SHEPHARD)
    target = Target(TwistedFilter(model), y, None)
    centre = target.prior.centre
    root = np.diag([0.0, 0.15, 0, 0, 0])
    generator = np.random.default_rng(0)
    away = centre + 3 * root[1]
    fixed, following = (target.near(centre, spread).noise(away, generator) for spread in (None, root))
    assert following < 0.2 < fixed / 2
    moving = target.near(centre, root)
    found = [moving.evaluate(away, np.array([key], np.uint64)).log_likelihood for key in range(64)]
    assert_unbiased(found, oracles.leverage_sv(y, *target.prior(away)[1]).log_likelihood)


@pytest.mark.slow
def test_the_main_job():
    posterior = pmcmc.PMMH(models.LeverageSV()).sample(
        torchsmc.data.sp500_returns("1995", "2007"), draws=2500, seed=0, progress=False
    )
    summary = posterior.summary()
    assert (summary["ess"] > 2000).all()
    means = np.array([0.04304, -0.14776, 0.07986, 0.98216, -0.74113])
    assert (np.abs(summary["mean"] - means) < 0.15 * summary["sd"]).all()
    assert posterior.evidence(seed=0, progress=False).log_evidence == pytest.approx(-4370.4, abs=0.2)


@pytest.mark.slow
def test_a_structural_model_converges_untuned():
    inputs = (np.arange(80) > 60).astype(float)
    model = SeasonalCounts()
    y = torch.poisson(
        torch.full((80,), 9.0) * torch.tensor([1.2, 0.7, 1.0, 1.1]).repeat(20), torch.Generator().manual_seed(0)
    )
    summary = pmcmc.PMMH(model).sample(y, inputs=inputs, draws=1500, seed=0, progress=False).summary()
    assert (summary["ess"] > 500).all()
    assert (summary["r_hat"] < 1.02).all()
    assert abs(summary.loc["effect", "mean"]) < 3 * summary.loc["effect", "sd"]
