"""The bias, standard deviation and cost of each gradient estimator: `python -m benchmarks.gradient_estimators`.

The derivative in phi of the leverage SV log-likelihood of 500 S&P 500 returns, away from its maximum.
"""

import argparse
import time

import torch

import torchsmc
from benchmarks import job
from tests import oracles
from torchsmc.gradients import Marginal, Score, Soft, StopGradient, Transport

Y = job.RETURNS[:500]
AT = {"mu": 0.0, "beta0": 0.0, "beta1": 0.1, "phi": 0.97, "rho": -0.5}
ROWS = {  # the estimator, particles and runs
    '"score"': (Score(), 1000, 256),
    "Score(backpropagate=True)": (Score(backpropagate=True), 1000, 64),
    '"marginal"': (Marginal(), 100, 64),
    '"stop-gradient"': (StopGradient(), 1000, 64),
    "StopGradient(truncate=50)": (StopGradient(truncate=50), 1000, 64),
    '"soft"': (Soft(), 1000, 64),
    "Soft(alpha=1)": (Soft(1.0), 1000, 64),
    '"transport"': (Transport(), 100, 32),
}


def exact():
    ahead, behind = (oracles.leverage_sv(Y, **AT | {"phi": AT["phi"] + h}).log_likelihood for h in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5


def derivatives(pf, runs, seed):
    params = {name: torch.full((runs,), value, requires_grad=True) for name, value in AT.items()}
    pf.log_likelihood(Y, params, seed=seed).sum().backward()
    return params["phi"].grad


def milliseconds(pf):
    """The median of three single runs, forward and backward, after one to warm up."""
    times = []
    for seed in range(4):
        start = time.perf_counter()
        derivatives(pf, 1, seed)
        times.append(1000 * (time.perf_counter() - start))
    return sorted(times[1:])[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("accuracy", "cost"), help="measure just these columns")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    truth = exact()
    columns = ["Bias", "Sd", "RMSE"] * (only != "cost") + ["Time (ms)"] * (only != "accuracy")
    print(f"The exact derivative is {truth:.1f}.\n\n| `gradient=` | Particles | {' | '.join(columns)} |")
    print("|---" * (2 + len(columns)) + "|")
    for name, (estimator, particles, runs) in ROWS.items():
        pf, cells = torchsmc.BootstrapFilter(torchsmc.models.LeverageSV(), particles, gradient=estimator), []
        if only != "cost":
            errors = torch.cat([derivatives(pf, 16, seed) for seed in range(runs // 16)]) - truth
            bias = f"{errors.mean():.1f} ± {errors.std() / runs**0.5:.1f}"
            cells += [bias, f"{errors.std():.1f}", f"{errors.square().mean().sqrt():.1f}"]
        if only != "accuracy":
            cells.append(f"{milliseconds(pf):.1f}")
        print(f"| `{name}` | {particles} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
