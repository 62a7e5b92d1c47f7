"""The run of Flury and Shephard (2011) at its full size: 100,000 iterations with 2,000 particles."""

import time

import pmcmc
import torchsmc
from benchmarks import job, models

if __name__ == "__main__":
    wall, cpu = time.perf_counter(), time.process_time()
    sampler = pmcmc.PMMH(torchsmc.BootstrapFilter(models.Leverage(), particles=2000))
    posterior = sampler.sample(job.RETURNS, draws=50_000, warmup=1000, chains=2, seed=0, progress=False)
    print(posterior.summary().round(5).to_string())
    print(f"Accepted {posterior.stats['accepted'].double().mean():.2f}")
    print(f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU time")
