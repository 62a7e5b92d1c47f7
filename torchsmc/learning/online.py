"""`OnlineLearner`: what the filters that learn parameters share."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsmc import laws, seeds
from torchsmc.batch import Batch, has_values
from torchsmc.conjugate.checks import conjugacy
from torchsmc.conjugate.conjugacy import Conjugacy
from torchsmc.engines import Cloud, Job, Keep, Outcome, tensor
from torchsmc.errors import ModelError, check_memory
from torchsmc.filters import failures
from torchsmc.filters.particle import ParticleFilter
from torchsmc.filters.state import FilterState
from torchsmc.learning import diagnosis
from torchsmc.learning.recipe import Learning
from torchsmc.learning.result import LearningResult
from torchsmc.model import Model
from torchsmc.space import ParameterSpace
from torchsmc.trees import Tree, tree_map


class OnlineLearner(ParticleFilter):
    """Base class of the filters whose particles carry the parameters that have priors. Calls return `LearningResult`.

    The parameters are integrated out, so `log_likelihood` is the log evidence, and `params=` may set only those
    that have no prior. A subclass supplies `learning`.
    """

    learns_parameters = True
    _structural: tuple[str, ...] = ()
    """The options that change what a particle holds, which a resumed state must share."""

    def __init__(self, model: Model, particles: int, resampling: str, ess_threshold: float, engine: str) -> None:
        super().__init__(model, particles, resampling, ess_threshold, engine=engine)
        ParameterSpace(model)  # which refuses a model that has nothing to learn

    def learning(self, batch: Batch) -> Learning:
        """The algorithm, as the engines run it."""
        raise NotImplementedError

    def log_likelihood(
        self, y: Any, params: Any = None, inputs: Any = None, replicates: int | None = None, seed: int | None = None
    ) -> Tensor:
        """The log evidence, float64 `[*batch]`. This is a whole call, so that a collapse is still reported."""
        return self(y, params, inputs, replicates, seed).log_evidence

    @property
    def _made_by(self) -> str:
        learnt = [name for name, param in self.model.declared_params().items() if param.prior is not None]
        options = "".join(f", {name}={getattr(self, name)!r}" for name in self._structural)
        return f"{super()._made_by} learning {', '.join(learnt)}{options}"

    def _complete_conjugacy(self, batch: Batch) -> Conjugacy:
        """The model's blocks, provided that they draw every parameter."""
        found, model = conjugacy(self.model, batch), type(self.model).__name__
        for name, reason in found.others.items():
            other = "LiuWestFilter(model, conjugate=True)" if found.names else "LiuWestFilter"
            raise ModelError(
                f"{type(self).__name__} cannot learn {name} in {model}, because {reason}. Use {other}, "
                "which takes any prior."
            )
        return found

    def _batch(self, y: Any, params: Any, inputs: Any, replicates: int | None, **options: Any) -> Batch:
        batch = super()._batch(y, params, inputs, replicates, **options)
        refuse_learnt(self, params)
        return batch

    def _job(self, batch: Batch, seed: int, keep: Keep) -> Job:
        keys, settings = seeds.run_keys(seed, batch.runs), (self.resampling, self.ess_threshold)
        return Job(
            self.learning(batch), batch.rows, batch.params, keys, self.particles, self._dtype, *settings, keep=keep
        )

    def _run(self, job: Job, batch: Batch, engine: str) -> tuple[Outcome, str]:
        """The recipe lets NaN kill a particle, so look for a faulty model at the first data and where a run dies."""
        inspected = isinstance(job.recipe, Learning) and has_values(batch.rows.y)
        job = replace(job, cloud=(cloud := job.cloud or _first_cloud(job)))
        if inspected and job.steps and job.first == 0:
            seen = ~batch.rows.y[0].isnan().reshape(job.steps, -1).all(-1)
            diagnosis.check_for_nan(job, cloud, 0, int(seen.int().argmax()), batch)

        def execute(job: Job, engine: str) -> tuple[Outcome, str]:
            outcome, engine = self._execute(job, engine)
            for run in (outcome.stopped >= 0).nonzero()[:1, 0].tolist() if inspected else ():
                position = int(outcome.stopped[run])
                before = replace(job, rows=batch.window(0, position).rows, keep=Keep(cloud=True))
                diagnosis.check_for_nan(job, self._execute(before, engine)[0].cloud, run, position, batch)
            return outcome, engine

        known = {name: value for name, value in batch.params.items() if name not in getattr(job.recipe, "names", ())}
        return failures.guarded(execute, job, replace(batch, params=known), engine)  # messages quote its values

    _run_plainly = _run

    def _result(
        self, job: Job, batch: Batch, outcome: Outcome, found: dict[float, Tree], state: FilterState
    ) -> LearningResult:
        def params(report: Tree) -> Tree:
            return batch.unflatten(tree_map(lambda leaf: leaf.to(job.dtype), report["params"]))

        assert isinstance(job.recipe, Learning)
        diagnosis.warn_of_collapse(job, outcome, batch)
        return LearningResult(
            **vars(super()._result(job, batch, outcome, found, state)),
            param_mean=params(outcome.mean),
            param_variance=params(outcome.variance),
            param_quantiles={level: params(report) for level, report in found.items()},
            param_particles=batch.unflatten(job.recipe.values(outcome.cloud.particles)),
            param_log_weights=batch.unflatten(outcome.cloud.log_weights.log_softmax(-1)),
        )


def refuse_learnt(filter: Any, params: Any) -> None:
    """Raise if `params=` sets a parameter that the filter learns."""
    declared = filter.model.declared_params()
    if learnt := [name for name in params or () if name in declared and declared[name].prior is not None]:
        raise ValueError(
            f"{type(filter).__name__} learns {learnt[0]} from its prior, so params= cannot set it. To hold it "
            "at a value, declare it in the model as Param(value, fixed=True)."
        )


def _first_cloud(job: Job) -> Cloud:
    """Equally weighted draws from the prior, made eagerly for either engine."""
    if job.device.type == "cpu":
        entries = sum(value[0].numel() for value in job.params.values())
        check_memory(job.runs * job.particles * (64 + 48 * entries), "This filter", "Use fewer particles or runs.")
    now, key = tensor.first_now(job), seeds.derive(int(job.keys[0, 0]), 0)
    with seeds.seeded(key, job.device), laws.unvalidated(), job.recipe.given(now.params):
        return Cloud(job.recipe.start(now), now.lane.new_zeros(now.lane.shape, dtype=job.dtype))
