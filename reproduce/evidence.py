"""Likelihoods and Bayes factors where the exact answer is known, after Lopes's slides on parameter learning."""

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot as plt
from scipy import stats

import torchsmc
from torchsmc import BootstrapFilter, KalmanFilter, ParticleLearning, models, plot


def likelihood_grid(context):
    """The local level model's likelihood over both variances: exact, and from 1,000 particles."""
    points = 6 if context.quick else 30
    y = models.LocalLevel(1.0, 0.5, c0=0.0).simulate(100, seed=0).observations
    model = models.LocalLevel(c0=100.0)
    grid = {"sigma2": np.linspace(0.1, 2, points), "tau2": np.linspace(0.1, 3, points)}
    filters = {"Kalman filter": KalmanFilter(model), "Bootstrap filter": BootstrapFilter(model, 1000)}
    surfaces = {name: torchsmc.likelihood_surface(each, y, grid, seed=0) for name, each in filters.items()}
    exact = surfaces["Kalman filter"].log_likelihood
    near = exact > exact.max() - 3  # about the 95% confidence region
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rows = {}
    for (name, surface), ax in zip(surfaces.items(), axes, strict=True):
        error = surface.log_likelihood - exact
        rows[name] = surface.best | {
            "maximum": float(surface.log_likelihood.max()),
            "rms error within 3 of the maximum": float(error[near].square().mean().sqrt()),
            "worst error": float(error.abs().max()),
        }
        plot.surface(surface, ax=ax)
        ax.set_title(name)
    context.table("grid", pd.DataFrame(rows).T)
    context.figure("grid", figure)


def bayes_factors(context):
    """Sequential probabilities of 31 values of an AR coefficient, by particle learning and exactly."""
    steps, particles, count = (40, 500, 4) if context.quick else (200, 10_000, 31)
    y = models.AR1Noise().simulate(steps, seed=0).observations
    family = {f"{beta:.2f}": models.AR1Noise(alpha=0.0, beta=beta) for beta in np.linspace(0.7, 1, count)}
    found = torchsmc.compare({name: ParticleLearning(model, particles) for name, model in family.items()}, y, seed=0)
    exact = torch.stack([_exact_evidence(model, y) for model in family.values()])
    table = found.summary().drop(columns="log_bayes_factor")
    table["exact log_evidence"], table["exact probability"] = exact[:, -1].numpy(), exact[:, -1].softmax(0).numpy()
    context.table("evidence", table.rename_axis("beta"))
    errors = {
        "log evidence": torch.stack(list(found.log_predictive.values())).cumsum(-1) - exact,
        "probability": torch.stack(list(found.probabilities.values())) - exact.softmax(0),
    }
    rows = {name: {"rms": float(e.square().mean().sqrt()), "worst": float(e.abs().max())} for name, e in errors.items()}
    context.table("errors_over_all_models_and_times", pd.DataFrame(rows).T)
    ax = plot.model_probabilities(found)
    ax.set_title("Each model fixes beta; the truth is 0.9")
    context.figure("probabilities", ax.figure)
    ax = plot.bayes_factors(found, "0.90", ["0.70", "0.80", "1.00"])
    others = exact[[list(family).index(name) for name in ("0.70", "0.80", "1.00")]]
    ax.plot((others - exact[list(family).index("0.90")]).T, "k:", linewidth=1, label=["exact", None, None])
    ax.legend(title="beta")
    context.figure("bayes_factors", ax.figure)


def _exact_evidence(model, y, points=50):
    """log p(y_1..t) `[T]`, from Kalman filters over a grid of the two log variances."""
    values, priors = np.geomspace(0.03, 20, points), model.declared_params()
    masses = [
        torch.tensor(values * stats.invgamma.pdf(values, float(prior.concentration), scale=float(prior.rate)))
        for prior in (priors["tau2"].prior, priors["sigma2"].prior)
    ]
    weights = torch.outer(*masses).flatten()
    with torch.no_grad():
        result = KalmanFilter(model)(y, {"tau2": values[:, None], "sigma2": values})
    return (result.log_predictive.flatten(0, 1).cumsum(-1) + (weights / weights.sum()).log()[:, None]).logsumexp(0)


EXPERIMENTS = {"likelihood-grid": likelihood_grid, "bayes-factors": bayes_factors}
