"""`Sampler`: the call that every MCMC sampler answers, in terms of its kernel."""

import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch

from pmcmc.chains import digests
from pmcmc.chains.chain import Chain, Kernel, Plan
from pmcmc.chains.checkpoint import Checkpoint
from pmcmc.chains.runner import run_chains
from pmcmc.posterior import Posterior
from pmcmc.results import diagnostics
from pmcmc.targets.streams import generator_for
from torchsmc.batching.batch import Batch
from torchsmc.errors import ModelError, check_count, warn
from torchsmc.filters.base import Filter, check_filter
from torchsmc.filters.particle.bootstrap import BootstrapFilter
from torchsmc.model import Model
from torchsmc.support import parallel, seeds, storage
from torchsmc.support.trees import rebuild

_IDLE = ("training", "gradient")  # attributes of a filter that no sampler reads
_PLAIN = (type(None), bool, int, float, str)


class Sampler:
    """Base class of the MCMC samplers. A subclass supplies `kernel`, and names its options in `settings`.

    Args:
        filter: the filter that the kernel runs. A sampler that needs none passes its model, and the posterior
            then draws paths and forecasts with a bootstrap filter.
        paths: the most latent paths to keep from each chain, if the kernel has them.
    """

    def __init__(self, filter: Filter | Model, *, paths: int = 0) -> None:
        self.filter = filter if isinstance(filter, Filter) else BootstrapFilter(filter)
        check_filter(type(self).__name__, self.filter)
        self.model = self.filter.model
        self.paths = check_count("paths", paths, minimum=0)

    def kernel(self, y: Any, inputs: Any, warmup: int) -> Kernel:
        """The Markov transition for these data. Each worker process builds its own."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """Every option that affects the draws, as plain values by name."""
        own = {name: value for name, value in vars(self.filter).items() if name[0] != "_" and name not in _IDLE}
        return {
            "sampler": type(self).__name__,
            "filter": type(self.filter).__name__,
            "model": type(self.model).__name__,
            "dtype": str(self.model.dtype),
            "paths": self.paths,
            **{name: value if type(value) in _PLAIN else digests.digest(value) for name, value in own.items()},
        }

    def check(self, posterior: Posterior, kernel: Any, generator: np.random.Generator) -> None:
        """Warn of whatever else this sampler can tell is wrong with a finished run."""

    def sample(
        self,
        y: Any,
        *,
        draws: int = 5000,
        warmup: int = 1000,
        chains: int = 2,
        inputs: Any = None,
        seed: int | None = None,
        progress: bool = True,
        checkpoint: storage.PathLike | None = None,
        executor: Executor | None = None,
    ) -> Posterior:
        """Run `chains` chains in parallel from dispersed starts, and keep `draws` of each after `warmup`.

        A batch of series counts as independent series that share the parameters. Ctrl-C ends the run early and
        returns the draws so far, with a warning. Neither of the last two arguments changes the draws.

        Args:
            checkpoint: a file that is kept up to date. The same call resumes from it, also with no `seed`, and a
                larger `draws` extends it. Other data, another model or other settings are refused.
            executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        """
        draws = check_count("draws", draws)
        chains = check_count("chains", chains)
        warmup = check_count("warmup", warmup, minimum=0)
        parallel.check_executor(executor)
        with torch.no_grad():
            batch = self.filter.bind(y, inputs=inputs).batch
        file = None if checkpoint is None else self._checkpoint(checkpoint, batch, warmup, chains)
        seed = seeds.resolve(file.seed if file and seed is None else seed)
        plan = Plan(draws, warmup, chains, seed, self.paths)
        build = functools.partial(self.kernel, y, inputs, warmup)
        kernel = build()
        records = file.open(plan) if file else [Chain() for _ in range(chains)]
        try:
            watch = file.update if file else lambda _: None
            run_chains(kernel, build, plan, records, executor=executor, progress=progress, watch=watch)
        except KeyboardInterrupt:
            if (draws := min(draws, *(record.done - warmup for record in records))) < 1:
                raise
        finally:
            if file:
                file.close(records)
        posterior = _collect(kernel, records, draws, batch, filter=self.filter, y=y, inputs=inputs)
        if draws < plan.draws:
            advice = f" The same call resumes from {checkpoint}." if file else ""
            warn(f"Interrupted: the posterior has {draws:,} of the {plan.draws:,} draws of each chain.{advice}")
            return posterior
        try:
            diagnostics.check_chains(*posterior.columns())
            diagnostics.check_prior(*posterior.columns(), kernel.space)
            self.check(posterior, kernel, generator_for(seed, chains, 0))
        except (KeyboardInterrupt, ModelError) as error:  # neither should cost a finished run
            warn(f"The draws are complete, but the checks on them are not. {error}")
        return posterior

    def _checkpoint(self, path: storage.PathLike, batch: Batch, warmup: int, chains: int) -> Checkpoint:
        settings = self.settings() | {"warmup": warmup, "chains": chains}
        return Checkpoint(path, settings, {"the data": batch.rows.y, "the inputs": batch.rows.input}, self.model)


def _collect(kernel: Kernel, chains: list[Chain], draws: int, batch: Batch, **source: Any) -> Posterior:
    """The first `draws` of each chain."""
    columns = [chain.columns() for chain in chains]
    fields = {name: np.stack([each[name][:draws] for each in columns]) for name in columns[0]}
    if kept := [draw for draw in chains[0].paths if draw < draws and all(draw in chain.paths for chain in chains)]:
        leaves = [
            torch.from_numpy(np.array([[chain.paths[draw][leaf] for draw in kept] for chain in chains]))
            for leaf in range(len(chains[0].paths[kept[0]]))
        ]
        source |= {"paths": rebuild(batch.layout.states(()), leaves), "path_draws": torch.tensor(kept)}
    return Posterior.from_flat(kernel.space, fields.pop("values"), fields, **source)
