"""Runs a job a few steps at a time, and joins what the pieces give."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.engines.recipe import Job, Outcome
from torchsmc.support.trees import tree_map

_FROM_FIRST_STEP = ("log_predictive", "ess", "mean", "variance", "values", "ancestors")
_FROM_BEFORE_IT = ("particles", "log_weights")


class Piece(NamedTuple):
    """The steps of a job from `start` to `stop`, and their outcome."""

    start: int
    stop: int
    outcome: Outcome


def in_pieces(job: Job, starts: Iterable[int], run: Callable[[Job], Outcome]) -> Iterator[Piece]:
    """Run the job from each of `starts` to the next. The numbers are those of the unbroken job.

    An outcome gives up its cloud when the next piece begins, so that only the last one stays in memory.
    """
    job = replace(job, keep=job.keep._replace(cloud=True))
    cloud = job.cloud
    for start, stop in itertools.pairwise([*sorted({0, *starts}), job.steps]):
        outcome = run(replace(job.window(start, stop), cloud=cloud))
        yield Piece(start, stop, outcome)
        if stop < job.steps:
            cloud = outcome.cloud
            outcome.cloud = None


def joined(pieces: Sequence[Piece]) -> Outcome:
    """The outcome of the whole job. A run ends where it first fails, and only what every piece kept is kept."""
    outcomes = [piece.outcome for piece in pieces]
    whole = replace(outcomes[0], cloud=outcomes[-1].cloud, engine=outcomes[-1].engine)
    if len(pieces) == 1:
        return whole

    for start, _, outcome in pieces[1:]:
        alive = whole.log_likelihood.abs() < math.inf
        whole.log_likelihood = whole.log_likelihood + torch.where(alive, outcome.log_likelihood, 0.0)
        whole.stopped = torch.where(alive & (outcome.stopped >= 0), start + outcome.stopped, whole.stopped)
    for name in (*_FROM_FIRST_STEP, *_FROM_BEFORE_IT):
        parts = [getattr(outcome, name) for outcome in outcomes]
        join = functools.partial(_concatenated, overlap=int(name in _FROM_BEFORE_IT))
        setattr(whole, name, None if any(part is None for part in parts) else tree_map(join, *parts))
    return whole


def _concatenated(first: Tensor, *later: Tensor, overlap: int) -> Tensor:
    return torch.cat([first, *(series[:, overlap:] for series in later)], 1)
