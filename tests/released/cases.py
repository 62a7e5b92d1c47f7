"""The calls whose results each release stored. They use exported names only, so that any release can make them."""

import warnings

import numpy as np
import pandas as pd
from torch.distributions import Gamma, Normal

import pmcmc
import torchsmc
from tests.released import users
from torchsmc import Param, models

PAST, DRAWS, WARMUP = 12, 4, 6
VALUES = [0.3, -0.8, 1.1, 0.4, np.nan, -1.5, -0.2, 0.9, 1.7, 0.6, -0.4, 0.1, 1.2, -0.7, 0.5, 0.2]
Y = pd.Series(VALUES, pd.period_range("2001-01", periods=len(VALUES), freq="M"), name="y")
COMMAND = ["AR1Noise", "--warmup", str(WARMUP), "--chains", "1", "--quiet", "--overwrite"]


def bootstrap(model, particles=16, **options):
    return torchsmc.BootstrapFilter(model, particles, engine="tensor", **options)


def kalman(model):
    return torchsmc.KalmanFilter(model, engine="tensor")


def columns(count):
    return np.stack([np.roll(np.nan_to_num(VALUES), shift) for shift in range(count)], -1)


FILTERS = {
    "bootstrap": lambda: bootstrap(models.LeverageSV(), 64),
    "named-tuple": lambda: bootstrap(models.MarkovSwitchingSV(), 64),
    "score": lambda: bootstrap(users.Walk(), 64, gradient="score"),
    "guided": lambda: torchsmc.GuidedFilter(models.AR1Noise(), 64, engine="tensor"),
    "auxiliary": lambda: torchsmc.AuxiliaryFilter(users.Walk(), 64, engine="tensor"),
    "fused": lambda: torchsmc.BootstrapFilter(models.SV(), 64, engine="fused"),
    "kalman": lambda: kalman(models.LocalLinearTrend()),
    "finite": lambda: torchsmc.FiniteStateFilter(models.MarkovSwitching(), engine="tensor"),
    "rao-blackwell": lambda: torchsmc.RaoBlackwellisedFilter(models.SwitchingAR1Noise(), 64, engine="tensor"),
    "liu-west": lambda: torchsmc.LiuWestFilter(users.Walk(), 64, engine="tensor"),
    "liu-west-extended": lambda: torchsmc.LiuWestFilter(
        models.AR1Noise(sigma2=Param(1.0, Gamma(4.0, 4.0))), 64, conjugate=True, engine="tensor"
    ),
    "liu-west-gamma": lambda: torchsmc.LiuWestFilter(
        models.AR1Noise(), 64, variance_kernel="inverse-gamma", engine="tensor"
    ),
    "storvik": lambda: torchsmc.StorvikFilter(models.AR1Noise(), 64, engine="tensor"),
    "learning": lambda: torchsmc.ParticleLearning(models.LocalLevel(), 64, engine="tensor"),
    "learning-moments": lambda: torchsmc.ParticleLearning(models.StockWatson(), 64, engine="tensor"),
    "smc2": lambda: pmcmc.SMC2(bootstrap(users.Walk(), 8), 32),
    "smc2-exact": lambda: pmcmc.SMC2(kalman(models.LocalLevel()), 32),
}

BUILT_IN_SAMPLERS = {
    "pmmh": lambda: pmcmc.PMMH(bootstrap(models.LeverageSV())),
    "correlated": lambda: pmcmc.PMMH(bootstrap(models.SV(df=Param(8.0, Gamma(2.0, 0.1)))), correlated=True),
    "langevin": lambda: pmcmc.PMMH(bootstrap(models.ConjugateSV(), gradient="score"), langevin=True),
    "exact": lambda: pmcmc.PMMH(kalman(models.AR1Noise(alpha=0.0, beta=Param(0.5, Normal(0.0, 1.0))))),
    "particle-gibbs": lambda: pmcmc.ParticleGibbs(bootstrap(models.AR1Noise()), paths=2),
    "linear-gibbs": lambda: pmcmc.LinearGibbs(models.AR1Noise(), paths=2),
    "sv-gibbs": lambda: pmcmc.SVGibbs(models.SV(), paths=2),
}
USERS_SAMPLERS = {
    "users-pmmh": lambda: pmcmc.PMMH(bootstrap(users.Walk())),
    "users-correlated": lambda: pmcmc.PMMH(bootstrap(users.Walk()), correlated=True),
    "users-langevin": lambda: pmcmc.PMMH(bootstrap(users.Walk()), langevin=True),
    "users-exact": lambda: pmcmc.PMMH(kalman(users.Drift())),
    "users-particle-gibbs": lambda: pmcmc.ParticleGibbs(bootstrap(users.Regimes()), paths=2),
    "users-subclass": lambda: pmcmc.PMMH(bootstrap(users.HeavyTails())),
    "users-nested": lambda: pmcmc.PMMH(bootstrap(users.Shifted())),
}
SAMPLERS = BUILT_IN_SAMPLERS | USERS_SAMPLERS

# Every built-in model, with its data. Their checkpoints are written before the first draw.
MODELS = {name: (getattr(models, name), Y) for name in models.__all__} | {
    "ARMA": (lambda: models.ARMA(2, 1, sigma2=None), Y),
    "DynamicBeta": (models.DynamicBeta, 0.1 + Y / 50),
    "MultivariateLocalLevel": (lambda: models.MultivariateLocalLevel(2), columns(2)),
    "NelsonSiegel": (lambda: models.NelsonSiegel((3, 12, 60)), 5 + columns(3)),
}


def sample(sampler, checkpoint, draws=DRAWS, y=Y, seed=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The log-likelihood is too noisy|The chains disagree|The data push")
        sizes = {"draws": draws, "warmup": WARMUP, "chains": 1}
        return sampler.sample(y, **sizes, seed=seed, progress=False, checkpoint=checkpoint)


class Opened(Exception):
    """Raised in place of the first draw, once a checkpoint has been written or accepted."""


class IdleKernel:
    def start(self, generator):
        raise Opened


def open_checkpoint(model, y, path):
    sampler = pmcmc.PMMH(bootstrap(model))
    sampler.kernel = lambda *arguments: IdleKernel()
    try:
        sample(sampler, path, y=y, seed=0)
    except Opened:
        return
    raise AssertionError("The sampler did not reach its first draw.")


def carried_on(filter, state):
    """The log-likelihood of the rest of the data, and the last filtered mean."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The parameter particles")
        result = filter(Y[PAST:], state=state)
    mean = result.mean[-1] if isinstance(result.mean, tuple) else result.mean
    return np.array([result.log_predictive.sum().item(), mean[-1].flatten()[0].item()])
