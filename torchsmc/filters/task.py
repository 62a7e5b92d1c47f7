"""`Task`: a filter bound to its data. It is the one way from a filter to the engines."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, cast

import numpy as np
from torch import Tensor

from torchsmc import engines
from torchsmc.batching.batch import Batch, Row
from torchsmc.batching.calls import initial_takes_step
from torchsmc.engines import Evaluator, Job, Outcome, pieces, tensor
from torchsmc.filters import failures
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.support.host import converted
from torchsmc.support.trees import tree_map

Execute = Callable[["Task"], Outcome]


def plainly(task: "Task") -> Outcome:
    """Hand the job to the engines, with ordinary resampling."""
    return engines.run(task.job, task.engine)


@dataclass(frozen=True)
class Task:
    """What `Filter.bind` returns. Derive the work that you need from it, and then call `run`."""

    batch: Batch
    """The call's arguments, which give results their shape and messages their dates."""
    job: Job
    engine: str
    execute: Execute = plainly
    opening: Row | None = field(default=None, kw_only=True)
    """For a window of no steps: the row that follows it, if the model's `initial` needs that."""

    @property
    def recipe(self) -> ModelRecipe:
        """The algorithm."""
        return cast(ModelRecipe, self.job.recipe)

    def run(self, *, report: bool = True) -> Outcome:
        """Run the job. NaN is an error, and a run of zero likelihood is blanked, with a warning.

        A sampler, to which a failed run is just a rejected value, passes `report=False`. It reads
        `Outcome.stopped` itself, and calls `raise_nan` where the model must be at fault.
        """
        if self.opening is not None and self.job.cloud is None:
            with tensor.starting(replace(self.job, rows=self.opening)) as now:
                return replace(self, opening=None).with_job(cloud=tensor.even_cloud(self.job, now)).run(report=report)
        if not report:
            return self.execute(self)
        job, dead = failures.without_dead_runs(self.job)
        task = self if dead is None else replace(self, job=job)
        outcome = self.execute(task)
        failures.report(job, self.batch, outcome, dead)
        return outcome

    def evaluator(self) -> Evaluator:
        """The log-likelihoods as a function that is cheap to call many times, from any thread."""
        job = self.standalone()
        runner = engines.prepare(job, self.engine)
        return engines.for_any_thread(lambda: runner.repeater(job))

    def standalone(self) -> Job:
        """One job that gives the log-likelihoods by itself. A task whose `execute` runs several overrides this."""
        return self.job

    def raise_nan(self, run: int, position: int) -> NoReturn:
        """Name the model's method that gave NaN in this run at this step."""
        failures.raise_nan(self.job, run, position, self.batch, engines.lasting(self.engine))

    def with_job(self, **fields: Any) -> "Task":
        """The task with other settings, such as `keep`, `particles` or `cloud`."""
        return replace(self, job=replace(self.job, **fields))

    def on(self, engine: str) -> "Task":
        """The task on another engine."""
        return self if engine == self.engine else replace(self, engine=engine)

    def at(self, values: Mapping[str, Tensor], keys: np.ndarray) -> "Task":
        """The task with a run for each row of `keys`, and with these `values` `[runs or 1, ...]` of some parameters."""
        job = self.job
        given = {name: converted(value, job.device, job.params[name].dtype) for name, value in values.items()}
        params = {**job.params, **given}
        return replace(self, batch=replace(self.batch, params=params), job=replace(job, params=params, keys=keys))

    def window(self, start: int, stop: int) -> "Task":
        """The task over some of its steps."""
        needs_row = start == stop < self.batch.steps and initial_takes_step(self.recipe.model)
        opening = self.batch.window(start, start + 1).rows if needs_row else None
        return replace(self, batch=self.batch.window(start, stop), job=self.job.window(start, stop), opening=opening)

    def series(self, run: int) -> "Task":
        """The task of one run of the batch, alone."""
        rows, params = tree_map(lambda leaf: leaf[run % len(leaf), None], (self.batch.rows, self.batch.params))
        batch = replace(self.batch, shape=(), rows=rows, params=params)
        job = replace(self.job, rows=rows, params=params, keys=self.job.keys[run, None])
        return replace(self, batch=batch, job=job)

    def in_pieces(self, length: int) -> Iterator[pieces.Piece]:
        """Run `length` steps at a time, so that what is kept of every particle fits in bounded memory."""
        engine = engines.settle(self.engine, self.job)

        def run(job: Job) -> Outcome:
            nonlocal engine
            start = job.first - self.job.first
            outcome = replace(self, batch=self.batch.window(start, start + job.steps), job=job, engine=engine).run()
            engine = outcome.engine  # the later pieces follow the first
            return outcome

        return pieces.in_pieces(self.job, range(0, self.job.steps, max(length, 1)), run)
