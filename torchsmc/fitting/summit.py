"""The last stretch after iterated filtering: Newton's steps on quadratics that are fitted to noisy values.

A simulator's likelihood is dear, and often far from quadratic, as along a curved ridge. So each quadratic is a
regression on scattered runs (a response surface; Box and Wilson 1951), which needs fewer than differences do, and the
search ends when the values stop rising, whatever the quadratic still promises.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.fitting.newton import Iterate, reach_of, rescaled, undetermined
from torchsmc.fitting.objective import BEARABLE, ROUGH, Objective
from torchsmc.support import ascent
from torchsmc.support.ascent import REPEATS

_RUNS_A_COEFFICIENT = 6
_FEWEST_RUNS = 48
_CLOSER_LOOK = 2  # times as many runs, for the curvature that gives the standard errors
_LEAST_FALL = 2.0  # nats, at the edge of a survey as at that of a 95% interval; more in noise, to stand out from it
_FALL_IN_NOISE = 4.0  # standard deviations
_FURTHER = 2.0  # times a survey's radius; along a curved ridge the fall is then four times the quadratic's
_MISFIT = 2.0  # the factor by which that fall may differ, which is 1.4 in a standard error
_FLAT = 0.15  # a curvature below this, where one is expected, is not told from none
_LEAST_POSSIBLE = 0.75  # the share of a survey that must have a likelihood
_PATIENCE = 3  # iterations without a rise
_ONE_SIDED_MISFIT = 3.5  # that factor on either side alone, as for the log of a variance with a standard error of 0.75
_OTHER_HILL = 8.0  # standard errors; an end that far off, as where labels have switched, says nothing of this maximum
_SLACK = 0.5  # nats, for a maximum that is itself a little off
_RUNS_A_PLACE = 4
_TIED = 0.5  # a correlation above which two parameters lie along the same ridge
_LEAPS = (1, 4)  # standard errors
_MULTIPLES = (1.0, 0.4)  # of Newton's step


class _Survey(NamedTuple):
    """A quadratic about a position, in the coordinates in which its curvature is one."""

    axes: Tensor
    flat: Tensor
    slopes: Tensor
    radius: float


class _Height(NamedTuple):
    """The objective at a position, from `REPEATS` runs."""

    value: float
    noise: float

    @property
    def doubt(self) -> float:
        """The standard error of a difference between two such values."""
        return self.noise * math.sqrt(2 / REPEATS)


def maximise(
    objective: Objective, position: Tensor, lengths: Tensor, rivals: Tensor, tolerance: float
) -> Iterator[Iterate]:
    """Iterates, from a position near a maximum and a guess at its standard errors.

    `rivals` `[M, size]` are where other searches ended, which the standard errors at the top have to agree with.
    """
    scale = lengths.diag()
    unknown = torch.ones(len(position), dtype=torch.bool)
    record = -math.inf
    waited = 0
    quietened = False
    while True:
        objective.quieten(position, ROUGH)
        here = _height(objective, position)
        if here.value > record + tolerance + here.doubt:
            record = here.value
            waited = 0
        else:
            waited += 1

        survey = _survey(objective, position, scale, here)
        if survey is None:  # at the edge of what is possible, where only a shorter survey can stay inside
            scale = scale / 2
            arrived = False
        else:
            scale, settled = rescaled(scale, survey.axes, reach_of(objective, position))
            arrived = settled and float(survey.slopes.square().sum()) / 2 < tolerance
            position = _stepped(objective, position, survey, here)

        if arrived or waited >= _PATIENCE:
            if not quietened and objective.quieten(position, BEARABLE):  # the values now have to be asked again
                quietened = True
                waited = _PATIENCE - 2
            elif (higher := _higher_ground(objective, position, scale, tolerance)) is not None:
                position = higher
                waited = 0
            else:
                break
        yield Iterate(position, here.value, scale, unknown, False)

    here = _height(objective, position)
    survey = _survey(objective, position, scale, here, _CLOSER_LOOK)
    if survey is None:
        yield Iterate(position, here.value, scale, unknown, math.isfinite(here.value))
    else:
        doubtful = _doubtful(objective, position, survey, here, rivals)
        yield Iterate(position, here.value, survey.axes, survey.flat, True, doubtful)


def _higher_ground(objective: Objective, position: Tensor, scale: Tensor, tolerance: float) -> Tensor | None:
    """Along an axis of the survey, or along a parameter."""
    directions = torch.cat([scale.T, scale.norm(dim=1).diag()])
    return ascent.higher_ground(objective.values, position, directions, _LEAPS, tolerance, random=True)


def _height(objective: Objective, position: Tensor) -> _Height:
    values = objective.values(position.expand(REPEATS, -1))
    return _Height(float(values.mean()), float(values.std().nan_to_num(0.0)))


def _survey(objective: Objective, position: Tensor, scale: Tensor, here: _Height, effort: int = 1) -> _Survey | None:
    """Fit a quadratic to pairs of runs on either side of the position, or give None if too many are impossible."""
    size = len(position)
    rows, columns = torch.triu_indices(size, size)
    pairs = effort * max(_RUNS_A_COEFFICIENT * (1 + size + len(rows)), _FEWEST_RUNS) // 2
    fall = max(_LEAST_FALL, _FALL_IN_NOISE * here.noise)
    radius = math.sqrt(2 * fall)
    generator = torch.Generator().manual_seed(objective.fresh_seed())
    directions = torch.randn(pairs, size, generator=generator, dtype=torch.float64)
    distances = radius * torch.linspace(0, 1, pairs, dtype=torch.float64) ** 0.25  # most are near the edge
    half = directions * (distances / directions.norm(dim=1))[:, None]
    points = torch.cat([half, -half])
    falls = here.value - objective.values(position + points @ scale.T)
    possible = falls.isfinite()
    if possible.double().mean() < _LEAST_POSSIBLE:
        return None

    # A run that fell much further than the survey meant it to says little of the top, so it counts for less.
    points, falls = points[possible], falls[possible]
    weights = 1 / falls.abs().clamp(min=2 * fall)
    design = torch.cat([torch.ones_like(falls)[:, None], points, points[:, rows] * points[:, columns]], 1)
    fitted = torch.linalg.lstsq(design * weights[:, None], (falls * weights)[:, None], driver="gelsd").solution[:, 0]
    upper = torch.zeros_like(scale).index_put((rows, columns), fitted[1 + size :])
    bends, turns = torch.linalg.eigh(upper + upper.T)
    whiten = turns / bends.abs().clamp(min=_FLAT).sqrt()

    return _Survey(scale @ whiten, bends < _FLAT, -fitted[1 : 1 + size] @ whiten, radius)


def _doubtful(objective: Objective, position: Tensor, survey: _Survey, here: _Height, rivals: Tensor) -> Tensor:
    """For each coordinate, whether the values beyond the survey contradict its standard error, or one tied to it."""
    axes = survey.axes[:, ~survey.flat]
    directions = torch.nn.functional.normalize(axes, dim=1, eps=torch.finfo(axes.dtype).tiny)

    def falls(places: Tensor) -> Tensor:
        runs = objective.values(places.repeat(_RUNS_A_PLACE, 1)).view(_RUNS_A_PLACE, -1)
        return here.value - (runs.logsumexp(0) - math.log(_RUNS_A_PLACE))  # far out, a run may collapse

    # Move each coordinate, and let the others follow as they would in the quadratic's profile.
    distance = _FURTHER * survey.radius
    paths = distance * directions @ axes.T
    misfits = (falls(position + torch.cat([paths, -paths])) / (distance**2 / 2)).log().view(2, -1)
    both = misfits.mean(0)  # mere skewness steepens one side as it flattens the other
    wrong = ~((both.abs() < math.log(_MISFIT)) & (misfits.abs() < math.log(_ONE_SIDED_MISFIT)).all(0))

    # Straight paths miss the crest of a curved ridge, but another search may have ended on it.
    determined = ~undetermined(survey.axes, survey.flat)  # the others have no standard error to contradict
    gaps = torch.where(determined, (rivals - position).abs() / axes.norm(dim=1), 0.0)
    too_high = gaps**2 / 2 > _MISFIT * (falls(rivals).clamp(min=0)[:, None] + _SLACK + here.doubt)
    wrong |= too_high[gaps.amax(1) < _OTHER_HILL].any(0)

    wrong &= determined
    return ((directions @ directions[wrong].T).abs() > _TIED).any(1)


def _stepped(objective: Objective, position: Tensor, survey: _Survey, here: _Height) -> Tensor:
    """Newton's step, no further than the survey reached, or a shorter one, or none if the values speak against both."""
    step = survey.axes @ survey.slopes / max(1.0, float(survey.slopes.norm()) / survey.radius)
    for multiple in _MULTIPLES:
        if _height(objective, position + multiple * step).value > here.value - here.doubt:
            return position + multiple * step
    return position
