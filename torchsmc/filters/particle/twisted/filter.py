"""`TwistedFilter`: which of a filter's calls look ahead, and what they do where that does not help."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from torchsmc import engines
from torchsmc.batching.probe import Layout
from torchsmc.engines import Evaluator, Job, Keep, Outcome
from torchsmc.errors import ModelError, check_count, warn
from torchsmc.filters import collapse, smoothing
from torchsmc.filters.particle.base import ParticleFilter
from torchsmc.filters.particle.bootstrap import Bootstrap
from torchsmc.filters.particle.twisted import passes
from torchsmc.filters.particle.twisted.evaluator import evaluator
from torchsmc.filters.particle.twisted.recipe import twisted_job, untwisted
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.filters.state import FilterState
from torchsmc.filters.task import Task, Ways, repeatedly
from torchsmc.gradients import execution
from torchsmc.gradients.estimators import Estimator, resolve
from torchsmc.model import Model
from torchsmc.support.trees import Tree

_FOR_THE_PAST = (
    "The log-likelihood, smooth() and forecasts look ahead and do not rest on them; smooth(y[:t]) ends in the filtered "
    "law at t. Otherwise raise blind_particles."
)


class TwistedFilter(ParticleFilter):
    """A filter that looks ahead, so that a few particles do the work of thousands (Guarniero, Johansen and Lee 2017).

    The transition must be normal given the previous state, with any mean and scale; fields of a named tuple may have
    no noise. The observation may have any law. Each call first fits a quadratic *twist* to what the later data say of
    each state. The likelihood is unbiased however poor that fit, and where it does not help the call warns and runs a
    bootstrap filter. The other arguments are those of `BootstrapFilter`.

    Args:
        blind_particles: how many particles serve where looking ahead cannot. That is the fallback, and all that is
            given the past alone: filtered summaries, `log_predictive`, `ess`, `pit` and fixed-lag smoothing.
    """

    looks_ahead = True

    def __init__(
        self,
        model: Model,
        particles: int = 16,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        gradient: Estimator | str | None = None,
        engine: str = "auto",
        *,
        blind_particles: int = 1000,
    ) -> None:
        super().__init__(model, particles, resampling, ess_threshold, gradient, engine)
        self.blind_particles = max(check_count("blind_particles", blind_particles), self.particles)

    def recipe(self, layout: Layout) -> ModelRecipe:
        """The bootstrap filter's. A task twists it when it runs, once its data and parameters are known."""
        if reason := obstacle(layout):
            raise ModelError(
                f"TwistedFilter needs a transition that is normal given the previous state, and "
                f"{type(self.model).__name__}.transition {reason}. Use BootstrapFilter."
            )
        return Bootstrap(self.model, layout)

    @property
    def _made_by(self) -> str:
        return f"{type(self).__name__}({type(self.model).__name__}, particles={self.blind_particles})"

    def _ways(self) -> Ways:
        return Ways(self._execute, self._twisted, self._evaluator)

    def _execute(self, task: Task) -> Outcome:
        return self._run(task, None, told=False)

    def _with_gradient(self, task: Task) -> Task:
        return task.executed_by(functools.partial(self._run, estimator=resolve(self.gradient), told=True))

    def _run(self, task: Task, estimator: Estimator | None, told: bool) -> Outcome:
        job = self._twisted(task, told) if _may_look_ahead(task.job) else task.job
        if estimator is None:
            outcome = engines.run(job, task.engine)
        else:
            outcome = execution.run(job, estimator, task.engine, strict=self.engine == "fused")
        return outcome if job is task.job else untwisted(outcome)

    def _twisted(self, task: Task, told: bool = False) -> Job:
        """The task's job with its twists in its rows. If the caller is `told`, falling back earns a warning."""
        if task.job.steps == 0:
            return task.job
        found = passes.find(task.job, task.engine)
        if told:
            self._explain(task, found)
        return twisted_job(self._sized(task.job, found), found.rows)

    def _sized(self, job: Job, found: passes.Found) -> Job:
        if job.cloud is not None or found.helps.all():
            return job
        return replace(job, particles=max(job.particles, self.blind_particles))

    def _explain(self, task: Task, found: passes.Found) -> None:
        if len(runs := np.flatnonzero((found.possible & ~found.helps).numpy(force=True))):
            others = f" or in {len(runs) - 1} more runs" if len(runs) > 1 else ""
            warn(
                f"Looking ahead does not help {task.recipe.describe()} on these data{task.batch.describe_run(runs[0])}"
                f"{others}: given the data, the states have several modes or are far from normal. A bootstrap filter "
                f"with {self.blind_particles:,} particles ran in its place. Use BootstrapFilter to choose their number."
            )

    def _evaluator(self, task: Task) -> Evaluator:
        blind = functools.cache(lambda: repeatedly(Task(task.batch, self._blind(task).job, task.engine)))
        if task.job.steps == 0 or not (found := passes.find(task.job, task.engine)).helps.any():
            return blind()
        return evaluator(self._sized(task.job, found), found, task.engine, lambda flat, keys: blind()(flat, keys))

    def _blind(self, task: Task) -> Task:
        return task.with_job(particles=max(task.job.particles, self.blind_particles))

    def _resumed(self, state: FilterState, y: Any, inputs: Any, keep: Keep, *more: Any) -> Task:
        return self._blind(super()._resumed(state, y, inputs, keep, *more))

    def _concluded(self, task: Task, outcome: Outcome, reviewed: bool) -> Outcome:
        """The summaries stay those of the blind run. The likelihood and the last particles come from a twisted one."""
        if reviewed:
            collapse.check(task, outcome, "the filtered summaries are", _FOR_THE_PAST)
        if task.job.steps < 2 or bool((outcome.stopped >= 0).any()):  # nothing lies ahead, or it has been reported
            return outcome
        twisted = self._with_gradient(task.with_job(keep=Keep(cloud=True)).on(outcome.engine)).run()
        return replace(outcome, log_likelihood=twisted.log_likelihood, cloud=twisted.cloud)

    def _smoothing_paths(self, task: Task, paths: int, method: str) -> Tree:
        task = task.with_job(particles=max(self.particles, paths))
        return smoothing.sample_paths(Task(task.batch, self._twisted(task, told=True), task.engine), paths, method)


def obstacle(layout: Layout) -> str | None:
    """Why a model cannot be twisted, if it cannot; it follows the name of its transition in a message."""
    return layout.traits.natures["transition"].not_normal


def _may_look_ahead(job: Job) -> bool:
    """What a job keeps of each step is given the past alone, and a wrapped recipe is there to keep something."""
    return type(job.recipe) is Bootstrap and not any(job.keep._replace(cloud=False))
