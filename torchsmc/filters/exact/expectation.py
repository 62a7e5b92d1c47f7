"""The E-step of a finite-state model, and the expected log density that goes with it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchsmc import engines, laws
from torchsmc.engines import Keep
from torchsmc.errors import ModelError, check_memory
from torchsmc.filters.base import Filter
from torchsmc.filters.exact.adjoint import scan
from torchsmc.filters.task import Task
from torchsmc.structured.finite import FiniteForm, FiniteStateModel, log_zero, safe_log
from torchsmc.structured.gaussian import times
from torchsmc.support.ascent import Weights


class Expectation(NamedTuple):
    """The chances of the states `[runs, T + 1, K]`, x_0 first, and of the moves between them `[runs, T, K, K]`."""

    states: Tensor
    pairs: Tensor
    log_likelihood: float = math.nan


class Chain:
    """A finite-state filter on some data, at whatever values its model stores when a method is called."""

    def __init__(self, filter: Filter, y: Any, inputs: Any) -> None:
        self.model = cast(FiniteStateModel, filter.model)
        free: list[Tensor] = [value for value in self.model.parameters() if value.requires_grad]
        if not free:
            raise ModelError(f"{type(self.model).__name__} has no parameter to learn. Declare one as Param(value).")
        self.weights = Weights(free)
        self.form = FiniteForm(self.model)
        with torch.no_grad():
            self.task = filter.bind(y, inputs=inputs).on(engines.lasting(filter.engine))
            self.count = self.form.start(self.model.dtype).shape[-1]
        batch = self.task.batch
        check_backward_memory(batch.runs, batch.steps, self.count)
        self.step = batch.rows.step()
        self.like = batch.rows.y.new_zeros(()).expand(batch.runs, batch.steps, self.count)

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """Of all the series. It is not finite where the model breaks down, and nothing is reported."""
        return float(self._task().run(report=False).log_likelihood.sum())

    @torch.no_grad()
    def expect(self) -> Expectation:
        """The E-step."""
        outcome = self._task().with_job(keep=Keep(steps=True, history=True)).run()
        history = outcome.particles[:, :, 0]
        with self._given():
            kernels = backward_kernels(history, safe_log(self.form.matrix(self.step)))
        engine = engines.LASTING if self.task.engine == "fused" else self.task.engine
        states = scan(carried_back, history[:, -1].exp(), kernels, engine, backwards=True)
        return Expectation(states, kernels * states[:, 1:, None], float(outcome.log_likelihood.sum()))

    def expected_density(self, expectation: Expectation, moves: bool = True) -> Callable[[], Tensor]:
        """The expected log joint density, or without `moves` the observations', as a function of the stored values.

        What the model rules out at present is left out, since a guessed expectation may give it a chance.
        """
        given = expectation.states[:, 1:], expectation.states[:, :1], expectation.pairs
        with torch.no_grad():
            chances = [
                each * (logs > log_zero(logs) / 2) for each, logs in zip(given, self._terms(moves), strict=False)
            ]

        def expected() -> Tensor:
            terms = zip(chances, self._terms(moves), strict=True)
            return torch.stack([(each * logs).sum() for each, logs in terms]).sum()

        return expected

    def log_densities(self, y: Tensor) -> Tensor:
        """`[runs, T, K]`, of other observations after the same earlier ones."""
        with self._given():
            return self.form.log_densities(y, self.step, self.like).expand(self.like.shape)

    def is_discrete(self) -> bool:
        """Whether the observations are."""
        with self._given():
            return bool(getattr(laws.support_of(self.form.observations(self.step, self.like)), "is_discrete", False))

    def _terms(self, moves: bool) -> list[Tensor]:
        """The log densities of the observations, and the log probabilities of x_0 and of the `moves`."""
        with self._given():
            terms = [self.form.log_densities(self.task.batch.rows.y, self.step, self.like)]
            if moves:
                terms += [safe_log(self.form.start(self.like.dtype)), safe_log(self.form.matrix(self.step))]
            return terms

    def _task(self) -> Task:
        values = self.model.param_values(self.like.dtype)
        return self.task.at({name: value[None] for name, value in values.items()}, self.task.job.keys)

    @contextmanager
    def _given(self) -> Iterator[None]:
        """Lets the model be called with the leading dimensions runs and times."""
        values = self.model.param_values(self.like.dtype)
        with laws.unvalidated(), self.task.recipe.given({name: value[None, None] for name, value in values.items()}):
            yield


def backward_kernels(history: Tensor, log_matrices: Tensor) -> Tensor:
    """`[runs, T, K, K]`, whose column j is the law of a state given that the next is j."""
    return (history[:, :-1, :, None] + log_matrices).softmax(-2)


def carried_back(chances: Tensor, kernel: Tensor) -> Tensor:
    """The smoothed chances one step earlier."""
    return times(kernel, chances)


def check_backward_memory(runs: int, steps: int, count: int) -> None:
    """Refuse a backward pass whose kernels would not fit."""
    check_memory(32 * runs * steps * count**2, "The backward pass", "Pass fewer series at a time.")
