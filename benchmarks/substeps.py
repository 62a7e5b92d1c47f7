"""CPU seconds to a simulator's first likelihood, by its number of substeps: `python -m benchmarks.substeps`.

Each count gets a new process and an empty cache. Imports are not counted.
"""

import os
import subprocess
import sys
import tempfile
import time

import torch

import torchsmc
from benchmarks import outbreak
from benchmarks.outbreak_model import Outbreak

COUNTS = (1, 7, 56, 365)


def first_result(substeps):
    torch.set_num_threads(1)
    pf = torchsmc.BootstrapFilter(Outbreak(substeps), 100, engine="fused")
    start = time.process_time()
    pf.log_likelihood(outbreak.REPORTS, replicates=1, seed=0)
    return time.process_time() - start


def main():
    print("| Substeps | Seconds |\n|--:|--:|")
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-W", "ignore", "-m", "benchmarks.substeps", str(count)]
            seconds = subprocess.check_output(command, env=os.environ | {"TORCHSMC_CACHE_DIR": cache}, text=True)
        print(f"| {count} | {float(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(first_result(int(sys.argv[1])))
    else:
        main()
