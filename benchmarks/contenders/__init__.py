"""One script for each contender. `python -m benchmarks.contenders.NAME JOB` prints one line of JSON."""
