"""The EM algorithm, with a numerical M-step so that it suits any observation law and any parameterisation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.errors import warn
from torchsmc.filters.exact.m_step import MStep
from torchsmc.filters.exact.regimes import Regimes
from torchsmc.support import ascent

_ROUGH = 1e-3  # nats an iteration; starts are compared at this pace, and only the best goes on
_WORTH_A_MOVE = 100  # tolerances; EM slows down about so far from a maximum, and that is no fault


@dataclass
class _Climb:
    """EM from one start."""

    totals: list[float]
    """The log-likelihood at the start and after each iteration."""
    finished: bool = False

    @property
    def value(self) -> float:
        return self.totals[-1]


def maximise(regimes: Regimes, iterations: int, tolerance: float) -> Tensor:
    """Run EM in place, and return the log-likelihoods on the way. After an error the model is as it was."""
    weights = regimes.chain.weights
    original = weights.read()
    try:
        start = regimes.chain.log_likelihood()
        if not math.isfinite(start):
            regimes.chain.expect()  # which names the time, or the method that gave NaN
            raise ValueError("The likelihood is zero, so EM cannot move. Start where the data is possible.")

        def roughly() -> _Climb:
            total = regimes.chain.log_likelihood()
            climb = _Climb([start] if total == start else [start, total])  # a restart counts as an iteration
            _iterate(regimes, MStep(weights), climb, iterations, max(tolerance, _ROUGH))
            return climb

        best = regimes.best_of_starts(roughly)
        _finish(regimes, best, iterations, tolerance)
    except Exception:
        weights.write(original)
        raise
    if trouble := regimes.trouble():
        warn(f"Baum-Welch has found no maximum. {trouble}")
    elif not best.finished:
        gain = best.value - best.totals[-2]
        warn(f"Baum-Welch still gained {gain:.2g} in its last iteration. Call it again to carry on.")
    return torch.tensor(best.totals, dtype=torch.float64)


def _iterate(regimes: Regimes, m_step: MStep, climb: _Climb, iterations: int, tolerance: float) -> None:
    """Add iterations until one gains no more than `tolerance`, a regime collapses, or there are `iterations`."""
    expectation = regimes.chain.expect()
    climb.finished = False
    while len(climb.totals) <= iterations and not climb.finished and not regimes.collapsed(expectation):
        m_step(regimes.chain.expected_density(expectation))
        expectation = regimes.chain.expect()
        climb.finished = expectation.log_likelihood - climb.value <= tolerance
        climb.totals.append(expectation.log_likelihood)


def _finish(regimes: Regimes, climb: _Climb, iterations: int, tolerance: float) -> None:
    """Carry on until EM stands still and the likelihood's own values show no higher ground."""
    weights = regimes.chain.weights
    m_step = MStep(weights)
    gain = max(_WORTH_A_MOVE * tolerance, _ROUGH)
    while climb.finished:
        if climb.value - climb.totals[-2] > tolerance:
            _iterate(regimes, m_step, climb, iterations, tolerance)
            continue
        units = ascent.natural_lengths(weights.around(regimes.chain.log_likelihood), m_step.units)
        if not weights.move_higher(regimes.chain.log_likelihood, units, ascent.FINE, gain, random=False):
            return
        climb.totals.append(regimes.chain.log_likelihood())
