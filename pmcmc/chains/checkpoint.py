"""A run's chains on disk, so that the same call can carry on from them."""

import contextlib
import glob
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pmcmc.chains import digests, identity, version_1
from pmcmc.chains.chain import Chain, Kernel, Plan
from pmcmc.targets.streams import generator_for
from torchsmc.errors import warn
from torchsmc.model import Model
from torchsmc.support import storage
from torchsmc.support.trees import tree_map

_FORMAT = "pmcmc checkpoint"
_VERSION = 2
_FIRST_PAUSE = 0.2  # seconds between writes
_LONGEST_PAUSE = 10.0
_PAUSE_PER_WRITE = 100  # a large file is written less often, so writing never takes over 1% of one core
_FAILURES_TO_WARN = 3  # writes in a row; fewer are a passing refusal
_REHEARSED = 3  # iterations by which to recognise a model whose caches differ
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def read(path: storage.PathLike) -> dict[str, Any] | None:
    """A checkpoint's content, or None if there is no such file yet."""
    if not Path(path).exists():
        return None
    version, content = storage.load(path, _FORMAT, _VERSION)
    return content | {"version": version}


class Checkpoint:
    """The file of one run.

    Args:
        settings: plain values by name, which a continuation must share.
        data: the same for the observations and the inputs, which are stored as hashes, as the parts of the model are.
    """

    def __init__(self, path: storage.PathLike, settings: dict[str, Any], data: dict[str, Any], model: Model) -> None:
        self.path = Path(path)
        self.settings = settings
        self.model = model
        self.data = {name: digests.digest(values) for name, values in data.items()}
        self.parts = identity.describe_model(model)
        self._cacheless = identity.describe_without_caches(model)
        self._stored = read(path)
        self.seed: int | None = None if self._stored is None else self._stored["seed"]
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._written = -1
        self._failures = 0
        self._due = 0.0
        self._pause = _FIRST_PAUSE

    def open(self, plan: Plan, kernel: Kernel) -> list[Chain]:
        """The chains so far. A new file is written at once, so that a bad path costs no sampling."""
        if self._cacheless is not None:
            self._cacheless["the first iterations"] = _rehearsal(kernel, plan.seed)
        stored = self._stored
        self._stored = None
        if stored is None:
            self.seed = plan.seed
            chains = [Chain() for _ in range(plan.chains)]
            self._write(chains)
            return chains
        self._compare(stored, plan.seed)
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.????????.part"):  # left by a killed run
            with contextlib.suppress(OSError):
                draft.unlink()
        chains = [_unpacked(chain, plan) for chain in stored["chains"]]
        self._written = sum(chain.done for chain in chains)
        return chains

    def update(self, chains: list[Chain]) -> None:
        """Write in the background if it is time. A write that fails is tried again later, and the run goes on."""
        if self._writing is not None and self._writing.done():
            finished = self._writing
            self._writing = None
            self._review(finished)
        if self._writing is None and time.monotonic() >= self._due:
            self._writing = self._writer.submit(self._write, list(chains))

    def close(self, chains: list[Chain]) -> str | None:
        """Write what the file still lacks. If that fails, return why."""
        try:
            self._writer.shutdown()
            self._write(chains)
        except (Exception, KeyboardInterrupt) as error:
            return f"The checkpoint is not up to date. {str(error) or f'Writing {self.path} was cut short.'}"
        return None

    def _review(self, write: "Future[None]") -> None:
        try:
            write.result()
        except (OSError, MemoryError) as error:
            self._due = time.monotonic() + self._pause
            self._failures += 1
            if self._failures == _FAILURES_TO_WARN:
                warn(f"The checkpoint is falling behind, and the run carries on without waiting for it. {error}")
        else:
            self._failures = 0

    def _write(self, chains: list[Chain]) -> None:
        if (done := sum(chain.done for chain in chains)) == self._written:
            return
        before = time.thread_time()
        content = {"settings": self.settings, "digests": self.data | self.parts, "seed": self.seed, "python": _PYTHON}
        if self._cacheless is not None:
            content["without caches"] = self._cacheless
        storage.save(self.path, _FORMAT, _VERSION, content | {"chains": [_packed(chain) for chain in chains]})
        self._written = done
        if done:
            self._due = time.monotonic() + max(self._pause, _PAUSE_PER_WRITE * (time.thread_time() - before))
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _compare(self, stored: dict[str, Any], seed: int) -> None:
        old = stored["settings"] | {"seed": stored["seed"]}
        new = self.settings | {"seed": seed}
        names = [name for name in old if name in new and old[name] != new[name]]  # a later release may add settings
        changes = [f"{name} ({old[name]} then, {new[name]} now)" for name in names]
        if "model" not in names:
            then = stored["digests"]
            now = self.parts
            if stored["version"] == 1:
                then, now = version_1.comparable(then, self.model)
            elif self._cacheless is not None and stored.get("without caches") == self._cacheless:
                now = {name: value for name, value in then.items() if name not in self.data}
            now = self.data | now
            changes += [name for name in then | now if then.get(name) != now.get(name)]
        if changes:
            advice = "Restore them to resume it, or name another checkpoint file."
            if stored["python"] != _PYTHON:
                advice += f" It was written by Python {stored['python']}, which compiles the same model differently."
            raise ValueError(f"{self.path} is from another run. These differ: {'; '.join(changes)}. {advice}")


def _rehearsal(kernel: Kernel, seed: int) -> str:
    """A digest of the first chain's first iterations.

    Code alone cannot tell a cache from a setting that a method rewrites, as in `self.matrix = self.matrix.to(x)`.
    A setting changes what the chain does, and a cache does not.
    """
    state = kernel.start(generator_for(seed, 0, -1))
    draws = [kernel.step(state, iteration, generator_for(seed, 0, iteration)) for iteration in range(_REHEARSED)]
    return digests.digest([state, draws])


def _packed(chain: Chain) -> dict[str, Any]:
    content = {"done": chain.done, "state": chain.state, "draws": chain.columns(), "paths": chain.paths}
    return tree_map(_as_stored, content)


def _unpacked(stored: dict[str, Any], plan: Plan) -> Chain:
    content = _from_stored(stored)
    paths = {draw: path for draw, path in content["paths"].items() if plan.keeps_path(draw)}
    return Chain(content["done"], content["state"], (content["draws"],) if content["draws"] else (), paths)


def _as_stored(leaf: Any) -> Any:
    """A resumed chain must round as an unbroken one does, so types and memory order are kept."""
    if isinstance(leaf, np.generic):
        return {"numpy scalar": torch.from_numpy(np.array(leaf))}
    if isinstance(leaf, np.ndarray):
        return torch.from_numpy(leaf.copy("K"))
    if not isinstance(leaf, bool | int | float | str):
        raise TypeError(f"A chain's state holds NumPy arrays and numbers, not a {type(leaf).__name__}.")
    return leaf


def _from_stored(item: Any) -> Any:
    if isinstance(item, dict):
        if "numpy scalar" in item:
            return item["numpy scalar"].numpy()[()]
        return {name: _from_stored(value) for name, value in item.items()}
    if isinstance(item, list | tuple):
        return type(item)(map(_from_stored, item))
    return item.numpy() if isinstance(item, torch.Tensor) else item
