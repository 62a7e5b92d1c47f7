"""Sets up the peers, checks that all contenders compute the same value, and prints the tables.

python -m benchmarks [--rounds R] [JOB ...]
"""

import argparse
import statistics
import sys
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks import chains, job, peers, posteriors


class Row(NamedTuple):
    work: str
    job: str
    peer: str
    target: float | None
    tolerance: float  # between the contenders' mean values: about five standard errors


ROWS = [
    Row("Likelihood, N=2000, threshold 0.5", "likelihood", "chopin", 50, 1.5),
    Row("The same", "likelihood", "jax_scan", 9, 1.1),
    Row("The same", "likelihood", "limit", 1 / 1.5, 0.6),
    Row("The same, AVX2 only", "avx2", "jax_scan", 9, 1.1),
    Row("The same", "avx2", "limit", 1 / 1.25, 0.6),
    Row("Resampling at every step", "always", "jax_scan", 9, 1.2),
    Row("Likelihood, N=200", "small", "chopin", 150, 4.5),
    Row("Likelihood and score", "score", "jax_scan", 8, 1.4),
    Row("Soft resampling, forward and backward", "soft", "pydpf_soft", 20, 4),
    Row("Stop-gradient, forward and backward", "stop_gradient", "jax_scan", 3, 1.4),
    Row("The same with two networks of 16 units, one series", "neural", "jax_scan", 1, 1.5),
    Row("The same, 16 series", "neural_batch", "jax_scan", 2, 0.5),
    Row("An SIR model's likelihood, N=5000", "outbreak", "plain_numpy", 10, 0.5),
    Row("The same", "outbreak", "pypomp_sir", None, 0.5),
    Row("Particle Gibbs, an iteration", "gibbs", "chopin", 20, 0.05),
    Row("Filtering and 1000 backward paths", "smoothing", "chopin", 20, 1),
    Row("SMC2", "smc2", "chopin", 20, 2.5),
    Row("Liu-West", "liu_west", "plain_numpy", 5, 0.7),
    Row("Storvik", "storvik", "plain_numpy", 5, 0.5),
    Row("Particle learning", "particle_learning", "plain_numpy", 5, 0.5),
    Row("Kalman likelihood, T=1000", "kalman", "statsmodels_kalman", 1, 1e-6),
    Row("The same, ready for `backward()`", "kalman_graph", "statsmodels_kalman", None, 1e-6),
    Row("Two chains on two cores", "chains", "one_core", 1.8, 0),
    Row("A batch on two cores", "batch", "one_core", 1.8, 0),
    Row("One filter, N=200,000, on two cores", "large", "one_core", None, 0),
]
NAMES = {
    "chopin": "particles",
    "jax_scan": "JAX scan",
    "limit": "C limit",
    "pydpf_soft": "pydpf",
    "pypomp_sir": "pypomp",
    "plain_numpy": "NumPy",
    "statsmodels_kalman": "statsmodels",
    "one_core": "one core",
}
SLOW = {"smc2"}  # one round is enough
ALONE = {"soft", "avx2"}  # these need a process of their own: for peak memory, and for their settings


def run(contender, jobs):
    """A contender's results by job, or none if it cannot run here."""
    try:
        if jobs == ["avx2"]:
            return {"avx2": peers.run(contender, ["likelihood"], avx2_only=True)["likelihood"]}
        script = "ours" if contender in ("one_core", "all_cores") else contender
        return peers.run(script, jobs, one_core=contender != "all_cores")
    except peers.UnavailableError as error:
        print(f"Skipped {', '.join(jobs)} by {NAMES.get(contender, 'torchsmc')}: {error}.", file=sys.stderr)
        return {}


def measure(rows, rounds):
    """Each contender's results by job, one for each of the interleaved rounds."""
    results = defaultdict(list)
    for round_ in range(rounds):
        wanted = defaultdict(dict)
        for row in rows:
            if round_ == 0 or row.job not in SLOW:
                for contender in ("all_cores" if row.peer == "one_core" else "ours", row.peer):
                    wanted[contender, row.job if row.job in ALONE else None][row.job] = None
        for (contender, _), jobs in wanted.items():
            for name, result in run(contender, list(jobs)).items():
                results[contender, name].append(result)
    return results


def print_table(rows, rounds):
    """Measure and print the rows, and return the disagreements."""
    results = measure(rows, rounds)
    disagreements = []
    print("| Work | Against | Theirs (ms) | Ours (ms) | Ratio | Target |\n|---|---|--:|--:|--:|--:|")
    for row in rows:
        sides = results[row.peer, row.job], results["all_cores" if row.peer == "one_core" else "ours", row.job]
        if not sides[0]:
            continue
        values = [np.mean(side[0]["values"]) for side in sides]
        if not abs(values[0] - values[1]) <= row.tolerance:
            disagreements.append(f"{row.work}: {NAMES[row.peer]} gives {values[0]:.3f}, and torchsmc {values[1]:.3f}.")
        theirs, ours = (1000 * statistics.median(result["seconds"] for result in side) for side in sides)
        notes = f" ({sides[0][0]['note']} against our {sides[1][0]['note']})" if "note" in sides[0][0] else ""
        figures = f"{job.figure(theirs)} | {job.figure(ours)} | {job.against_target(theirs / ours, row.target)}"
        print(f"| {row.work}{notes} | {NAMES[row.peer]} | {figures} |")
    return disagreements


def main():
    known = [*dict.fromkeys(row.job for row in ROWS), *(row.name for row in posteriors.ROWS), chains.JOB]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(known))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(known):
        parser.error(f"there is no job {unknown.pop()}")
    jobs = options.jobs or known
    disagreements = []
    print(f"Processor: {peers.processor()}")
    if rows := [row for row in ROWS if row.job in jobs]:
        print()
        disagreements += print_table(rows, options.rounds)
    if rows := [row for row in posteriors.ROWS if row.name in jobs]:
        print()
        disagreements += posteriors.print_table(rows)
    if chains.JOB in jobs:
        print()
        chains.print_table(options.rounds)
    if disagreements:
        raise SystemExit("The contenders disagree.\n" + "\n".join(disagreements))


if __name__ == "__main__":
    main()
