"""Installs the peers, each in an environment of its own, and runs contenders on one core."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import job

HOME = Path(os.environ.get("TORCHSMC_PEERS", job.ROOT / "benchmarks/.peers")).resolve()
CONTENDERS = job.ROOT / "benchmarks/contenders"
RELEASE = "010fef1"
INSTALLS = {
    "chopin": [["particles==0.4", "numpy<2"]],
    "jax_scan": [["jax==0.10.*", "numpyro==0.22.*"]],
    "pypomp_sir": [["jax==0.10.*", "pypomp==1.1.0"]],
    "pydpf_soft": [
        ["torch==2.13.0", "numpy", "pandas", "polars", "joblib"],
        ["--no-deps", "--ignore-requires-python", "pydpf==1.2.3"],
    ],
}
SHARES = {"numpyro_nuts": "jax_scan"}  # contenders that live in another's environment
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
AVX2_LEVEL = "x86-64-v3"
AVX2_ONLY = {"TORCHSMC_CPU": AVX2_LEVEL, "XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}
# What lets a compiler turn a loop over lanes into one instruction. Sums may not be regrouped, which would break `exp`.
C_OPTIONS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-ffinite-math-only", "-fno-signed-zeros"]


class UnavailableError(Exception):
    """A contender cannot run on this machine; the message says what it needs."""


def _cpu_fact(name):
    """A line of Linux's description of the processor, or nothing."""
    file = Path("/proc/cpuinfo")
    lines = file.read_text().splitlines() if file.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")


def _cpu_has(flag):
    return flag in _cpu_fact("flags").split()


def processor():
    """Its name, and its widest vectors."""
    name = _cpu_fact("model name") or platform.processor() or platform.machine()
    return name + (", with AVX-512" if _cpu_has("avx512f") else ", with AVX2" if _cpu_has("avx2") else "")


def python_for(contender):
    name = SHARES.get(contender, contender)
    if name not in INSTALLS:
        return sys.executable
    folder = HOME / name
    ready = folder / "ready"
    wanted = json.dumps(INSTALLS[name])
    if not ready.exists() or ready.read_text() != wanted:
        print(f"Installing {name} in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        for packages in INSTALLS[name]:
            subprocess.run([folder / "bin/pip", "install", "-q", *packages], check=True)
        ready.write_text(wanted)
    return folder / "bin/python"


def limit_program(avx2_only):
    """The C program, compiled for this processor."""
    if not shutil.which("cc"):
        raise UnavailableError("it needs GCC or Clang as `cc`")
    if avx2_only:
        target = [f"-march={AVX2_LEVEL}"]
    elif platform.machine() == "x86_64":
        target = ["-march=native", "-mprefer-vector-width=512"]
    else:
        target = []
    HOME.mkdir(parents=True, exist_ok=True)
    program = HOME / "limit"
    subprocess.run(["cc", *C_OPTIONS, *target, CONTENDERS / "limit.c", "-lm", "-o", program], check=True)
    return program


def rscript():
    """An Rscript that has stochvol: the user's, or else one from conda-forge."""
    folder = HOME / "stochvol"
    own = folder / "bin/Rscript"
    for program in filter(None, map(shutil.which, ("Rscript", own))):
        if subprocess.run([program, "-e", "library(stochvol)"], capture_output=True).returncode == 0:
            return program
    if not shutil.which("micromamba"):
        raise UnavailableError("it needs an Rscript that has stochvol, or micromamba to install one")
    print(f"Installing stochvol in {folder}", file=sys.stderr)
    install = ["micromamba", "create", "-q", "-y", "-p", folder, "-c", "conda-forge", "r-stochvol=3.2"]
    subprocess.run(install, stdout=sys.stderr, check=True)
    return own


def release_folder():
    """The packages of the earlier release, from git's history."""
    folder = HOME / RELEASE
    if not (folder / "ready").exists():
        command = ["git", "archive", RELEASE, "torchsmc", "pmcmc"]
        if (
            not shutil.which("git")
            or (archive := subprocess.run(command, cwd=job.ROOT, capture_output=True)).returncode
        ):
            raise UnavailableError(f"it needs git, and a clone whose history has {RELEASE}")
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        (folder / "ready").touch()
    return folder


def _pin():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _command(contender, avx2_only):
    if contender == "limit":
        return [limit_program(avx2_only)]
    if contender == "stochvol":
        return [rscript(), CONTENDERS / "stochvol.R"]
    return [python_for(contender), "-m", f"benchmarks.contenders.{contender}"]


def run(contender, jobs, one_core=True, avx2_only=False):
    """A contender's results by job. Those that are not in Python read the returns from standard input."""
    if avx2_only and not _cpu_has("avx2"):
        raise UnavailableError("it needs Linux on a processor with AVX2")
    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    environment |= ONE_THREAD if one_core else {}
    environment |= AVX2_ONLY if avx2_only else {}
    environment["PYTHONPATH"] = str(job.ROOT)
    done = subprocess.run(
        [*_command(contender, avx2_only), *jobs],
        cwd=release_folder() if contender == "release" else job.ROOT,  # Python imports from there first
        env=environment,
        preexec_fn=_pin if one_core else None,
        input=" ".join(map(str, job.RETURNS)),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])
