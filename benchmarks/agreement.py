"""The posterior of SV with leverage beside that of stochvol's exact sampler: `python -m benchmarks.agreement`."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
from torch.distributions import Exponential, Gamma, Normal, constraints

import pmcmc
import torchsmc
from benchmarks import peers
from pmcmc.results import mixing
from torchsmc import Param

RETURNS = torchsmc.data.sp500_returns("2006", "2007")[-300:]
THEIR_DRAWS = 500_000
OUR_DRAWS = 25_000  # in each of two chains
TOLERANCE = 4.0  # standard errors


def log_error_variance(df):
    """stochvol's t errors have unit variance and ours unit scale, so its `mu` is this much higher."""
    return -(-2 / df).log1p()


def our_draws(sampler):
    """Under stochvol's names and the priors of contenders/stochvol_exact.R."""
    model = torchsmc.models.SV(mu=Param(0.0, Normal(0.0, 3.0)), tau2=Param(0.05, Gamma(0.5, 0.5)), leverage=True)
    if sampler == "svtlsample":
        model.df = Param(10.0, Exponential(0.1), constraints.greater_than(2.0))
        model.mu = Param(0.0, lambda model: Normal(-log_error_variance(model.df), 3.0), constraints.real)
    posterior = pmcmc.PMMH(model).sample(RETURNS, draws=OUR_DRAWS, warmup=2000, seed=0, progress=False)
    draws = {"mu": posterior["mu"], "phi": posterior["phi"], "sigma": posterior["tau2"].sqrt(), "rho": posterior["rho"]}
    if sampler == "svtlsample":
        draws |= {"mu": posterior["mu"] + log_error_variance(posterior["df"]), "nu": posterior["df"]}
    return {name: values.double().numpy() for name, values in draws.items()}


def their_draws(sampler):
    command = [peers.rscript(), peers.CONTENDERS / "stochvol_exact.R", sampler, str(THEIR_DRAWS)]
    done = subprocess.run(command, input=" ".join(map(str, RETURNS)), stdout=subprocess.PIPE, text=True, check=True)
    return {name: column.to_numpy()[None] for name, column in pd.read_csv(io.StringIO(done.stdout)).items()}


def compare(ours, theirs):
    """The means and standard deviations, and the means' difference in its Monte Carlo standard errors."""
    rows = {}
    for name in ours:
        both = ours[name], theirs[name]
        error = np.hypot(*(mixing.mean_error(draws[..., None]).item() for draws in both))
        rows[name] = {
            "mean": both[0].mean(),
            "their mean": both[1].mean(),
            "sd": both[0].std(),
            "their sd": both[1].std(),
            "error": error,
            "z": (both[0].mean() - both[1].mean()) / error,
        }
    return pd.DataFrame(rows).T


def main():
    agree = True
    for sampler in ("svlsample", "svtlsample"):
        table = compare(our_draws(sampler), their_draws(sampler))
        print(f"{sampler}\n{table.round(4)}\n", flush=True)
        agree &= (table["z"].abs() < TOLERANCE).all()
    sys.exit(0 if agree else "The posteriors differ by more than Monte Carlo error.")


if __name__ == "__main__":
    main()
