"""Runs chains side by side, a segment at a time, in threads or on an executor."""

import functools
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import torch

from pmcmc.chains.chain import Chain, Kernel, Plan, advance
from pmcmc.chains.teams import Team, advance_together
from torchsmc.errors import warn
from torchsmc.support import ambient, parallel
from torchsmc.support.progress import progress_bar

_SHORT = 0.25  # seconds in a segment in this process
_LONG = 5.0  # and at most on another
_LONGER_FOR_A_TEAM = 4  # times `_SHORT`, since its threads take a while to start
_building = threading.Lock()


def run_chains(
    kernel: Kernel,
    build: Callable[[], Kernel],
    plan: Plan,
    chains: list[Chain],
    *,
    teams: list[Team],
    executor: Executor | None,
    progress: bool,
    watch: Callable[[list[Chain]], None],
) -> None:
    """Advance `chains` to the end of the plan. Whatever is raised, the list holds every finished segment.

    One task advances one of the `teams`. `build` makes the kernel again in another process, and `watch` sees the
    chains whenever they have grown.
    """
    remote = not (executor is None or isinstance(executor, ThreadPoolExecutor))
    parcel = parallel.pack(build) if remote else b""
    started = time.monotonic()
    running: dict[Future[parallel.Reply], Team] = {}

    def done(team: Team) -> int:
        return min(chains[number].done for number in team)

    with ExitStack() as stack:
        bar = stack.enter_context(_bar(plan, chains, progress))
        # Kernels release the GIL, so threads suffice. The queue makes the chains take turns, and so stay level.
        threads = stack.enter_context(ThreadPoolExecutor(min(len(teams), torch.get_num_threads())))
        stack.callback(lambda: [future.cancel() for future in running])
        while waiting := [team for team in teams if done(team) < plan.iterations]:
            try:
                for team in sorted((team for team in waiting if team not in running.values()), key=done):
                    task = plan, team, [chains[number].head() for number in team]
                    if remote and executor is not None:
                        seconds = min(_SHORT + (time.monotonic() - started) / 10, _LONG)
                        running[parallel.submit(executor, _advance_parcel, parcel, *task, seconds)] = team
                    else:
                        seconds = _SHORT * min(len(team), _LONGER_FOR_A_TEAM)
                        running[parallel.submit(executor or threads, _advance, kernel, *task, seconds)] = team
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    team = running.pop(future)
                    for number, segment in zip(team, future.result().open(), strict=True):
                        chains[number] = chains[number].followed_by(segment)
            except BrokenExecutor:  # Dask replaces a dead worker by itself, but a process pool is lost with it
                warn("A worker died and took the executor with it. The chains carry on in this process.")
                executor = None
                running.clear()
            watch(chains)
            bar.set_description(_phase(plan, chains), refresh=False)
            bar.update(_count(plan, chains) - bar.n)


def _advance(kernel: Kernel, plan: Plan, team: Team, heads: list[Chain], seconds: float) -> list[Chain]:
    if len(team) > 1:
        return advance_together(kernel, plan, team, heads, seconds)
    return [advance(kernel, plan, team[0], heads[0], seconds)]


def _advance_parcel(parcel: bytes, *task: Any) -> list[Chain]:
    with _building:
        kernel = _unpacked(parcel, ambient.process_settings(), ambient.ThreadSettings.current())
    return _advance(kernel, *task)


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: bytes, *settings: Any) -> Kernel:
    """The kernel, built once for each choice of the settings that it was built under."""
    return pickle.loads(parcel)()


def _count(plan: Plan, chains: list[Chain]) -> int:
    return sum(min(chain.done, plan.iterations) for chain in chains)


def _phase(plan: Plan, chains: list[Chain]) -> str:
    return "warm-up" if any(chain.done < plan.warmup for chain in chains) else "sampling"


def _bar(plan: Plan, chains: list[Chain], shown: bool) -> Any:
    total = plan.chains * plan.iterations
    done = _count(plan, chains)
    return progress_bar(shown=shown, desc=_phase(plan, chains), total=total, initial=done, unit="draw", smoothing=0.05)
