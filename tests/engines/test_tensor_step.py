"""What a step of the tensor engine asks of a device, and that its shortcuts change no number."""

import math
from collections import Counter

import pytest
import torch
from torch.distributions import Normal, Uniform
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmc
from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, models
from torchsmc.engines import stepping
from torchsmc.support import finite, seeds
from torchsmc.support.trees import leaves

PARTICLES = 37  # like no other size


class Operators(TorchDispatchMode):
    """Counts those that compute, and those among them that give every particle a float64."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.counts["all"] += 1
            wide = [leaf for leaf in leaves(result) if isinstance(leaf, torch.Tensor) and leaf.dtype == torch.float64]
            self.counts["wide"] += any(PARTICLES in leaf.shape for leaf in wide)
        return result


@pytest.mark.thinned(3)
@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("threshold", [0.5, 1.0])
@pytest.mark.parametrize("call", ["log_likelihood", "forward"])
def test_a_plain_step_is_at_most_fifty_operators_and_one_reseed(device, threshold, call, monkeypatch):
    pf = BootstrapFilter(models.LeverageSV(), PARTICLES, ess_threshold=threshold, engine="tensor").to(device)
    y = torchsmc.data.sp500_returns("2003", "2003").to_numpy()
    reseed = seeds.reseed

    def count(steps):
        with Operators() as seen:
            monkeypatch.setattr(seeds, "reseed", lambda *given: seen.counts.update(["reseeds"]) or reseed(*given))
            getattr(pf, call)(y[:steps], replicates=2, seed=0)
        return seen.counts

    count(10), count(30)  # the first calls look at the model
    added = (whole := count(30)) - count(10)
    assert 20 < added["all"] / 20 <= 50
    assert added["reseeds"] == 20
    assert whole["wide"] == 0


def as_on_an_accelerator(monkeypatch):
    for module in (finite, stepping):
        monkeypatch.setattr(module, "on_host", lambda tensor: False)


def boxed():
    """Its weights are often zero, and at a far observation all of them are."""
    return model_of(
        transition=lambda self, x, step: Normal(0.5 * x, 1.0), observation=lambda self, x, step: Uniform(x - 2, x + 2)
    )


@pytest.mark.filterwarnings("ignore::torchsmc.SMCWarning")
@pytest.mark.parametrize("middle", [0.3, math.nan, 50.0])
@pytest.mark.parametrize("gradient", [None, "soft"])
def test_hoping_for_finite_values_gives_what_looking_does(middle, gradient, monkeypatch):
    model = boxed() if gradient is None else models.LeverageSV()
    pf = BootstrapFilter(model, 20, gradient=gradient, engine="tensor")
    y = torch.tensor([[0.1, -0.4, middle, 0.8, 0.2], [0.5, 0.1, 0.0, -0.3, 1.0]])
    looked = pf(y, seed=0)
    as_on_an_accelerator(monkeypatch)
    hoped = pf(y, seed=0)
    assert looked.log_likelihood[1].isfinite()
    torch.testing.assert_close(hoped.log_likelihood, looked.log_likelihood)
    torch.testing.assert_close(hoped.mean, looked.mean, equal_nan=True)


def test_a_wrong_hope_does_not_hide_nan(monkeypatch):
    model = model_of(transition=lambda self, x, step: Normal(x + (3.5 - step.t).sqrt(), 1.0))
    as_on_an_accelerator(monkeypatch)
    with pytest.raises(ModelError, match="transition"):
        BootstrapFilter(model, 20, engine="tensor")(torch.zeros(6), seed=0)
