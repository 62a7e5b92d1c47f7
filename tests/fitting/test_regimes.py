"""`fit` and `baum_welch` on regimes that die or collapse, against EM in closed form started at the truth."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson, constraints

import torchsmc
from torchsmc import FiniteStateFilter, Param, SMCWarning, take
from torchsmc.models import MarkovSwitching

SLOW = pytest.mark.slow


class Hidden(torchsmc.FiniteStateModel):
    """As a user would write it, with every regime started alike."""

    def __init__(self, count, counts=False):
        super().__init__()
        self.count, self.counts = count, counts
        self.logits = Param(np.eye(count))
        self.centre = Param([0.0] * count)
        if not counts:
            self.scale = Param([1.0] * count, constraint=constraints.positive)

    def initial_probabilities(self):
        return [1 / self.count] * self.count

    def transition_matrix(self, step):
        return self.logits.softmax(-1)

    def observation(self, x, step):
        return Poisson(take(self.centre, x).exp()) if self.counts else Normal(take(self.centre, x), take(self.scale, x))


def simulated(centres, scales, steps=150):
    generator = np.random.default_rng(0)
    states = (generator.random(steps) < 0.1).cumsum() % len(centres)
    means = np.take(centres, states)
    return generator.poisson(means) * 1.0 if scales is None else generator.normal(means, np.take(scales, states))


def maximum(y, centres, scales):
    count = len(centres)
    matrix = 0.8 * np.eye(count) + 0.2 / count
    for _ in range(150):
        law = stats.poisson(centres).pmf if scales is None else stats.norm(centres, scales).pdf
        densities, filtered, total = law(y[:, None]), [np.full(count, 1 / count)], 0.0
        for row in densities:
            joint = filtered[-1] @ matrix * row
            total += np.log(joint.sum())
            filtered.append(joint / joint.sum())
        smoothed, moves = [filtered[-1]], 0.0
        for before in filtered[-2::-1]:
            pairs = before[:, None] * matrix * smoothed[0] / (before @ matrix)
            moves = moves + pairs
            smoothed.insert(0, pairs.sum(1))
        matrix, shares = moves / moves.sum(1, keepdims=True), smoothed[1:] / np.sum(smoothed[1:], 0)
        centres = y @ shares
        scales = None if scales is None else ((y[:, None] - centres) ** 2 * shares).sum(0) ** 0.5
    return total


def search(method, model, y):
    if method == "baum_welch":
        FiniteStateFilter(model).baum_welch(y)
    else:
        torchsmc.fit(FiniteStateFilter(model), y, progress=False)
    return FiniteStateFilter(model).log_likelihood(y).item()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", pytest.param("baum_welch", marks=SLOW)])
@pytest.mark.parametrize(
    ("centres", "scales", "unit"),
    [
        ([300.0, 900.0], None, 1.0),
        pytest.param([5.0, 5.0], [0.5, 2.0], 1e6, marks=SLOW),
        pytest.param([2.0, 5.0, 9.0], [1.0, 0.5, 1.5], 1e-4, marks=SLOW),
        pytest.param([2.0, 5.0, 9.0], [1.0, 0.5, 1.5], 1e6, marks=SLOW),
    ],
)
def test_a_users_model_in_any_units(method, centres, scales, unit):
    y = simulated(centres, scales)
    found = search(method, Hidden(len(centres), counts=scales is None), unit * y) + len(y) * np.log(unit)
    assert found == pytest.approx(maximum(y, centres, scales), abs=0.01)


@SLOW
@pytest.mark.parametrize(("method", "unit"), [("fit", 1e-4), ("baum_welch", 1e6)])
def test_the_built_in_model_in_any_units(method, unit):
    truth = [2.0, 5.0, 9.0], [1.0, 0.5, 1.5]
    y = simulated(*truth)
    found = search(method, MarkovSwitching(3, p0=1 / 3), unit * y) + len(y) * np.log(unit)
    assert found == pytest.approx(maximum(y, *truth), abs=0.01)


@SLOW
@pytest.mark.parametrize("method", ["fit", "baum_welch"])
def test_a_regime_that_collapses_is_started_again(method):
    truth = [0.0, 3.0], [1.0, 1.0]
    y, model = simulated(*truth), Hidden(2)
    model.set_params({"centre": [1.5, y.max()], "scale": [2.0, 0.01]})
    assert search(method, model, y) == pytest.approx(maximum(y, *truth), abs=0.01)


@SLOW
@pytest.mark.parametrize("method", ["fit", "baum_welch"])
def test_a_collapse_from_every_start_is_no_maximum(method):
    y = simulated([0.0, 0.0], [0.0, 1.0], 80)
    with pytest.warns(SMCWarning, match="has collapsed"):
        search(method, MarkovSwitching(mu=0.0), y)


@SLOW
def test_a_narrow_regime_that_is_meant_is_kept():
    y, model = simulated([0.0, 0.0], [0.0, 1.0], 80), MarkovSwitching(mu=0.0, sigma2=[1e-12, 1.0])
    assert torchsmc.fit(FiniteStateFilter(model), y, progress=False).converged


@SLOW
def test_a_particle_filter_is_started_again_too():
    truth = [2.0, 6.0], [1.0, 1.0]
    y, model = simulated(*truth, 80), MarkovSwitching(mu=Param([4.0, 50.0]), p0=0.5)
    torchsmc.fit(torchsmc.BootstrapFilter(model), y, seed=0, progress=False)
    with torch.no_grad():
        assert FiniteStateFilter(model).log_likelihood(y) > maximum(y, *truth) - 0.3
