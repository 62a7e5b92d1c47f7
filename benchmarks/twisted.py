"""The noise and the cost of the twisted filter beside the bootstrap filter's: `python -m benchmarks.twisted`."""

import numpy as np
import torch

import torchsmc
from benchmarks import job, models, peers

REPLICATES = 100
CRASH = -22.9  # the return of 19 October 1987


def cases():
    leverage = models.leverage_at(job.THETA)
    yield "Leverage SV, 1995-2007", leverage, torch.tensor(job.RETURNS, dtype=torch.float32)
    crashed = torchsmc.data.sp500_returns("2019", "2021")
    crashed["2019-08-07"] = CRASH
    yield f"2019-2021, with a day of {CRASH}%", leverage, crashed
    seasonal = models.MonthlyCounts()
    yield "192 monthly counts, 12 states", seasonal, seasonal.simulate(192, seed=0).observations


def milliseconds(pf, y):
    """For a call, and for an iteration of a sampler."""
    call = job.timed(lambda seed: pf.log_likelihood(y, replicates=1, seed=seed), 9)
    with torch.no_grad():
        task = pf.bind(y)
    evaluate = task.evaluator()
    flat = np.concatenate([value.numpy().ravel() for value in task.job.params.values()])
    again = job.timed(lambda seed: evaluate(flat, np.array([[seed]], np.uint64))[0][0], 49)
    return [job.figure(1000 * each["seconds"]) for each in (call, again)]


def main():
    torch.set_num_threads(1)
    print(f"Processor: {peers.processor()}\n")
    print("| Data | Filter | Log of the mean | Sd | A call (ms) | In a sampler (ms) |\n|---|---|--:|--:|--:|--:|")
    for name, model, y in cases():
        for pf in (torchsmc.BootstrapFilter(model, 2000), torchsmc.TwistedFilter(model, 32)):
            found = pf.log_likelihood(y, replicates=REPLICATES, seed=0)
            level = found.logsumexp(0) - np.log(REPLICATES)
            label = f"{type(pf).__name__.removesuffix('Filter')}, N={pf.particles}"
            print(f"| {name} | {label} | {level:.2f} | {found.std():.2g} | {' | '.join(milliseconds(pf, y))} |")


if __name__ == "__main__":
    main()
