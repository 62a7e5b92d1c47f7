"""The outbreak model in pypomp, with the approximate binomial sampler that it recommends."""

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp.random import fast_binomial

from benchmarks import job, outbreak
from benchmarks.outbreak import POPULATION, RECOVERY, SIZE


def rinit(theta_, key, covars, t0):
    return {"S": jnp.round(theta_["eta"] * POPULATION), "I": 1.0, "H": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    first, second = jax.random.split(key)
    infected = fast_binomial(first, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / POPULATION * dt))
    recovered = fast_binomial(second, X_["I"], -jnp.expm1(-RECOVERY * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}


def dmeas(Y_, X_, theta_, covars, t):
    y = Y_["reports"]
    mean = theta_["rho"] * X_["H"]
    ways = gammaln(y + SIZE) - gammaln(SIZE) - gammaln(y + 1)
    return ways + xlogy(y, mean / (mean + SIZE)) - SIZE * jnp.log1p(mean / SIZE)


def likelihood():
    weeks = [float(week) for week in range(1, len(outbreak.REPORTS) + 1)]
    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": outbreak.REPORTS}, index=weeks),
        theta=pypomp.PompParameters(outbreak.THETA),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=outbreak.SUBSTEPS,
        accumvars=["H"],
    )

    def run(seed):
        model.pfilter(outbreak.PARTICLES, key=jax.random.key(seed), thresh=0.5)
        return model.results()["logLik"].iloc[0]

    return job.timed(run, 10)


if __name__ == "__main__":
    job.main({"outbreak": likelihood})
