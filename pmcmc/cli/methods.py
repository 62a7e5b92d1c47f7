"""The ways to fit a model to one set of data. Each hands its answer to `deliver`."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from pmcmc.chains import checkpoint
from pmcmc.chains.chain import Plan
from pmcmc.cli import output, samplers
from pmcmc.cli.answer import Answer
from pmcmc.cli.series import Data
from pmcmc.posterior import Posterior
from pmcmc.smc2 import SMC2
from pmcmc.targets.population import resample
from pmcmc.targets.streams import generator_of
from torchsmc import Model, fit
from torchsmc.filters import choice
from torchsmc.filters.result import Summary
from torchsmc.support.progress import progress_bar

Deliver = Callable[[Answer], None]
_FIRST_PARTICLES = 100  # of SMC2's filters, which grow as they need to
_BAND = (0.05, 0.95)
_PIECES = 50  # in which SMC2 takes the data, to show its progress


class Run(NamedTuple):
    """One model on one set of data."""

    model: Model
    data: Data
    seed: int
    folder: Path
    checkpoint: str | None
    stored: dict[str, Any] | None
    """What the checkpoint held at the start."""


def by_mcmc(run: Run, options: argparse.Namespace, deliver: Deliver) -> None:
    """Ctrl-C or an error is raised again once the draws so far are safe."""
    plan = Plan(options.draws, options.warmup, options.chains, run.seed, paths=0)
    earlier = run.stored and run.stored["settings"]
    sampler = samplers.build(options.sampler, run.model, run.data, options.particles, plan, earlier)
    print(f"Sampler: {samplers.describe(options.sampler, sampler)}; seed {run.seed}", flush=True)

    def hand_over(posterior: Posterior) -> None:
        # Partial results would stand in the way of the resumed run's.
        if _draws(posterior) < options.draws and holds(run.checkpoint, options.warmup + _draws(posterior)):
            print(output.table(posterior.summary()))
        else:
            posterior.filter = choice.exact(run.model) or sampler.filter  # whatever the sampler ran on
            deliver(Answer(filter=posterior.filter, data=run.data, seed=run.seed, posterior=posterior))

    sizes = {"draws": options.draws, "warmup": options.warmup, "chains": options.chains}
    where: dict[str, Any] = {"progress": not options.quiet, "checkpoint": run.checkpoint}
    try:
        posterior = sampler.sample(run.data.y, inputs=run.data.inputs, seed=run.seed, **sizes, **where)
    except Exception as error:
        if hasattr(error, "posterior"):
            with contextlib.suppress(OSError, Warning):  # the first error matters more, and says where the draws are
                hand_over(error.posterior)
        raise
    hand_over(posterior)
    if _draws(posterior) < options.draws:
        raise KeyboardInterrupt


def _draws(posterior: Posterior) -> int:
    return next(iter(posterior.values())).shape[1]


def holds(path: str | None, iterations: int) -> bool:
    """Whether this is a checkpoint with so many iterations of every chain."""
    try:
        stored = None if path is None else checkpoint.read(path)
    except (OSError, ValueError):
        return False
    return stored is not None and all(chain["done"] >= iterations for chain in stored["chains"])


def by_ml(run: Run, options: argparse.Namespace, deliver: Deliver) -> None:
    """The priors count for nothing, except that a parameter which has one is free."""
    print(f"Method: maximum likelihood; seed {run.seed}", flush=True)
    subject = choice.blind(run.model, options.particles) if options.particles else run.model
    found = fit(subject, run.data.y, inputs=run.data.inputs, seed=run.seed, progress=not options.quiet)
    assert found.filter is not None
    ending = "converged" if found.converged else "not converged"
    print(f"Log-likelihood: {found.log_likelihood:.2f}, on {choice.describe(found.filter)}; {ending}")
    deliver(Answer(filter=found.filter, data=run.data, seed=run.seed, estimates=found.params, table=found.summary()))


def by_smc2(run: Run, options: argparse.Namespace, deliver: Deliver) -> None:
    """The posterior is one chain of the last parameter particles, resampled to equal weights."""
    exact = None if options.particles else choice.exact(run.model)
    learner = SMC2(exact or choice.blind(run.model, options.particles or _FIRST_PARTICLES), options.parameter_particles)
    print(
        f"Method: SMC2, with {learner.particles:,} parameter particles, each on {choice.describe(learner.filter)}; "
        f"seed {run.seed}",
        flush=True,
    )
    result, learning = _learnt(learner, run, shown=not options.quiet)
    if not result.log_evidence.isfinite():
        raise ValueError("The likelihood is zero under every parameter particle. Check the data and the priors.")
    print(f"Log evidence: {float(result.log_evidence):.2f}")

    filter = exact or choice.blind(run.model, int(result.state_particles[-1]))
    generator = generator_of("the command's draws", run.seed)
    kept = generator.permutation(resample(result.param_log_weights.double().numpy(), learner.particles, generator))
    draws = {name: values[torch.from_numpy(kept)][None].double() for name, values in result.param_particles.items()}
    info = {"log_evidence": result.log_evidence}
    posterior = Posterior(draws, info=info, filter=filter, y=run.data.y, inputs=run.data.inputs)
    found = {"posterior": posterior, "table": result.summary(), "learning": learning}
    deliver(Answer(filter=filter, data=run.data, seed=run.seed, **found))


def _learnt(learner: SMC2, run: Run, shown: bool) -> tuple[Any, pd.DataFrame]:
    """The last result, and the law of each parameter after each observation."""
    y, inputs, _ = run.data
    size = -(-len(y) // _PIECES)
    state = learner.start(seed=run.seed)
    frames = []
    with progress_bar(total=len(y), desc="SMC2", unit=" observations", shown=shown) as bar:
        for start in range(0, len(y), size):
            rows = slice(start, start + size)
            result = learner(
                y.iloc[rows], inputs=None if inputs is None else inputs.iloc[rows], state=state, quantiles=_BAND
            )
            state = result.state
            frames.append(pd.concat([_course(result, name) for name in result.param_mean], axis=1))
            bar.update(len(frames[-1]))
    return result, pd.concat(frames).set_axis(y.index)


def _course(result: Any, name: str) -> pd.DataFrame:
    quantiles = {level: values[name] for level, values in result.param_quantiles.items()}
    return Summary(mean=result.param_mean[name], variance=result.param_variance[name], quantiles=quantiles).to_frame(
        name
    )


BY_NAME = {"mcmc": by_mcmc, "ml": by_ml, "smc2": by_smc2}
