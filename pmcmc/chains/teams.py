"""Chains that advance side by side, so that the tensor engine runs their filters as one batch."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pmcmc.chains.chain import Chain, Plan, Segment
from torchsmc.engines import Job, Outcome, gathering, tensor

MOST_CHAINS = 64
"""In a team."""
_FEWEST_CHAINS = 3  # keeping their random numbers apart costs about as much as one chain
Team = tuple[int, ...]
Trial = Callable[[int], Any]
"""Runs the filter as a chain would, at the parameters and keys of case 0 or case 1, and returns the numbers found."""
_ROUNDING = 1e-6  # an accelerator need not add in the same order twice


def form_teams(trial: Trial | None, chains: int) -> list[Team]:
    """The chains' numbers, in teams of nearly equal size. Nothing but the trial and the count has a say in them."""
    alone: list[Team] = [(number,) for number in range(chains)]
    if trial is None or chains < _FEWEST_CHAINS:
        return alone
    count = math.ceil(chains / min(_room(trial), MOST_CHAINS))
    if chains // count < _FEWEST_CHAINS:
        return alone
    teams = [tuple(part.tolist()) for part in np.array_split(np.arange(chains), count)]
    return teams if all(_keeps_apart(trial, seats) for seats in set(map(len, teams))) else alone


def _room(trial: Trial) -> int:
    """The seats that the trial's jobs leave room for, or one if the tensor engine sees none of them."""
    found = []

    def run(job: Job) -> Outcome:
        found.append(gathering.seats_for(job))
        return tensor.run(job)

    return 1 if _tried(trial, [0], run) is None else min(found, default=1)


def _keeps_apart(trial: Trial, seats: int) -> bool:
    """Whether a seat's numbers are its own. They are not if, say, the model draws in a way that cannot be divided."""
    cases = np.arange(seats) % 2
    mixed = _tried(trial, cases.tolist(), tensor.run)
    for case in (0, 1):
        alike = _tried(trial, [case] * seats, tensor.run)
        if mixed is None or alike is None or not np.isfinite(mixed).all():
            return False
        if not np.allclose(mixed[cases == case], alike[cases == case], rtol=_ROUNDING, atol=0):
            return False
    return True


def _tried(trial: Trial, cases: list[int], run: gathering.Run) -> np.ndarray | None:
    """What each seat finds for its case. An error is left for the chains to meet, where it can be explained."""
    work = {seat: functools.partial(trial, case) for seat, case in enumerate(cases)}
    with contextlib.suppress(Exception), gathering.Gathering(len(cases), run) as seats:
        found = seats.do(work)
        return np.array([found[seat] for seat in work])
    return None


def advance_together(kernel: Any, plan: Plan, team: Team, heads: list[Chain], seconds: float) -> list[Chain]:
    """`advance` for a team, an iteration at a time. Chains that lag behind catch up first."""
    deadline = time.monotonic() + seconds
    segments = [Segment(kernel, plan, number, head) for number, head in zip(team, heads, strict=True)]
    with gathering.Gathering(len(team), tensor.run) as seats:
        for done in range(min(head.done for head in heads), plan.iterations):
            seats.do({seat: segment.step for seat, segment in enumerate(segments) if segment.done == done})
            if time.monotonic() > deadline:
                break
    return [segment.chain() for segment in segments]
