"""The command's work, from its options to its results."""

import argparse
import secrets
import time
import warnings
from pathlib import Path
from typing import Any

from pmcmc.cli import models, output, series
from pmcmc.pmmh import PMMH
from pmcmc.tuning import suggest_particles
from torchsmc import BootstrapFilter, SMCWarning
from torchsmc.errors import check_count


def run(options: argparse.Namespace) -> None:
    """Sample, print and write."""
    for name, minimum in (("draws", 1), ("warmup", 0), ("chains", 1), ("particles", 1), ("seed", 0)):
        if (value := getattr(options, name)) is not None:
            check_count(f"--{name}", value, minimum)
    model, folder = models.load(options.model), Path(options.output)
    y = series.load(options, model)
    output.prepare(folder, options.overwrite)
    seed = secrets.randbelow(10**9) if options.seed is None else options.seed
    started = time.perf_counter()
    filter = BootstrapFilter(model)
    filter.particles = options.particles or _enough_particles(filter, y, seed)
    print(
        f"Model: {type(model).__name__}, on {y.count():,} observations with {filter.particles:,} particles; seed {seed}"
    )
    posterior = PMMH(filter).sample(
        y, draws=options.draws, warmup=options.warmup, chains=options.chains, seed=seed, progress=not options.quiet
    )
    summary = posterior.summary()
    print(
        summary.to_string(float_format="{:.4g}".format, formatters={"ess": "{:.0f}".format, "r_hat": "{:.3f}".format})
    )
    output.write(folder, posterior, summary, filter, y, seed)
    print(f"Wrote {', '.join(output.FILES)} to {folder} after {time.perf_counter() - started:.0f} s")


def _enough_particles(filter: BootstrapFilter, y: Any, seed: int) -> int:
    """The noise is measured after a short pilot run, because the model's starting values may be far off."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chain|The chains|The log-likelihood is too noisy", SMCWarning)
        pilot = PMMH(filter).sample(y, draws=100, warmup=400, chains=1, seed=seed, progress=False)
    return max(suggest_particles(filter, y, params=pilot.mean(), seed=seed), 100)
