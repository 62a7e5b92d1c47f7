"""What a search must know of a finite-state model's regimes: which are dead or collapsed, and where else to start.

Nothing here knows what the parameters mean. A new start shares the times out among the regimes by looking at the
data, and an M-step then finds the parameters that go with that.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.filters.exact.expectation import Chain, Expectation
from torchsmc.filters.exact.m_step import MStep
from torchsmc.support import ascent

_DEAD = 0.5  # expected visits
_THIN = 5.0  # a regime with fewer visits may have caught a few stray points, while another covers two regimes
_TWINS = 0.05  # nats; two regimes whose log densities differ by less, on average, act as one
_FAR = 0.2  # nats an observation; a start that was so much worse than the end said little about these data
_BETTER = 0.01  # nats; a later start must win by this much, so that a tie keeps the labels of the user's own
_SHARP = 8.0  # nats lost over the least gap in the data, as by a normal law four deviations out
_STILL_RISING = 0.1  # slope for each visit; that of a collapsing log variance is a half
_DOUBT = 0.02  # the chance that a new start leaves to the other regimes
_WINDOW = 9  # observations in a local average
_LLOYD_STEPS = 20


class Climb(Protocol):
    """What a search from one start reports. It leaves its estimates in the model."""

    @property
    def value(self) -> float:
        """The objective at its end."""

    @property
    def finished(self) -> bool:
        """False if it ran out of iterations."""


C = TypeVar("C", bound=Climb)


class Regimes:
    """Judges the regimes at the values that the model stores, and restarts a search that has lost one.

    Args:
        bounded: whether something besides the likelihood, such as a prior, keeps a regime from collapsing.
    """

    def __init__(self, chain: Chain, bounded: bool = False) -> None:
        self.chain = chain
        y = chain.task.batch.rows.y
        self.y = y.expand(chain.task.batch.runs, *y.shape[1:])
        self.columns = self.y.reshape(*self.y.shape[:2], math.prod(y.shape[2:]))
        self.seen = ~self.columns.isnan().all(-1)
        self.nudge = None
        """The least gap between two values of each column, if the likelihood can be unbounded."""
        if not bounded and self.seen.any():
            gaps = [_least_gap(column) for column in self.columns.unbind(-1)]
            self.nudge = torch.stack(gaps).view(y.shape[2:])

    def best_of_starts(self, climb: Callable[[], C], judge_start: bool = True) -> C:
        """Climb from the model's values, and from other starts if that ends in doubt. The model is left at the best.

        With `judge_start`, it is reason enough for doubt that the first start was far below its end.
        """
        weights = self.chain.weights
        original = weights.read()
        start = self.chain.log_likelihood() if judge_start else math.inf
        best = climb()
        if not self._in_doubt(best, start):
            return best
        place = weights.read()
        merit = self._merit(best)
        for start_again in self._starts(original):
            weights.write(start_again)
            if not math.isfinite(self.chain.log_likelihood()):
                continue
            try:
                other = climb()
            except ModelError:  # the user did not choose this start, and need not hear of its failure
                continue
            if (found := self._merit(other)) > merit + _BETTER:
                best = other
                place = weights.read()
                merit = found
        weights.write(place)
        return best

    def trouble(self) -> str | None:
        """Why the model's values are no proper maximum, with the fix, if they are not."""
        expectation = self.chain.expect()
        if collapsed := self.collapsed(expectation):
            return (
                f"Regime {collapsed[0]} has collapsed onto a few points that it fits exactly, where the likelihood has "
                "no bound. Look for an outlier or a repeated value, and use fewer regimes, a lower bound on the "
                "regimes' scales, or fit(..., prior=True)."
            )
        if (dead := self._rarer_than(_DEAD, expectation)) and self._are_free():
            return (
                f"Regime {dead[0]} is never visited, so the data say nothing of its parameters. Use fewer regimes, "
                "or start it where some of the data are."
            )
        return None

    @torch.no_grad()
    def collapsed(self, expectation: Expectation) -> list[int]:
        """The regimes that are narrower than any gap in the data, and would gain by growing narrower still."""
        if self.nudge is None:
            return []
        chances = self._chances(expectation)
        visits = chances.sum((0, 1))
        here = self.chain.log_densities(self.y)
        beside = torch.maximum(*(self.chain.log_densities(self.y + side * self.nudge) for side in (1, -1)))
        falls = (chances * (here - beside).nan_to_num(0.0).clamp(-2 * _SHARP, 2 * _SHARP)).sum((0, 1))
        sharp = ((visits > _DEAD) & (falls > _SHARP * visits)).nonzero()[:, 0].tolist()
        if not sharp or self.chain.is_discrete():  # a probability cannot pass one
            return []
        return [k for k in sharp if self._slopes(chances, k).abs().max() > _STILL_RISING * visits[k]]

    def _in_doubt(self, climb: Climb, start: float) -> bool:
        expectation = self.chain.expect()
        if self.collapsed(expectation):
            return True
        if not self.seen.any() or not self._are_free():
            return False
        if not climb.finished:
            return bool(self._rarer_than(_DEAD, expectation)) or self._has_twins(expectation)
        far = expectation.log_likelihood - start > _FAR * int(self.seen.sum())
        return far or bool(self._rarer_than(_THIN, expectation)) or self._has_twins(expectation)

    def _merit(self, climb: Climb) -> float:
        return -math.inf if self.collapsed(self.chain.expect()) else climb.value

    def _chances(self, expectation: Expectation) -> Tensor:
        """`[runs, T, K]`, and zero where nothing was observed."""
        return expectation.states[:, 1:] * self.seen[..., None]

    def _rarer_than(self, visits: float, expectation: Expectation) -> list[int]:
        return (self._chances(expectation).sum((0, 1)) < visits).nonzero()[:, 0].tolist()

    @torch.no_grad()
    def _has_twins(self, expectation: Expectation) -> bool:
        chances = self._chances(expectation)
        densities = self.chain.log_densities(self.y)
        for k in range(1, self.chain.count):
            differences = (densities[..., :k] - densities[..., k, None]).abs().clamp(max=1)
            if ((chances[..., k, None] * differences).sum((0, 1)) < _TWINS * chances[..., k].sum()).any():
                return True
        return False

    def _are_free(self) -> bool:
        """Whether the observation's law has as many free numbers as regimes. If not, as on a grid, some may be idle."""
        with torch.enable_grad():
            total = self.chain.log_densities(self.y).sum()
        if not total.requires_grad:
            return False
        slopes = torch.autograd.grad(total, self.chain.weights.tensors, allow_unused=True)
        return sum(slope.numel() for slope in slopes if slope is not None) >= self.chain.count > 1

    @torch.enable_grad()
    def _slopes(self, chances: Tensor, regime: int) -> Tensor:
        """The gradient of the regime's own expected log density."""
        total = (chances * self.chain.log_densities(self.y))[..., regime].sum()
        if not total.requires_grad:
            return torch.zeros(1)
        return ascent.flattened(torch.autograd.grad(total, self.chain.weights.tensors, materialize_grads=True))

    def _starts(self, original: Tensor) -> list[Tensor]:
        """The stored values that go with each guess."""
        chain = self.chain
        chain.weights.write(original)
        m_step = MStep(chain.weights)
        starts: list[Tensor] = []
        for guess in self._guesses():
            if not starts:
                # In the wrong units the observations' terms dwarf the moves', whose chances would be flung to a bound.
                MStep(chain.weights)(chain.expected_density(guess, moves=False))
            m_step(chain.expected_density(guess))
            starts.append(chain.weights.read())
        return starts

    def _guesses(self) -> Iterator[Expectation]:
        """Ways to share out the times: by level, in clusters and in equal parts; by local spread; by local level."""
        count = self.chain.count
        columns = self.columns - self.columns.flatten(0, 1).nanmedian(0).values
        columns = (columns / columns.abs().nanmean((0, 1))).nan_to_num(0.0, 0.0, 0.0)
        level = columns @ torch.linalg.svd(columns.flatten(0, 1).cpu(), full_matrices=False).Vh[0].to(columns)
        level = level if level.flatten() @ columns.sum(-1).flatten() >= 0 else -level
        labellings = (
            _in_clusters(level[self.seen], count),
            _in_equal_parts(level[self.seen], count),
            _in_equal_parts(_local_mean(columns.abs().sum(-1), self.seen), count),
            _in_clusters(_local_mean(level, self.seen), count),
        )
        for place, labels in enumerate(labellings):
            if len(labels.unique()) == count and not any(labels.equal(other) for other in labellings[:place]):
                yield self._expectation_of(labels)

    def _expectation_of(self, labels: Tensor) -> Expectation:
        """With a regime for each observed time. Half the moves stay put, since labels from noisy data flicker."""
        count = self.chain.count
        states = self.y.new_full((*self.seen.shape, count), 1 / count)
        states[self.seen] = (1 - _DOUBT) * torch.nn.functional.one_hot(labels, count).to(states) + _DOUBT / count
        states = torch.cat([states[:, :1], states], 1)
        moves = states[:, :-1, :, None] * states[:, 1:, None]
        return Expectation(states, (moves + states[:, 1:].diag_embed()) / 2)


def _least_gap(column: Tensor) -> Tensor:
    """Between values that differ by more than the rounding of float32."""
    values = column[~column.isnan()].unique()
    gaps = values.diff()
    gaps = gaps[gaps > 1e-6 * values[1:].abs()]
    return gaps.min() if len(gaps) else 1e-6 * values.abs().sum().clamp(min=1e-6)


def _local_mean(series: Tensor, seen: Tensor) -> Tensor:
    """Of the observed entries around each observed entry of `series` `[runs, T]`."""
    sums, counts = torch.nn.functional.avg_pool1d(
        torch.stack([series * seen, seen.to(series)]), _WINDOW, 1, _WINDOW // 2
    )
    return (sums / counts)[seen]


def _in_equal_parts(values: Tensor, count: int) -> Tensor:
    return values.argsort(stable=True).argsort() * count // len(values)


def _in_clusters(values: Tensor, count: int) -> Tensor:
    """By k-means (Lloyd 1982), from centres spread evenly over all but the outermost hundredths."""
    low, high = values.sort().values[[len(values) // 100, -1 - len(values) // 100]]
    centres = low + (high - low) * (torch.arange(count).to(values) + 0.5) / count
    for _ in range(_LLOYD_STEPS):
        labels = (values[:, None] - centres).abs().argmin(1)
        members = torch.nn.functional.one_hot(labels, count).to(values)
        centres = torch.where(members.any(0), values @ members / members.sum(0), centres)
    return labels
