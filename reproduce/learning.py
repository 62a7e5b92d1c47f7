"""The papers' simulation studies of online parameter learning."""

import warnings

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot as plt
from torch.distributions import InverseGamma

from torchsmc import KalmanFilter, LiuWestFilter, Param, ParticleLearning, SMCWarning, StorvikFilter, models

LEVELS = (0.025, 0.5, 0.975)


def three_learners(context):
    """Liu-West, Storvik and particle learning on an autoregression in noise (Lopes and Tsay's Example 4)."""
    steps, replicates, many = (40, 4, 5000) if context.quick else (200, 100, 100_000)
    y = models.AR1Noise(c0=1e-12).simulate(steps, seed=0).observations
    model, settings = models.AR1Noise(), {"particles": 1000, "ess_threshold": 1.0}  # the paper always resamples
    benchmark = ParticleLearning(model, many)(y, seed=0, quantiles=LEVELS)
    learners = {
        "Liu-West": LiuWestFilter(model, shrinkage=0.98, **settings),
        "Storvik": StorvikFilter(model, **settings),
        "Particle learning": ParticleLearning(model, **settings),
    }
    figure, axes = plt.subplots(4, 3, figsize=(11, 9), sharex=True, sharey="row", layout="constrained")
    rows = {}
    for label, learner in learners.items():
        result = learner(y, replicates=replicates, seed=1, quantiles=LEVELS)
        rows[label] = {}
        for name, row in zip(result.param_mean, axes, strict=True):
            errors = [result.param_quantiles[p][name] - benchmark.param_quantiles[p][name] for p in LEVELS]
            rows[label] |= _root_mean_square(name, torch.stack(errors, 1))
            for level, error, ax in zip(LEVELS, errors, row, strict=True):
                ax.plot(np.arange(1, steps + 1), error.square().mean(0).sqrt(), label=label)
                ax.set_title(f"{name}, {level:.1%} quantile")
        rows[label] |= _root_mean_square("log_evidence", result.log_evidence - benchmark.log_evidence)
    context.table("root_mean_squared_error", pd.DataFrame(rows))
    axes[0, 0].legend()
    figure.supxlabel("Observations")
    figure.supylabel(f"Root mean squared error over {replicates} runs")
    context.figure("root_mean_squared_error", figure)


def liu_west_variants(context):
    """Four Liu-West filters for a local level's noise variance (Lopes 2009), against the exact posterior."""
    steps, replicates = (40, 4) if context.quick else (200, 100)
    variants = {
        "blind, log": {"adapt": False},
        "blind, inverse-gamma": {"adapt": False, "variance_kernel": "inverse-gamma"},
        "adapted, log": {},
        "adapted, inverse-gamma": {"variance_kernel": "inverse-gamma"},
    }
    rows, prior = {}, InverseGamma(5.0, 0.4)
    for tau2 in (0.1,) if context.quick else (0.2, 0.1, 0.05):
        y = models.LocalLevel(0.1, tau2, 25.0, 1e-12).simulate(steps, seed=0).observations
        model = models.LocalLevel(Param(0.1, prior), tau2, 25.0, 100.0)
        logs = torch.linspace(-6, 1, 500)
        mass = (
            KalmanFilter(model).log_likelihood(y, {"sigma2": logs.exp()}) + prior.log_prob(logs.exp()) + logs
        ).detach()
        mean = mass.softmax(0) @ logs.exp().double()
        sd = (mass.softmax(0) @ (logs.exp() - mean).square().double()).sqrt()
        for discount in (0.75, 0.95):
            for label, options in variants.items():
                with warnings.catch_warnings(record=True) as raised:  # a collapse is one of the findings
                    warnings.simplefilter("always", SMCWarning)
                    result = LiuWestFilter(model, 2000, discount=discount, **options)(y, replicates=replicates, seed=1)
                errors = (result.param_mean["sigma2"][:, -1] - mean) / sd
                spread = result.param_variance["sigma2"][:, -1].sqrt().mean() / sd
                row = {"bias": errors.mean().item(), **_root_mean_square("error", errors), "sd_ratio": spread.item()}
                rows[tau2, discount, label] = row | {
                    "some_collapsed": any("collapsed" in str(w.message) for w in raised)
                }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["tau2", "discount", "filter"])
    context.table("final_mean_in_posterior_sds", table)


def _root_mean_square(name, errors):
    """Over all but the first dimension and then over the replicates, which give the standard error."""
    squares = errors.double().square().reshape(len(errors), -1).mean(1)
    value = squares.mean().sqrt().item()
    return {name: value, f"{name} (se)": squares.std().item() / len(squares) ** 0.5 / (2 * value)}


EXPERIMENTS = {"three-learners": three_learners, "liu-west-variants": liu_west_variants}
