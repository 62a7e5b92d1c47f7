"""The filter and the particle count for a run that was given a model, and how long that run will take."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.chains.chain import Chain, Kernel, Plan, advance
from pmcmc.results.diagnostics import CORRELATED_NOISE, IDEAL_NOISE
from pmcmc.targets.streams import generator_of, new_keys
from pmcmc.targets.target import Target
from pmcmc.tuning import TooNoisyError, suggest_particles
from torchsmc.batching.space import ParameterSpace
from torchsmc.errors import ModelError, warn
from torchsmc.filters import choice
from torchsmc.filters.base import Filter
from torchsmc.filters.likelihood import Likelihood
from torchsmc.filters.particle.twisted.filter import TwistedFilter
from torchsmc.model import Model
from torchsmc.support import seeds

MakeKernel = Callable[[Target, int], Kernel]

_PILOT_WARMUP = 200
_NOISY_PILOT_WARMUP = 400
_PILOT_DRAWS = 100
_FEWEST_BLIND = 100
_FEWEST_CORRELATED = 32
_QUIET_NOISE = 0.5  # the sd that is worth having while a step's fixed cost outweighs that of its particles,
_CHEAP_PARTICLES = 128  # as it does up to about this many
_PLACES = 8  # draws of the pilot at which a twisted filter's noise is measured
_REPEATS = 8
_TIMINGS = 3
_LONG_SECONDS = 3600


def as_before(model: Model, settings: Mapping[str, Any]) -> Filter | None:
    """The filter of a checkpoint with these settings, if it is of a kind that could have been chosen for the model."""
    if kind := choice.KINDS.get(settings["filter"]):
        with contextlib.suppress(ModelError):
            return kind(model, **{name: settings[name] for name in ("particles",) if name in settings})
    return None


class _Pilot(NamedTuple):
    target: Target
    positions: np.ndarray
    """Its draws."""
    means: dict[str, Tensor]


class Chooser:
    """Exact if the model allows, else twisted if that helps, else blind.

    The particles are counted after a short pilot run, because the model's starting values may be far off.

    Args:
        kernel: makes the sampler's own for a target and a length of warm-up.
        correlated: the sampler needs random numbers to correlate, and bears more noise.
        may_look_ahead: false for moves that are made for noisy filters.
    """

    def __init__(
        self,
        model: Model,
        y: Any,
        inputs: Any,
        plan: Plan,
        kernel: MakeKernel,
        *,
        correlated: bool,
        may_look_ahead: bool,
    ) -> None:
        self.model = model
        self.y = y
        self.inputs = inputs
        self.plan = plan
        self.kernel = kernel
        self.correlated = correlated
        self.may_look_ahead = may_look_ahead
        self.feared = 0.0
        """The longest run that has been warned of, in seconds."""

    def choose(self) -> Filter:
        """The filter. A run that would take hours earns a warning first."""
        filter = (None if self.correlated else choice.exact(self.model)) or self._with_particles()
        self._check_time(filter, Likelihood(filter, ParameterSpace(self.model), self.y, self.inputs))
        return filter

    def _with_particles(self) -> Filter:
        twisted = choice.twisted(self.model, self.y, self.inputs) if self.may_look_ahead else None
        pilot = self._pilot(twisted or choice.blind(self.model))
        if twisted is not None and not choice.falls_back(twisted, self.y, self.inputs, pilot.means):
            return TwistedFilter(self.model, self._twisted_particles(twisted, pilot))
        return choice.blind(self.model, self._blind_particles(pilot))

    def _pilot(self, filter: Filter) -> _Pilot:
        target = Target(filter, self.y, self.inputs)
        self._check_time(filter, target.likelihood)
        warmup = _PILOT_WARMUP if filter.looks_ahead else _NOISY_PILOT_WARMUP
        plan = Plan(_PILOT_DRAWS, warmup, chains=1, seed=seeds.stream(self.plan.seed, "pilot"), paths=0)
        chain = advance(self.kernel(target, warmup), plan, 0, Chain(), math.inf)
        draws = target.space.unflatten(torch.from_numpy(chain.columns()["values"]))
        means = {name: values.mean(0) for name, values in draws.items()}
        return _Pilot(target, target.space.unconstrain(draws).numpy(), means)

    def _twisted_particles(self, filter: Filter, pilot: _Pilot) -> int:
        """By the noise at the pilot's draws with the nodes placed for them, as the chains will have it."""
        generator = generator_of("twisted particles", self.plan.seed)
        target = pilot.target.around(pilot.positions)
        noises = [target.noise(place, generator, _REPEATS) for place in pilot.positions[:: _PILOT_DRAWS // _PLACES]]
        if not (variance := float(np.mean(np.square(noises)))) < IDEAL_NOISE**2:  # it no longer falls as 1/N
            return max(self._suggested(filter, pilot, IDEAL_NOISE), _CHEAP_PARTICLES)
        quiet = min(filter.particles * variance / _QUIET_NOISE**2, _CHEAP_PARTICLES)
        return filter.particles * max(math.ceil(quiet / filter.particles), 1)

    def _blind_particles(self, pilot: _Pilot) -> int:
        noise, fewest = (CORRELATED_NOISE, _FEWEST_CORRELATED) if self.correlated else (IDEAL_NOISE, _FEWEST_BLIND)
        return max(self._suggested(choice.blind(self.model), pilot, noise), fewest)

    def _suggested(self, filter: Filter, pilot: _Pilot, noise: float) -> int:
        options = {"params": pilot.means, "inputs": self.inputs, "target_sd": noise, "seed": self.plan.seed}
        try:
            return suggest_particles(filter, self.y, **options)
        except TooNoisyError:
            raise TooNoisyError(
                "No number of particles makes the log-likelihood steady enough. Check that the data are on the scale "
                "that the model expects, or choose a number yourself: pass a filter, or --particles to the command."
            ) from None

    def _check_time(self, filter: Filter, likelihood: Likelihood) -> None:
        """Only this warning depends on the clock, so that a seed still gives the same draws."""
        space = likelihood.space
        values = space.flatten(space.constrain(space.current())).numpy(force=True)
        keys = new_keys(generator_of("timing", 0))
        runs = self.plan.iterations * math.ceil(self.plan.chains / torch.get_num_threads())
        each = math.inf
        for _ in range(_TIMINGS):
            started = time.perf_counter()
            likelihood(values, keys)
            each = min(each, time.perf_counter() - started)
            if each * runs < max(_LONG_SECONDS, 2 * self.feared):
                return
        self.feared = each * runs
        warn(
            f"On {choice.describe(filter)} this run will take about {self.feared / 3600:,.1f} hours here: "
            f"{self.plan.chains} chains of {self.plan.iterations:,} iterations, at {each:.2g} s each. Ask for fewer "
            "draws, use a shorter series or a filter of your own choice, or keep a checkpoint and let it run."
        )
