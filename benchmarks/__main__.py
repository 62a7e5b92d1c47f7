"""Sets up the peers, checks that all contenders compute the same value, and prints the table.

python -m benchmarks [--rounds R] [JOB ...]
"""

import argparse
import functools
import itertools
import statistics
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks import job, peers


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
    Row("Resampling at every step", "always", "jax_scan", 9, 1.2),
    Row("Likelihood, N=200", "small", "chopin", 150, 4.5),
    Row("Likelihood and score", "score", "jax_scan", 8, 1.4),
    Row("Soft resampling, forward and backward", "soft", "pydpf_soft", 1.5, 4),
    Row("PMMH, CPU time for one effective draw", "pmmh", "chopin", 300, 0.6),
    Row("Particle Gibbs, an iteration", "gibbs", "chopin", 20, 12),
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
    "plain_numpy": "NumPy",
    "statsmodels_kalman": "statsmodels",
    "one_core": "one core",
}
SLOW = {"pmmh", "smc2"}  # one round is enough
ALONE = {"soft", "pmmh"}  # these need a process of their own: for peak memory, and to talk


@functools.cache
def _answering_filter():
    from benchmarks.contenders import ours

    return ours.bootstrap(job.PMMH_PARTICLES), ours.Y, itertools.count()


def answer(values):
    pf, y, seeds = _answering_filter()
    return pf.log_likelihood(y, values, seed=next(seeds)).item()


def per_effective_draw(result):
    """A chain's seconds for each effective draw of its slowest parameter. Its value is the mean of rho, in sds."""
    from pmcmc.results import mixing

    draws = np.stack(list(result["draws"].values()), -1)[None]
    ess = mixing.bulk_ess(draws).min()
    return {
        "seconds": result["seconds"] / ess,
        "note": f"ESS {ess:.0f}",
        "values": [np.mean(result["draws"]["rho"]) / 0.0416],
    }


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
            script = "ours" if contender in ("one_core", "all_cores") else contender
            for name, result in peers.run(script, list(jobs), answer, one_core=contender != "all_cores").items():
                results[contender, name].append(per_effective_draw(result) if "draws" in result else result)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(dict.fromkeys(row.job for row in ROWS)))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.jobs) - {row.job for row in ROWS}:
        parser.error(f"there is no job {unknown.pop()}")
    rows = [row for row in ROWS if not options.jobs or row.job in options.jobs]
    results, disagreements = measure(rows, options.rounds), []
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
        figures = " | ".join(np.format_float_positional(x, 3, False, False, "-") for x in (theirs, ours, theirs / ours))
        target = "" if row.target is None else f"{row.target:.3g}" + " (short)" * bool(theirs / ours < row.target)
        print(f"| {row.work}{notes} | {NAMES[row.peer]} | {figures} | {target} |")
    if disagreements:
        raise SystemExit("The contenders disagree.\n" + "\n".join(disagreements))


if __name__ == "__main__":
    main()
