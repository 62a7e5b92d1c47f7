"""The classical samplers, as compared in Lopes's (2009) tutorial."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from torch.distributions import InverseGamma, Normal

import pmcmc
from torchsmc import BootstrapFilter, Param, SMCWarning, models

# The tutorial's mean effective sample sizes for sigma2 in 20,000 draws, by (tau2, T): single-move, then FFBS.
PUBLISHED = {(0.01, 1000): (242, 8938), (0.01, 100): (3283, 13685), (0.5, 1000): (409, 3043), (0.5, 100): (1694, 3404)}
SV_METHODS = ("random-walk", "independence", "normal", "mixture")


def timed(sampler, y, draws, seed=0, warmup=1000):
    """One chain, and its CPU seconds. Slow mixing is what these experiments measure, so it earns no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SMCWarning)
        options = {"chains": 1, "seed": seed, "progress": False}
        sampler.sample(y, draws=10, warmup=0, **options)  # compiles
        start = time.process_time()
        posterior = sampler.sample(y, draws=draws, warmup=min(warmup, draws), **options)
    return posterior, time.process_time() - start


def vague(mean):
    """An inverse gamma prior with this mean and a coefficient of variation of 10."""
    return Param(mean, InverseGamma(2.01, 1.01 * mean))


def gibbs_schemes(context):
    """Single-move against FFBS Gibbs sampling of the local level model.

    The tutorial averages over 100 simulated series, and this over 6.
    """
    draws, replications = (200, 2) if context.quick else (20_000, 6)
    rows = {}
    for (tau2, steps), published in PUBLISHED.items():
        model = models.LocalLevel(vague(1.0), vague(tau2))
        series = model.simulate(steps, replicates=replications, seed=0).observations
        for method, figure in zip(("single-move", "ffbs"), published, strict=True):
            runs = [timed(pmcmc.LinearGibbs(model, method, paths=0), y, draws, seed) for seed, y in enumerate(series)]
            ess = [posterior.summary().loc["sigma2", "ess"] for posterior, _ in runs]
            rows[tau2, steps, method] = {
                "ess of sigma2": np.mean(ess),
                "standard error": np.std(ess, ddof=1) / np.sqrt(replications),
                "published": figure,
                "ess of tau2": np.mean([posterior.summary().loc["tau2", "ess"] for posterior, _ in runs]),
                "seconds": np.mean([seconds for _, seconds in runs]),
            }
    context.table("gibbs_schemes", pd.DataFrame.from_dict(rows, orient="index").rename_axis(["tau2", "T", "method"]))


def compared(runs):
    """A row for each sampler and parameter."""
    tables = {
        name: posterior.summary()[["mean", "sd", "mcse", "ess"]].assign(seconds=seconds)
        for name, (posterior, seconds) in runs.items()
    }
    return pd.concat(tables, names=["sampler", "parameter"])


def autocorrelations(x, lags):
    """Of each column of `x` `[draws, columns]`, at lags 0 to `lags`."""
    spectrum = np.abs(np.fft.rfft(x - x.mean(0), 2 * len(x), axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: lags + 1]
    return covariances / covariances[0]


def sv_samplers(context):
    """The four classical samplers of stochastic volatility, on a simulated series."""
    draws, lags = (200, 20) if context.quick else (20_000, 200)
    model = models.ConjugateSV(
        alpha=Param(-0.00645, Normal(0.0, 10.0)),
        beta=Param(0.99, Normal(0.0, 10.0)),
        tau2=Param(0.15**2, InverseGamma(5.0, 0.28125 / 2)),
        c0=100.0,
    )
    truth = model.simulate(500, params={"c0": 1e-12}, seed=0)
    runs = {
        method: timed(pmcmc.SVGibbs(model, method, paths=draws), truth.observations, draws) for method in SV_METHODS
    }
    context.table("sv_samplers", compared(runs))
    figure, axes = plt.subplots(2, 4, figsize=(13, 5.5), sharey="row", layout="constrained")
    for (method, (posterior, _)), (top, bottom) in zip(runs.items(), axes.T, strict=True):
        x = posterior.paths[0].numpy()
        low, median, high = np.exp(np.quantile(x, (0.05, 0.5, 0.95), axis=0) / 2)
        top.fill_between(range(len(median)), low, high, alpha=0.3, linewidth=0, label="90% interval")
        top.plot(median, linewidth=1, label="median")
        top.plot((truth.states / 2).exp(), color="black", linewidth=0.6, label="truth")
        top.set(title=method, xlabel="t")
        bottom.plot(autocorrelations(x[:, ::10], lags), color="C0", linewidth=0.5, alpha=0.4)
        bottom.set(xlabel="lag")
    axes[0, 0].set_ylabel("volatility")
    axes[0, 0].legend(frameon=False)
    axes[1, 0].set_ylabel("autocorrelation of every tenth state")
    context.figure("sv_samplers", figure)


def pound_samplers(context):
    """Three exact samplers and the normal approximation, on the pound's returns under one prior."""
    y = context.series("gbpusd_daily_returns_1981_1985")["log_return_pct"]
    model, share = models.SV(), 0.01 if context.quick else 1
    samplers = {
        "mixture": (pmcmc.SVGibbs(model), 75_000),
        "particle Gibbs": (pmcmc.ParticleGibbs(BootstrapFilter(model, 16)), 12_000),
        "PMMH": (pmcmc.PMMH(BootstrapFilter(model, 300)), 8000),
        "normal": (pmcmc.SVGibbs(model, "normal"), 20_000),
    }
    runs = {name: timed(sampler, y - y.mean(), int(share * draws), 1) for name, (sampler, draws) in samplers.items()}
    context.table("pound_samplers", compared(runs))


EXPERIMENTS = {"gibbs-schemes": gibbs_schemes, "sv-samplers": sv_samplers, "pound-samplers": pound_samplers}
