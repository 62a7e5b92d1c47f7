"""The search for the maximum of a few parameters: which method runs, and when it gives way to another."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsmc.fitting import iterated, newton, summit
from torchsmc.fitting.newton import Iterate
from torchsmc.fitting.objective import Objective
from torchsmc.fitting.swarms import Schedule, Swarms
from torchsmc.support.progress import announce

_NOISY_TOLERANCE = 0.05  # nats
_EXACT_TOLERANCE = 1e-8


class Search:
    """Newton's method, unless the filter has no gradient to trust.

    Then iterated filtering finds the hill, and `summit` its top and its curvature.
    """

    def __init__(self, objective: Objective, *, starts: int = iterated.STARTS, bar: Any = None) -> None:
        self.objective = objective
        self.starts = starts
        self.bar = bar
        """The caller's progress bar, if the search is to say what it does."""
        self.searches: iterated.Searches | None = None

    def iterates(self, position: Tensor, tolerance: float | None = None) -> Iterator[Iterate]:
        """From this position, until the gain still to be had is below `tolerance`."""
        objective = self.objective
        space = objective.space
        tolerance = tolerance or (_NOISY_TOLERANCE if objective.random else _EXACT_TOLERANCE)
        if objective.against_scores is None:
            try:
                yield from newton.maximise(objective, position, tolerance)
                return
            except newton.UselessGradientError as error:
                position = error.position

        self._say(f"fit turns to iterated filtering, because {objective.against_scores}.")
        swarms = Swarms(objective, Schedule(), objective.particles)
        self.searches = iterated.search(swarms, swarms.scattered(position, self.starts), self.bar is not None)
        objective.particles = swarms.particles  # judging the ends may have taken more than the first steps need

        candidates = torch.stack([space.unconstrain(self.searches.params), position])
        heights = objective.estimate(candidates).log_likelihood + objective.log_prior(candidates)
        position = candidates[heights.argmax()]  # a start that was already good is not given up
        ends = space.unconstrain(space.unflatten(torch.tensor(self.searches.ends[space.labels()].to_numpy())))
        for iterate in summit.maximise(objective, position, swarms.rough_errors(position), ends, tolerance):
            if iterate.doubtful is not None and iterate.doubtful.any():
                names = ", ".join(dict.fromkeys(itertools.compress(space.owners, iterate.doubtful)))
                self._say(f"The likelihood is too far from quadratic for standard errors of {names}. Take a profile.")
            yield iterate

    def _say(self, message: str) -> None:
        if self.bar is not None:
            self.bar.clear()
            announce(message, shown=True)
