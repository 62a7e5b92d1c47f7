"""The `particles` package of Chopin and Papaspiliopoulos, in float64."""

import functools
from collections import OrderedDict

import numpy as np
import particles
from particles import distributions, mcmc, smc_samplers, state_space_models

from benchmarks import job


class LeverageSV(state_space_models.StateSpaceModel):
    default_params = job.THETA

    def PX0(self):
        return distributions.Normal(0, (1 - self.phi**2) ** -0.5)

    def PX(self, t, xp):
        shock = (job.RETURNS[t - 1] - self.mu) * np.exp(-self.beta0 - self.beta1 * xp)
        return distributions.Normal(self.phi * xp + self.rho * shock, (1 - self.rho**2) ** 0.5)

    def PY(self, t, xp, x):
        return distributions.Normal(self.mu, np.exp(self.beta0 + self.beta1 * x))


class AR1Noise(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(self.alpha, np.sqrt(10 * self.beta**2 + self.tau2))

    def PX(self, t, xp):
        return distributions.Normal(self.alpha + self.beta * xp, np.sqrt(self.tau2))

    def PY(self, t, xp, x):
        return distributions.Normal(x, np.sqrt(self.sigma2))


BOUNDS = {"beta1": (0, 50), "phi": (-1, 1), "rho": (-1, 1)}
PRIOR = distributions.StructDist(
    {
        name: distributions.TruncNormal(centre, 1, *BOUNDS[name]) if name in BOUNDS else distributions.Normal(centre, 1)
        for name, centre in job.START.items()
    }
)


def record(values):
    return np.array([tuple(values[name] for name, _ in PRIOR.dtype)], dtype=PRIOR.dtype)


def filtered(seed, count, threshold=0.5, **options):
    np.random.seed(seed)
    model = state_space_models.Bootstrap(ssm=LeverageSV(), data=job.RETURNS)
    smc = particles.SMC(fk=model, N=count, ESSrmin=threshold, collect="off", **options)
    smc.run()
    return smc


def likelihood(count, threshold):
    return job.timed(lambda seed: filtered(seed, count, threshold).logLt, 2)


def smoothing():
    def run(seed):
        history = filtered(seed, job.SMOOTHING_PARTICLES, store_history=True).hist
        return np.mean(np.square(history.backward_sampling_mcmc(job.SMOOTHING_PATHS)))

    return job.timed(run, 1)


def gibbs():
    """Seconds an iteration. The package leaves the parameters' update to the user, so here it is free."""

    class Gibbs(mcmc.ParticleGibbs):
        def update_theta(self, theta, x):
            return theta

    options = {"Nx": job.GIBBS_PARTICLES, "theta0": record(job.THETA), "backward_step": True}
    sampler = Gibbs(niter=4, ssm_cls=LeverageSV, prior=PRIOR, data=job.RETURNS, **options)
    sampler.step0()

    def run(seed):
        sampler.step(seed + 1)
        return np.mean(np.square(job.THETA["beta0"] + job.THETA["beta1"] * np.array(sampler.x)))

    return job.timed(run, 2)


def smc2():
    def given_tau2(centre):
        return distributions.Cond(lambda theta: distributions.Normal(centre, np.sqrt(theta["tau2"])))

    laws = OrderedDict(tau2=distributions.InvGamma(5, 2.5), sigma2=distributions.InvGamma(5, 5))
    prior = distributions.StructDist(OrderedDict(**laws, alpha=given_tau2(0.0), beta=given_tau2(0.9)))

    def run(seed):
        np.random.seed(seed)
        options = {"init_Nx": job.SMC2_STATE_PARTICLES, "wastefree": False, "len_chain": 4}
        model = smc_samplers.SMC2(ssm_cls=AR1Noise, prior=prior, data=job.AR1_NOISE, **options)
        smc = particles.SMC(fk=model, N=job.SMC2_PARTICLES)
        with np.errstate(invalid="ignore"):
            smc.run()
        return smc.logLt

    return job.timed(run, 1, warm_up=False)


if __name__ == "__main__":
    jobs = {name: functools.partial(likelihood, *size) for name, size in job.LIKELIHOODS.items()}
    job.main(jobs | {function.__name__: function for function in (smoothing, gibbs, smc2)})
