"""The S&P 500 example of Flury and Shephard (2011), as tabulated in Shephard's lectures (2015)."""

import pandas as pd

import pmcmc
import torchsmc

PUBLISHED = pd.DataFrame(
    {"published mean": [0.042, -0.141, 0.080, 0.982, -0.742], "published inefficiency": [15, 12, 18, 16, 6.4]},
    index=["mu", "beta0", "beta1", "phi", "rho"],
)


def flury_shephard(context):
    """The posterior of leverage SV on the S&P 500, from a modest PMMH run."""
    y = torchsmc.data.sp500_returns("1995", "1995" if context.quick else "2007")
    particles, draws, warmup = (100, 300, 300) if context.quick else (500, 2500, 1000)
    pf = torchsmc.BootstrapFilter(torchsmc.models.LeverageSV(), particles)
    posterior = pmcmc.PMMH(pf).sample(y, draws=draws, warmup=warmup, chains=2, seed=0)
    context.table("posterior", PUBLISHED.join(posterior.summary()[["mean", "sd", "mcse", "inefficiency", "r_hat"]]))
    context.table("correlations", pd.DataFrame({name: posterior[name].flatten() for name in PUBLISHED.index}).corr())
    context.figure("traces", posterior.plot_trace())
    result = pf(y, posterior.mean(), seed=0, functions={"volatility": pf.model.volatility})
    ax = pd.Series(result.functions["volatility"].mean, y.index).plot(figsize=(9, 3.5), linewidth=0.8)
    ax.set(xlabel="date", ylabel="filtered volatility (% a day)")
    context.figure("volatility", ax.figure)


EXPERIMENTS = {"flury-shephard": flury_shephard}
