"""Cost for each particle and step across models, sizes and processors, and the time to a first result.

python -m benchmarks.scaling [FIGURE.png]
"""

import os
import subprocess
import sys
import tempfile

from benchmarks import job, peers

SIZES = [100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000]
FIRST_CALL = """
import time
start = time.perf_counter()
import torch
imported = time.perf_counter()
import torchsmc
from benchmarks.models import Leverage
torchsmc.BootstrapFilter(Leverage(), 2000).log_likelihood(torch.randn(3273))
print(imported - start, time.perf_counter() - start)
"""


def first_results():
    def launch(arguments, **environment):
        options = {
            "env": os.environ | environment,
            "cwd": job.ROOT,
            "capture_output": True,
            "text": True,
            "check": True,
        }
        return subprocess.run([sys.executable, *arguments], **options).stdout

    with tempfile.TemporaryDirectory() as cache:
        for label in ("New model, empty cache", "The same in a second process"):
            imported, total = map(float, launch(["-c", FIRST_CALL], TORCHSMC_CACHE_DIR=cache).split())
            print(f"{label}: {total:.2f} s in all, {total / imported:.2f} times `import torch` ({imported:.2f} s)")
    print(f"pmcmc --help: {job.timed(lambda _: len(launch(['-m', 'pmcmc', '--help'])), 3)['seconds']:.2f} s")


def plot(costs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, nanoseconds in costs.items():
        axes.loglog(SIZES, nanoseconds, marker="o", markersize=3, label=label)
    axes.set(xlabel="particles", ylabel="nanoseconds a particle and step")
    axes.grid(which="both", alpha=0.2)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    print(f"Processor: {peers.processor()}\n")
    first_results()
    native = peers.run("variants", ["models", "sizes", "tensor_sizes", "lengths"])
    narrow = peers.run("variants", ["models", "sizes"], avx2_only=True)
    print("\n| Model, N=2000 | Native (ns) | AVX2 only (ns) |\n|---|--:|--:|")
    for name, cost in native["models"].items():
        print(f"| {name} | {cost:.1f} | {narrow['models'][name]:.1f} |")
    print("\nNanoseconds at T = 3273 and at ten times that:", *(f"{cost:.2f}" for cost in native["lengths"]))
    costs = {"tensor engine": native["tensor_sizes"], "fused, AVX2 only": narrow["sizes"], "fused": native["sizes"]}
    for label, nanoseconds in costs.items():
        print(f"{label}:", *(f"{size}: {cost:.2f}," for size, cost in zip(SIZES, nanoseconds, strict=True)))
    if len(sys.argv) > 1:
        plot(costs, sys.argv[1])


if __name__ == "__main__":
    main()
