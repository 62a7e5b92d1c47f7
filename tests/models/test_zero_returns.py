"""The models of returns name zeros that would spoil them, and bear the few that real series have."""

import numpy as np
import pytest
import torch

import pmcmc
import torchsmc
from torchsmc import SMCWarning, models
from torchsmc.data import log_returns, sp500_returns, zeros

RETURNS = np.random.default_rng(0).normal(size=500)


def zeroed(where):
    y = RETURNS.copy()
    y[where] = 0
    return torch.tensor(y)


@pytest.mark.parametrize("kind", [models.SV, models.LeverageSV, models.ConjugateSV, models.MarkovSwitchingSV])
@pytest.mark.parametrize(
    ("where", "said"),
    [
        (np.s_[::8], "63 of the 500 returns in y are exactly zero, as"),
        (np.s_[200:210], "a run of 10 from t=200"),
        (np.s_[-7:], "a run of 7 from t=493"),
        (np.arange(500) % 125 // 7 == 3, "28 of the 500"),
        (np.s_[:-1], "499 of the 500"),
    ],
)
def test_many_zeros_or_a_run_are_named(kind, where, said):
    with pytest.warns(SMCWarning, match=f'{said}.*zeros="missing"'):
        kind().check_data(zeroed(where))


def test_every_series_of_a_batch_is_checked_and_a_gap_does_not_end_a_run():
    y = torch.tensor(RETURNS).repeat(2, 3, 1)
    y[1, 2, 100:124] = 0
    y[1, 2, 101:124:2] = np.nan
    with pytest.warns(SMCWarning, match=r"12 of the 488 returns in y\[1, 2\].* run of 12 from t=100"):
        models.SV().check_data(y)


def test_a_few_zeros_are_left_alone():
    ends = torch.stack([zeroed(np.s_[-5:]), zeroed(np.s_[:5])])  # no run goes on from one series to the next
    for y in (
        zeroed(np.s_[::20]),
        zeroed(np.s_[50:56]),
        zeroed(np.s_[::8])[:100],
        ends,
        torch.tensor(sp500_returns().to_numpy()),
    ):
        models.SV().check_data(y)  # a warning would be an error


@pytest.mark.parametrize("length", [1, 2, 7])
def test_the_pull_of_a_run_is_the_variance_of_its_summed_random_walk(length):
    steps = np.arange(1, length + 1)
    walk = np.minimum.outer(steps, steps)
    bridge = walk - np.outer(steps, steps) / (length + 1)
    zero = np.array([[False, *[True] * length] * 2])
    np.testing.assert_allclose(zeros._runs(zero, (~zero).cumsum(1))[-1], [bridge.sum(), walk.sum()])


@pytest.mark.parametrize(
    "make", [pmcmc.SVGibbs, lambda model: pmcmc.PMMH(torchsmc.BootstrapFilter(model))], ids=["Gibbs", "PMMH"]
)
def test_samplers_warn_before_they_start(make):
    with pytest.raises(SMCWarning, match="exactly zero"):  # the suite turns it into an error
        make(models.SV()).sample(zeroed(np.s_[200:230]), draws=10**7, progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Chain|The chains")
def test_as_missing_values_the_zeros_leave_the_posterior_sound():
    model = models.SV()
    prices = np.exp(model.simulate(600, seed=0).observations.double().cumsum(0).numpy() / 100)
    halted = np.insert(prices, 300, np.full(40, prices[299]))
    sampler = pmcmc.SVGibbs(model, paths=0)
    clean, mended = (
        sampler.sample(y, draws=2000, warmup=500, chains=1, seed=0, progress=False)["tau2"]
        for y in (log_returns(prices), log_returns(halted, zeros="missing"))
    )
    assert abs(mended.mean() - clean.mean()) < clean.std()
