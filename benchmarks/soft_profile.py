"""Where a step of soft resampling spends its time: `python -m benchmarks.soft_profile`.

Each row is a forward and a backward pass at N = 2000 on one core, and adds work to the row before it.
"""

import functools
import statistics

import torch

from benchmarks import job, models, peers
from benchmarks.contenders.ours import Y, bootstrap, with_gradient
from torchsmc import Step, laws
from torchsmc.resampling.differentiable import soft
from torchsmc.resampling.schemes import systematic

PARTICLES, ROUNDS = 2000, 3


def bare_loop(resample, seed):
    """No checks, no missing values and no batch: the least that an eager loop over this model can do."""
    model, total = models.leverage_at(job.THETA), 0
    steps = map(Step, torch.arange(len(Y)), Y.roll(1), torch.arange(len(Y)) > 0, torch.zeros(len(Y), 0))
    with laws.unvalidated(), laws.looking(), model.using(model.param_values()):
        x, log_weights = model.initial().rsample((1, PARTICLES)), 0
        for y, step in zip(Y, steps, strict=True):
            x = laws.draw(model.transition(x, step), x)
            earned = laws.log_density(model.observation(x, step), y, 2)
            if resample:
                gain = (log_weights := log_weights + earned).logsumexp(-1, keepdim=True)
                x, log_weights, _ = soft(x, log_weights - gain, systematic, alpha=0.5)
            total = total + (gain if resample else earned)
    total.sum().backward()
    return seed


def main():
    torch.set_num_threads(1)
    rows = {
        "The model's two methods, a draw and a density": functools.partial(bare_loop, False),
        "With weights and soft resampling, in a bare loop": functools.partial(bare_loop, True),
        "The tensor engine": functools.partial(
            with_gradient, bootstrap(PARTICLES, 1, gradient="soft", engine="tensor")
        ),
    }
    seconds = {name: [] for name in (*rows, "pydpf")}
    for _ in range(ROUNDS):
        for name, run in rows.items():
            seconds[name].append(job.timed(run, 1, warm_up=False)["seconds"])
        seconds["pydpf"].append(peers.run("pydpf_soft", ["soft"])["soft"]["seconds"])
    print("| Work | Microseconds a step |\n|---|--:|")
    for name, each in seconds.items():
        print(f"| {name} | {1e6 * statistics.median(each) / len(Y):.0f} |")


if __name__ == "__main__":
    main()
