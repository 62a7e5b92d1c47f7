import numpy as np
import pytest
import torch

import pmcmc
import torchsmc
from torchsmc import models
from torchsmc.engines import Keep, pieces

Y = models.LocalLevel().simulate(11, replicates=2, seed=0).observations


def test_a_task_gives_what_the_filter_does(engine):
    pf = torchsmc.BootstrapFilter(models.LocalLevel(), 20, engine=engine)
    assert torch.equal(pf.bind(Y, seed=3).run().log_likelihood, pf.log_likelihood(Y, seed=3))


@pytest.mark.thinned(3)
@pytest.mark.parametrize("length", [1, 4, 11, 50])
def test_pieces_join_into_the_whole(length):
    pf = torchsmc.AuxiliaryFilter(models.LocalLevel(), 20, engine="tensor")
    task = pf.bind(Y).with_job(keep=Keep(True, True, True, True, True))
    whole, joined = vars(task.run()), vars(pieces.joined(list(task.in_pieces(length))))
    assert joined.pop("engine") == whole.pop("engine")
    torch.testing.assert_close(joined, whole, rtol=1e-12, atol=0)


@torch.no_grad()
def test_one_series_at_other_values():
    kalman = torchsmc.KalmanFilter(models.LocalLevel())
    values = {"tau2": torch.tensor([0.5, 2.0, 3.0])}
    task = kalman.bind(Y).series(1).window(0, 6).at(values, np.zeros((3, 1), np.uint64))
    torch.testing.assert_close(task.run().log_likelihood, kalman.log_likelihood(Y[1, :6], values))


@pytest.mark.parametrize("gradient", ["soft", "transport"])
def test_a_task_resamples_in_the_ordinary_way(gradient):
    plain, other = (torchsmc.BootstrapFilter(models.LocalLevel(), 20, gradient=each) for each in (None, gradient))
    assert torch.equal(other.bind(Y).run().log_likelihood, plain.bind(Y).run().log_likelihood)


def test_every_method_says_what_it_is_and_has_a_recipe():
    model = models.LocalLevel()
    kalman = torchsmc.KalmanFilter(model)
    traits = {
        kalman: (True, False),
        torchsmc.BootstrapFilter(model, 1): (False, False),
        torchsmc.StorvikFilter(model): (False, True),
        pmcmc.SMC2(kalman, 1): (False, True),
    }
    layout = kalman.bind(Y).batch.layout
    for method, expected in traits.items():
        assert (method.is_exact, method.learns_parameters, method.gradient) == (*expected, None)
        assert method.recipe(layout).model is model
