"""NumPyro's NUTS over the parameters and the whole path, which is non-centred. It works in float32."""

import time

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal, TruncatedNormal, biject_to
from numpyro.infer import NUTS, init_to_value

from benchmarks import job

WARMUP = 500
DRAWS = 4000
Y = jnp.asarray(job.RETURNS, jnp.float32)
BOUNDS = {"beta1": {"low": 0.0}, "phi": {"low": -1.0, "high": 1.0}, "rho": {"low": -1.0, "high": 1.0}}
PRIORS = {name: TruncatedNormal(centre, 1.0, **BOUNDS.get(name, {})) for name, centre in job.START.items()}


def model():
    """A return is correlated with the shock that follows it, so it is normal given that shock."""
    mu, beta0, beta1, phi, rho = (numpyro.sample(name, prior) for name, prior in PRIORS.items())
    first = numpyro.sample("first", Normal()) / jnp.sqrt(1 - phi**2)
    shocks = numpyro.sample("shocks", Normal().expand(Y.shape).to_event())
    path = jax.lax.scan(lambda x, shock: (phi * x + shock, x), first, shocks)[1]
    sd = jnp.exp(beta0 + beta1 * path)
    numpyro.sample("y", Normal(mu + rho * sd * shocks, sd * jnp.sqrt(1 - rho**2)), obs=Y)


def leverage():
    """The kernel is driven directly, so that the whole chain can be compiled before the clock starts."""
    kernel = NUTS(model, init_strategy=init_to_value(values=job.START | {"first": 0.0, "shocks": jnp.zeros_like(Y)}))
    state = kernel.init(jax.random.key(0), WARMUP)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, {name: biject_to(prior.support)(state.z[name]) for name, prior in PRIORS.items()}

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=WARMUP + DRAWS)[1]).lower(state).compile()
    start = time.process_time()
    draws = jax.block_until_ready(chain(state))
    return [job.chain(start, {name: values[WARMUP:] for name, values in draws.items()})]


if __name__ == "__main__":
    job.main({"leverage": leverage})
