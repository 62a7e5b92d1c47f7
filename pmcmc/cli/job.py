"""The command's work, from its options to its results."""

import argparse
import secrets
import time
from pathlib import Path

from pmcmc.chains import checkpoint
from pmcmc.cli import models, output, samplers, series
from torchsmc.errors import check_count


def run(options: argparse.Namespace) -> None:
    """Sample, print and write. After Ctrl-C, raises `KeyboardInterrupt` once the draws so far are safe."""
    for name, minimum in (("draws", 1), ("warmup", 0), ("chains", 1), ("particles", 1), ("seed", 0)):
        if (value := getattr(options, name)) is not None:
            check_count(f"--{name}", value, minimum)
    model = models.load(options.model)
    folder = Path(options.output)
    y = series.load(options, model)
    output.prepare(folder, options.overwrite)
    started = time.perf_counter()
    seed, particles = _earlier_choices(options.checkpoint)
    seed = seed if options.seed is None else options.seed
    sampler = samplers.build(options.sampler, model, y, options.particles, seed, particles)
    print(f"Model: {type(model).__name__}, on {len(y.dropna(how='all')):,} observations")
    print(f"Sampler: {samplers.describe(options.sampler, sampler)}; seed {seed}", flush=True)
    sizes = {"draws": options.draws, "warmup": options.warmup, "chains": options.chains}
    posterior = sampler.sample(y, **sizes, seed=seed, progress=not options.quiet, checkpoint=options.checkpoint)
    summary = posterior.summary()
    finished = posterior.columns()[1].shape[1] == options.draws
    print(output.table(summary))
    if finished or options.checkpoint is None:  # partial results would stand in the way of the resumed run's
        folder = output.write(folder, posterior, summary, sampler.filter, y, seed, options.overwrite)
        print(f"Wrote {', '.join(output.FILES)} to {folder} after {time.perf_counter() - started:.0f} s")
    if not finished:
        raise KeyboardInterrupt


def _earlier_choices(path: str | None) -> tuple[int, int | None]:
    """The seed and the particle count of the run to resume, or else a new seed."""
    if path is None or (stored := checkpoint.read(path)) is None:
        return secrets.randbelow(10**9), None
    print(f"Checkpoint: {path} holds {sum(chain['done'] for chain in stored['chains']):,} iterations")
    return stored["seed"], stored["settings"].get("particles")
