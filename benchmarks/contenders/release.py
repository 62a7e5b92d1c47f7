"""An earlier release of torchsmc, from the working directory: PMMH on the bootstrap filter."""

import time
import warnings
from pathlib import Path

import pmcmc
import torchsmc
from benchmarks import job, models

WARMUP = 1000
DRAWS = 9000


def leverage():
    sampler = pmcmc.PMMH(torchsmc.BootstrapFilter(models.Leverage(), job.PMMH_PARTICLES))
    with warnings.catch_warnings(action="ignore", category=torchsmc.SMCWarning):  # this call only compiles
        sampler.sample(job.RETURNS, draws=10, warmup=0, chains=1, seed=0, progress=False)
    start = time.process_time()
    posterior = sampler.sample(job.RETURNS, draws=DRAWS, warmup=WARMUP, chains=1, seed=1, progress=False)
    return [job.chain(start, {name: posterior[name][0] for name in posterior})]


if __name__ == "__main__":
    if not all(Path(package.__file__).is_relative_to(Path.cwd()) for package in (torchsmc, pmcmc)):
        raise SystemExit(f"The release in {Path.cwd()} is hidden by {torchsmc.__file__}. Unset PYTHONSAFEPATH.")
    job.main({"leverage": leverage})
