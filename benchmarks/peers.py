"""Installs the peers, each in an environment of its own, and runs contenders on one core."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import job

HOME = Path(os.environ.get("TORCHSMC_PEERS", job.ROOT / "benchmarks/.peers"))
INSTALLS = {
    "chopin": [["particles==0.4", "numpy<2"]],
    "jax_scan": [["jax==0.10.*"]],
    "pydpf_soft": [
        ["torch==2.13.0", "numpy", "pandas", "polars", "joblib"],
        ["--no-deps", "--ignore-requires-python", "pydpf==1.2.3"],
    ],
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def python_for(contender):
    if contender not in INSTALLS:
        return sys.executable
    folder = HOME / contender
    if not (folder / "ready").exists():
        print(f"Installing {contender} in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        for packages in INSTALLS[contender]:
            subprocess.run([folder / "bin/pip", "install", "-q", *packages], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"


def limit_program():
    """The C program, or None without a compiler or AVX-512."""
    cpu, program = Path("/proc/cpuinfo"), HOME / "limit"
    if not (shutil.which("cc") and cpu.exists() and "avx512dq" in cpu.read_text()):
        return None
    HOME.mkdir(exist_ok=True)
    source = job.ROOT / "benchmarks/contenders/limit.c"
    subprocess.run(["cc", "-O3", "-mavx512f", "-mavx512dq", "-mfma", source, "-lm", "-o", program], check=True)
    return program


def _pin():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def run(contender, jobs, answer=None, one_core=True, environment=None):
    """A contender's results by job. `answer` replies to what it asks on the way."""
    if contender == "limit":
        if (program := limit_program()) is None:
            return {}
        text = " ".join(map(str, job.RETURNS))
        return json.loads(subprocess.run([program], input=text, capture_output=True, text=True, preexec_fn=_pin).stdout)
    command = [python_for(contender), "-m", f"benchmarks.contenders.{contender}", *jobs]
    inherited = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    options = {"cwd": job.ROOT, "env": inherited | (ONE_THREAD if one_core else {}) | (environment or {})}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, preexec_fn=_pin if one_core else None, **options, **pipes) as process:
        for line in process.stdout:
            if "ask" not in (message := json.loads(line)):
                return message
            print(answer(message["ask"]), file=process.stdin, flush=True)
    raise RuntimeError(f"{contender} failed on {', '.join(jobs)}.")
