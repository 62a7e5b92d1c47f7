"""A hand-written `lax.scan` filter in float32, with stop-gradient resampling for the gradient."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from benchmarks import job


def log_likelihood(theta, key, count, threshold, differentiable=False):
    mu, beta0, beta1, phi, rho = theta
    equal = jnp.full(count, -jnp.log(count))

    def resample(x, log_weights, key):
        ends = jnp.ceil(jnp.cumsum(jnp.exp(log_weights)) * count - jax.random.uniform(key)).astype(int)
        marks = jnp.zeros(count + 1, int).at[jnp.clip(ends, 0, count)].add(1)
        parents = jnp.cumsum(marks)[:count].clip(max=count - 1)
        kept = log_weights[parents]
        return x[parents], equal + (kept - jax.lax.stop_gradient(kept) if differentiable else 0)

    def step(cloud, row):
        (x, log_weights), (y, key) = cloud, row
        for_resampling, for_moving = jax.random.split(key)
        log_weights += norm.logpdf(y, mu, jnp.exp(beta0 + beta1 * x))
        gain = jax.nn.logsumexp(log_weights)
        log_weights -= gain
        due = jnp.sum(jnp.exp(2 * log_weights)) * count * threshold >= 1
        x, log_weights = jax.lax.cond(due, resample, lambda x, w, _: (x, w), x, log_weights, for_resampling)
        shock = (y - mu) * jnp.exp(-beta0 - beta1 * x)
        x = phi * x + rho * shock + jnp.sqrt(1 - rho**2) * jax.random.normal(for_moving, (count,))
        return (x, log_weights), gain

    first, key = jax.random.split(key)
    x = jax.random.normal(first, (count,)) / jnp.sqrt(1 - phi**2)
    rows = jnp.asarray(job.RETURNS, jnp.float32), jax.random.split(key, len(job.RETURNS))
    return jax.lax.scan(step, (x, equal), rows)[1].sum()


THETA = jnp.array(list(job.THETA.values()))


def likelihood(count, threshold):
    compiled = jax.jit(functools.partial(log_likelihood, count=count, threshold=threshold))
    return job.timed(lambda seed: compiled(THETA, jax.random.key(seed)), 5)


def score():
    both = jax.jit(
        jax.value_and_grad(functools.partial(log_likelihood, count=2000, threshold=0.5, differentiable=True))
    )
    return job.timed(lambda seed: jax.block_until_ready(both(THETA, jax.random.key(seed)))[0], 3)


def neural_log_likelihood(weights, y, key):
    """Systematic resampling at every step."""
    moving, seeing, log_scale = weights
    count = job.NEURAL_PARTICLES

    def network(layers, x):
        return jnp.tanh(x @ layers[0] + layers[1]) @ layers[2] + layers[3]

    def step(cloud, row):
        (x, log_weights), (seen, key) = cloud, row
        for_resampling, for_moving = jax.random.split(key)
        points = (jnp.arange(count) + jax.random.uniform(for_resampling)) / count
        parents = jnp.searchsorted(jnp.cumsum(jnp.exp(jax.lax.stop_gradient(log_weights))), points).clip(max=count - 1)
        x = network(moving, x[parents]) + jnp.exp(log_scale) * jax.random.normal(for_moving, x.shape)
        kept = log_weights[parents]
        log_weights = kept - jax.lax.stop_gradient(kept) + norm.logpdf(seen, network(seeing, x)).sum(-1)
        total = jax.nn.logsumexp(log_weights)
        return (x, log_weights - total), total - jnp.log(count)

    first, key = jax.random.split(key)
    cloud = jax.random.normal(first, (count, len(log_scale))), jnp.full(count, -jnp.log(count))
    return jax.lax.scan(step, cloud, (y, jax.random.split(key, len(y))))[1].sum()


def neural(series):
    def layers(inner, outer):
        return jnp.array(inner), jnp.zeros(inner.shape[1]), jnp.array(outer), jnp.zeros(outer.shape[1])

    weights = (*(layers(*matrices) for matrices in job.NEURAL_WEIGHTS), jnp.zeros(2))
    y = jnp.array(job.NEURAL_SERIES[:series])
    each = jax.vmap(neural_log_likelihood, (None, 0, 0))
    both = jax.jit(jax.value_and_grad(lambda weights, key: each(weights, y, jax.random.split(key, series)).mean()))
    return job.timed(lambda seed: jax.block_until_ready(both(weights, jax.random.key(seed)))[0], 20)


JOBS = {name: functools.partial(likelihood, *size) for name, size in job.LIKELIHOODS.items()}
JOBS |= {name: functools.partial(neural, series) for name, series in job.NEURAL_BATCHES.items()}
JOBS |= {"score": score, "stop_gradient": score}

if __name__ == "__main__":
    job.main(JOBS)
