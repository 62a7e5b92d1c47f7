"""torchsmc, through its public calls."""

import functools
import time
import warnings

import torch

import pmcmc
import torchsmc
from benchmarks import job, models, outbreak
from benchmarks.outbreak_model import Outbreak

Y = torch.tensor(job.RETURNS, dtype=torch.float32)
POSTERIORS = 3  # one short chain gives only a rough effective sample size


def bootstrap(particles, threshold=0.5, **options):
    return torchsmc.BootstrapFilter(models.leverage_at(job.THETA), particles, ess_threshold=threshold, **options)


def likelihood(particles, threshold):
    pf = bootstrap(particles, threshold)
    return job.timed(lambda seed: pf.log_likelihood(Y, seed=seed), 30)


def with_gradient(pf, seed):
    total = pf.log_likelihood(Y, seed=seed)
    total.backward()
    return total.item()


def score():
    return job.timed(functools.partial(with_gradient, bootstrap(2000, gradient="score")), 10)


def soft():
    pf = bootstrap(2000, 1, gradient="soft")
    before = job.peak_megabytes()
    return job.timed(functools.partial(with_gradient, pf), 5) | {"note": f"{job.peak_megabytes() - before:.0f} MB"}


def stop_gradient():
    return job.timed(functools.partial(with_gradient, bootstrap(2000, gradient="stop-gradient")), 10)


def neural(series):
    model = models.TwoNetworks(job.NEURAL_WEIGHTS)
    pf = torchsmc.BootstrapFilter(model, job.NEURAL_PARTICLES, ess_threshold=1, gradient="stop-gradient")
    y = torch.tensor(job.NEURAL_SERIES[:series], dtype=torch.float32)

    def run(seed):
        mean = pf.log_likelihood(y, seed=seed).mean()
        mean.backward()
        return mean.item()

    return job.timed(run, 20)


def outbreak_likelihood():
    pf = torchsmc.BootstrapFilter(Outbreak(), outbreak.PARTICLES)
    return job.timed(lambda seed: pf.log_likelihood(outbreak.REPORTS, seed=seed), 30)


def smoothing():
    pf = bootstrap(job.SMOOTHING_PARTICLES)
    return job.timed(lambda seed: pf.sample_paths(Y, job.SMOOTHING_PATHS, seed=seed).square().mean(), 3)


def gibbs(iterations=50):
    """Seconds an iteration, the parameters' update included."""
    sampler = pmcmc.ParticleGibbs(bootstrap(job.GIBBS_PARTICLES))

    def run(seed):
        posterior = sampler.sample(Y, draws=iterations, warmup=0, chains=1, seed=seed, progress=False)
        beta0, beta1 = (posterior[name][:, posterior.path_draws, None] for name in ("beta0", "beta1"))
        return (beta0 + beta1 * posterior.paths).square().mean()  # the data pin this down, wherever the chain is

    result = job.timed(run, 2)
    return result | {"seconds": result["seconds"] / iterations}


def smc2():
    pf = torchsmc.BootstrapFilter(torchsmc.models.AR1Noise(), job.SMC2_STATE_PARTICLES)
    sampler = pmcmc.SMC2(pf, parameter_particles=job.SMC2_PARTICLES)
    return job.timed(lambda seed: sampler(job.AR1_NOISE, seed=seed).log_evidence, 3)


def posterior(make_model):
    """Whole default calls, each with a new sampler that makes its own choices. The first only compiles."""
    model = make_model()

    def chain(seed):
        start = time.process_time()
        draws = pmcmc.PMMH(model).sample(job.RETURNS, chains=1, seed=seed, progress=False)
        return job.chain(start, {name: draws[name][0] for name in draws})

    return [chain(seed) for seed in range(1 + POSTERIORS)][1:]


def online(method, **options):
    learner = method(torchsmc.models.AR1Noise(), job.ONLINE_PARTICLES, ess_threshold=1, **options)
    return job.timed(lambda seed: learner(job.AR1_NOISE, seed=seed).log_evidence, 5)


def chains():
    sampler = pmcmc.PMMH(bootstrap(job.PMMH_PARTICLES))

    def run(seed):
        return sampler.sample(Y, draws=400, warmup=200, seed=seed, progress=False).stats["log_likelihood"].mean()

    return job.timed(run, 1)


def batch():
    pf = bootstrap(2000)
    return job.timed(lambda seed: pf.log_likelihood(Y, replicates=16, seed=seed).mean(), 3)


def large():
    pf = bootstrap(200_000)
    return job.timed(lambda seed: pf.log_likelihood(Y[:500], seed=seed), 3)


def kalman(graph=False):
    exact = torchsmc.KalmanFilter(torchsmc.models.LocalLevel(torchsmc.Param(1.5), torchsmc.Param(0.7)).double())
    with torch.set_grad_enabled(graph):
        return job.timed(lambda seed: exact.log_likelihood(job.LEVEL).item(), 3000)


JOBS = {name: functools.partial(likelihood, *size) for name, size in job.LIKELIHOODS.items()}
JOBS |= {
    run.__name__: run for run in (score, soft, stop_gradient, smoothing, gibbs, smc2, chains, batch, large, kalman)
}
JOBS["outbreak"] = outbreak_likelihood
JOBS["leverage"] = functools.partial(posterior, models.Leverage)
JOBS["plain"] = functools.partial(posterior, models.Plain)
JOBS |= {name: functools.partial(neural, series) for name, series in job.NEURAL_BATCHES.items()}
JOBS["kalman_graph"] = functools.partial(kalman, graph=True)
JOBS["liu_west"] = functools.partial(online, torchsmc.LiuWestFilter, shrinkage=0.98)
JOBS["storvik"] = functools.partial(online, torchsmc.StorvikFilter)
JOBS["particle_learning"] = functools.partial(online, torchsmc.ParticleLearning)

if __name__ == "__main__":
    warnings.simplefilter("ignore", torchsmc.SMCWarning)  # the short chains have not converged, and need not
    job.main(JOBS)
