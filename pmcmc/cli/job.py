"""The command's work, from its options to its results."""

import argparse
import contextlib
import secrets
import time
from pathlib import Path
from typing import Any

from pmcmc.chains import checkpoint
from pmcmc.chains.chain import Plan
from pmcmc.cli import models, output, samplers, series
from pmcmc.posterior import Posterior
from torchsmc.errors import check_count


def run(options: argparse.Namespace) -> None:
    """Sample, write and print. Ctrl-C or an error is raised again once the draws so far are safe."""
    for name, minimum in (("draws", 1), ("warmup", 0), ("chains", 1), ("particles", 1), ("seed", 0)):
        if (value := getattr(options, name)) is not None:
            check_count(f"--{name}", value, minimum)
    model = models.load(options.model)
    folder = Path(options.output)
    y = series.load(options, model)
    output.prepare(folder, options.overwrite)
    started = time.perf_counter()
    seed, earlier = _earlier_choices(options.checkpoint)
    seed = seed if options.seed is None else options.seed
    plan = Plan(options.draws, options.warmup, options.chains, seed, paths=0)
    sampler = samplers.build(options.sampler, model, y, options.particles, plan, earlier)
    print(f"Model: {type(model).__name__}, on {len(y.dropna(how='all')):,} observations")
    print(f"Sampler: {samplers.describe(options.sampler, sampler)}; seed {seed}", flush=True)

    def deliver(posterior: Posterior) -> None:
        try:
            # Partial results would stand in the way of the resumed run's.
            if _draws(posterior) == options.draws or not _is_in_checkpoint(posterior, options):
                place = output.write(folder, posterior, None, sampler.filter, y, seed, options.overwrite)
                print(f"Wrote {', '.join(output.FILES)} to {place} after {time.perf_counter() - started:.0f} s")
        finally:
            print(output.table(posterior.summary()))

    sizes = {"draws": options.draws, "warmup": options.warmup, "chains": options.chains}
    try:
        posterior = sampler.sample(y, **sizes, seed=seed, progress=not options.quiet, checkpoint=options.checkpoint)
    except Exception as error:
        if hasattr(error, "posterior"):
            with contextlib.suppress(OSError, Warning):  # the first error matters more, and says where the draws are
                deliver(error.posterior)
        raise
    deliver(posterior)
    if _draws(posterior) < options.draws:
        raise KeyboardInterrupt


def _draws(posterior: Posterior) -> int:
    return next(iter(posterior.values())).shape[1]


def _is_in_checkpoint(posterior: Posterior, options: argparse.Namespace) -> bool:
    try:
        stored = None if options.checkpoint is None else checkpoint.read(options.checkpoint)
    except (OSError, ValueError):
        return False
    return stored is not None and all(chain["done"] >= options.warmup + _draws(posterior) for chain in stored["chains"])


def _earlier_choices(path: str | None) -> tuple[int, dict[str, Any] | None]:
    """The seed and the settings of the run to resume, or else a new seed."""
    if path is None or (stored := checkpoint.read(path)) is None:
        return secrets.randbelow(10**9), None
    print(f"Checkpoint: {path} holds {sum(chain['done'] for chain in stored['chains']):,} iterations")
    return stored["seed"], stored["settings"]
