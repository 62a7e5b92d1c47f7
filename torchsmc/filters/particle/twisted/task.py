"""A twisted filter bound to its data: a bootstrap filter's job, which is twisted when it runs."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchsmc import engines
from torchsmc.engines import Evaluator, Job, Outcome
from torchsmc.errors import warn
from torchsmc.filters import collapse
from torchsmc.filters.particle.bootstrap import Bootstrap
from torchsmc.filters.particle.twisted import passes
from torchsmc.filters.particle.twisted.backward import backward_job
from torchsmc.filters.particle.twisted.evaluator import Drift, TwoPasses, stride
from torchsmc.filters.particle.twisted.recipe import twisted_job, twisted_rows, untwisted
from torchsmc.filters.task import Task
from torchsmc.gradients import execution
from torchsmc.gradients.estimators import Estimator


def execute(task: Task, estimator: Estimator | None = None, strict: bool = False) -> Outcome:
    """Run a `TwistedTask`. What a job keeps of each step is given the past alone, so such a job is not twisted."""
    keeps_steps = type(task.recipe) is not Bootstrap or any(task.job.keep._replace(cloud=False))
    job = task.job if keeps_steps else task.standalone()
    engine = task.engine if keeps_steps else engines.lasting(task.engine)  # the trials have loaded a kernel already
    outcome = engines.run(job, engine) if estimator is None else execution.run(job, estimator, engine, strict)
    return outcome if job is task.job else untwisted(outcome)


@dataclass(frozen=True, kw_only=True)
class TwistedTask(Task):
    """Where looking ahead does not help, it runs with a flat twist and at least `blind_particles`."""

    blind_particles: int
    explains: bool = False
    """Whether to warn of that, and of poor twists. To a sampler or an optimiser, both just mean poor parameters."""
    runners: dict[tuple[Any, ...], engines.Runner] = field(default_factory=dict)
    """Shared with the tasks that are derived from this one, so that the many passes look at the model only once."""

    def standalone(self) -> Job:
        """The job with the twists for its own parameters in its rows."""
        return self._twisted(self._find()) if self.job.steps else self.job

    def helps(self) -> bool:
        """Whether looking ahead helps every run."""
        return self.job.steps > 0 and bool(self._find().helps.all())

    def blind(self) -> "TwistedTask":
        """The task with enough particles to do without twists."""
        return replace(self, job=replace(self.job, particles=max(self.job.particles, self.blind_particles)))

    def evaluator(self, axes: Sequence[tuple[Job, Job]] = ()) -> Evaluator:
        """Each call fits its twists on the nodes of the task's own parameters.

        The nodes follow the parameters along the `axes`, each of which is the job at two values on opposite sides.
        """
        blind = functools.cache(Task(self.batch, self.blind().job, self.engine).evaluator)
        if not self.job.steps or not (found := self._find()).helps.any():
            return blind()
        drift = Drift(self.job, self._run, found.nodes, axes) if axes else None
        backward = backward_job(passes.for_fitting(self.job), found.nodes)
        forward = replace(self._twisted(found), stride=stride(found, self.job.steps))
        makers = [functools.partial(self._prepare(job).repeater, job) for job in (backward, forward)]
        return engines.for_any_thread(
            lambda: TwoPasses(makers[0](), makers[1](), lambda flat, keys: blind()(flat, keys), found, drift)
        )

    def _find(self) -> passes.Found:
        return passes.find(self.job, self._run)

    def _run(self, job: Job) -> Outcome:
        with self.batch.layout.aside():
            return self._prepare(job).run(job)

    def _prepare(self, job: Job) -> engines.Runner:
        engine = engines.lasting(self.engine)
        form = engine, type(job.recipe), job.keep, job.cloud is None, job.particles == 1
        if form not in self.runners:
            self.runners[form] = engines.prepare(job, engine)
        return self.runners[form]

    def _twisted(self, found: passes.Found) -> Job:
        job = self.job if self.job.cloud is not None or found.helps.all() else self.blind().job
        job = twisted_job(job, twisted_rows(job.rows, found.twists, found.helps))
        if self.explains:
            self._explain_fallback(found)
            self._check_noise(job, found)
        return job

    def _explain_fallback(self, found: passes.Found) -> None:
        if len(runs := np.flatnonzero((found.possible & ~found.helps).tolist())):
            others = f", or in {len(runs) - 1:,} more runs" if len(runs) > 1 else ""
            warn(
                f"Looking ahead does not help {self.recipe.describe()}{self.batch.describe_run(runs[0])}{others}: "
                "given the data, its states have several modes or are far from normal. A bootstrap filter with "
                f"{self.blind().job.particles:,} particles ran instead. Use BootstrapFilter, with as many as it needs."
            )

    @torch.no_grad()
    def _check_noise(self, job: Job, found: passes.Found) -> None:
        """Uneven weights only raise a suspicion, and a few more runs then measure the noise."""
        unevenness, run = torch.where(found.helps, found.unevenness, 0.0).max(0)
        if unevenness > job.particles:
            noise = collapse.noise_of(job, int(run), self._run)
            if noise > collapse.WORTHLESS:
                warn(
                    f"The twist fits {self.recipe.describe()} poorly{self.batch.describe_run(int(run))}, so the "
                    f"log-likelihood is worthless: further runs {collapse.describe_noise(noise)}. Look for parameters "
                    "that miss the data, or use more particles."
                )
