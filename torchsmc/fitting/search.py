"""The search for the maximum of a few parameters: which method runs, and when it gives way to another."""

from collections.abc import Iterator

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

    def __init__(self, objective: Objective, *, starts: int = iterated.STARTS, progress: bool = False) -> None:
        self.objective = objective
        self.starts = starts
        self.progress = progress
        self.searches: iterated.Searches | None = None

    def iterates(self, position: Tensor, tolerance: float | None = None) -> Iterator[Iterate]:
        """From this position, until the gain still to be had is below `tolerance`."""
        objective = self.objective
        tolerance = tolerance or (_NOISY_TOLERANCE if objective.random else _EXACT_TOLERANCE)
        if objective.against_scores is None:
            try:
                yield from newton.maximise(objective, position, tolerance)
                return
            except newton.UselessGradientError as error:
                position = error.position

        announce(f"fit turns to iterated filtering, because {objective.against_scores}.", shown=self.progress)
        swarms = Swarms(objective, Schedule(), objective.particles)
        self.searches = iterated.search(swarms, swarms.scattered(position, self.starts), self.progress)
        objective.particles = swarms.particles  # judging the ends may have taken more than the first steps need

        candidates = torch.stack([objective.space.unconstrain(self.searches.params), position])
        heights = objective.estimate(candidates).log_likelihood + objective.log_prior(candidates)
        position = candidates[heights.argmax()]  # a start that was already good is not given up
        yield from summit.maximise(objective, position, swarms.rough_errors(position), tolerance)
