"""torchsmc on other models and sizes, in nanoseconds for each particle and step."""

import torch

import torchsmc
from benchmarks import job, models
from benchmarks.scaling import SIZES

Y = torch.tensor(job.RETURNS, dtype=torch.float32)


def cost(model, particles=2000, y=Y, engine="fused", repeats=3):
    model.set_params(job.THETA)
    pf = torchsmc.BootstrapFilter(model, particles, engine=engine)
    return 1e9 * job.timed(lambda seed: pf.log_likelihood(y, seed=seed), repeats)["seconds"] / particles / len(y)


def by_model():
    return {
        "Leverage SV, float32": cost(models.Leverage()),
        "Leverage SV, float64": cost(models.Leverage().double()),
        "Four-dimensional state": cost(models.FourFactors()),
        "Student t observation": cost(models.HeavyTails()),
        "Poisson observation": cost(models.Counts(), y=models.Counts().simulate(len(Y), seed=0).observations),
        "Discrete regime": cost(models.Regimes()),
    }


def by_size(engine, budget):
    return [cost(models.Leverage(), size, Y[: max(budget // size, 30)], engine, 1) for size in SIZES]


if __name__ == "__main__":
    job.main(
        {
            "models": by_model,
            "sizes": lambda: by_size("fused", 10**8),
            "tensor_sizes": lambda: by_size("tensor", 2 * 10**6),
            "lengths": lambda: [cost(models.Leverage(), y=Y.repeat(times)) for times in (1, 10)],
        }
    )
