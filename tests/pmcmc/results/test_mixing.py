import numpy as np
import pytest
from scipy import signal

from pmcmc.results import arviz_export, mixing


def varied(chains, draws):
    """Columns that are independent, sticky, antithetic, skewed, full of ties, and apart from chain to chain."""
    noise = np.random.default_rng(draws).standard_normal((6, chains, draws))
    sticky, antithetic = (signal.lfilter([1], [1, -slope], noise[i]) for i, slope in ((1, 0.95), (2, -0.7)))
    apart = noise[5] + np.arange(chains)[:, None]
    return np.stack([noise[0], sticky, antithetic, np.exp(2 * noise[3]), noise[4].round(), apart], -1)


@pytest.mark.parametrize(("chains", "draws"), [(2, 1000), (4, 301), (3, 40), (1, 500)])
def test_the_measures_are_those_of_arviz(chains, draws):
    arviz = arviz_export._arviz()
    values = varied(chains, draws)
    columns = np.moveaxis(values, -1, 0)
    assert mixing.bulk_ess(values) == pytest.approx([arviz.ess(each, method="bulk") for each in columns], rel=1e-9)
    errors = [np.asarray(arviz.mcse(each, method="mean")).item() for each in columns]
    assert mixing.mean_error(values) == pytest.approx(errors, rel=1e-9)
    pairs = columns.reshape(len(columns), max(chains, 2), -1)
    assert mixing.r_hat(values) == pytest.approx([arviz.rhat(each) for each in pairs], rel=1e-9)


def test_units_do_not_matter():
    values = varied(2, 200)
    assert mixing.mean_error(1e-20 * values) * 1e20 == pytest.approx(mixing.mean_error(values))


def test_draws_that_never_move_or_hold_nan():
    values = np.zeros((2, 20, 3))
    values[1, :, 1] = 1
    values[0, 3, 2] = np.nan
    same, apart, broken = mixing.r_hat(values)
    assert np.isnan([same, broken]).all()
    assert apart > 100
    assert mixing.mean_error(values)[0] == 0
