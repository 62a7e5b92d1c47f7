"""The `pydpf` package: soft resampling at every step, forward and backward."""

import pydpf
import torch

from benchmarks import job

theta = torch.tensor(list(job.THETA.values()), requires_grad=True)
y = torch.tensor(job.RETURNS, dtype=torch.float32).view(-1, 1, 1)


class Start(pydpf.Module):
    def sample(self, batch_size, n_particles, **_):
        return torch.randn(batch_size, n_particles, 1) * (1 - theta[3] ** 2).rsqrt()


class Move(pydpf.Module):
    def sample(self, prev_state, control, **_):
        mu, beta0, beta1, phi, rho = theta
        shock = (control - mu) * torch.exp(-beta0 - beta1 * prev_state)
        return phi * prev_state + rho * shock + (1 - rho**2).sqrt() * torch.randn_like(prev_state)


class Observe(pydpf.Module):
    def score(self, state, observation, **_):
        log_sd = theta[1] + theta[2] * state[..., 0]
        return -0.5 * ((observation - theta[0]) * torch.exp(-log_sd)) ** 2 - log_sd - 0.9189385


def run(seed):
    torch.manual_seed(seed)
    smc = pydpf.SoftDPF(pydpf.FilteringModel(prior_model=Start(), dynamic_model=Move(), observation_model=Observe()))
    total = smc(2000, len(y) - 1, pydpf.LogLikelihoodFactors(), y, control=y.roll(1, 0)).sum()
    total.backward()
    return total.item()


def soft():
    before = job.peak_megabytes()
    return job.timed(run, 2, warm_up=False) | {"note": f"{job.peak_megabytes() - before:.0f} MB"}


if __name__ == "__main__":
    job.main({"soft": soft})
