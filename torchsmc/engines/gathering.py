"""Lets several pieces of ordinary code, such as Markov chains, share the tensor engine's runs without knowing it.

Each piece has a seat, and a thread that serves only to hold its place: one runs at a time, until it ends or asks the
engine for a job. When all are waiting, the jobs of one form run as a single batch.

That batch always has a part for every seat, and an idle seat's is a copy of another's. Torch rounds an entry by its
place in a tensor, so only then does a seat get the same bits whoever else is asking.
"""

import contextvars
import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, replace
from queue import SimpleQueue
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.own_streams import OwnStreams
from torchsmc.engines.recipe import Job, Outcome
from torchsmc.support import seeds
from torchsmc.support.ambient import ThreadSettings
from torchsmc.support.trees import leaves, tree_map

Run = Callable[[Job], Outcome]
_ROOM_ON_A_CPU = 2**12  # particles in a batch; by then a step's arithmetic outweighs its calls
_ROOM_ON_AN_ACCELERATOR = 2**20
_OF_EACH_SEAT = ("recipe", "rows", "params", "keys", "stride")  # this engine ignores the stride
_SETTINGS = [field.name for field in fields(Job) if field.name not in _OF_EACH_SEAT]
_here = threading.local()


class _DismissedError(BaseException):
    """Unwinds the code in a seat when the gathering ends before it does."""


def seats_for(job: Job) -> int:
    """How many such jobs it pays to run as one."""
    room = _ROOM_ON_A_CPU if job.device.type == "cpu" else _ROOM_ON_AN_ACCELERATOR
    return room // max(job.runs * job.particles, 1)


def shared(job: Job) -> Outcome | None:
    """The job's outcome, if this thread has a seat and the job can share a batch. Otherwise the caller runs it."""
    seat: _Seat | None = getattr(_here, "seat", None)
    if seat is None or job.cloud is not None or not job.steps or job.compiles_step or torch.is_grad_enabled():
        return None
    if seeds.are_borrowed():  # the batch would wait for the generators for ever
        return None
    return seat.ask(job) if seats_for(job) >= seat.among else None


class _Seat:
    """A thread that runs only while its host waits for it."""

    def __init__(self, among: int) -> None:
        self.among = among
        self._orders: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._dismissed = False
        serve = functools.partial(contextvars.copy_context().run, self._serve, ThreadSettings.current())
        self._thread = threading.Thread(target=serve, daemon=True)
        self._thread.start()

    def resume(self, order: Any) -> Any:
        """Hand over work, or the answer to its last job. Returns its next job, or else what the work returned."""
        self._orders.put(order)
        if isinstance(message := self._answers.get(), BaseException):
            raise message
        return message

    def ask(self, job: Job) -> Outcome:
        """From the seat's own thread."""
        answer = self._wait(job)
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def dismiss(self) -> None:
        self._dismissed = True
        self._orders.put(None)
        self._thread.join()

    def _wait(self, message: Any) -> Any:
        self._answers.put(message)
        order = None if self._dismissed else self._orders.get()
        return _DismissedError() if self._dismissed else order

    def _serve(self, settings: ThreadSettings) -> None:
        _here.seat = self
        with settings.applied():
            work = self._orders.get()
            while not self._dismissed:
                try:
                    result = work()
                except BaseException as error:
                    result = error
                work = self._wait(result)


class Gathering:
    """A context with so many `seats`, whose batches go to `run`.

    The seats must work with one model: two recipes of one class are taken for the same.
    """

    def __init__(self, seats: int, run: Run) -> None:
        self._count = seats
        self._run = run
        self._seats: dict[int, _Seat] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for seat in self._seats.values():
            seat.dismiss()

    def do(self, work: Mapping[int, Callable[[], Any]]) -> dict[int, Any]:
        """Do each seat's work to its end, and return the results. The first error from any of them is raised here."""
        for number in work.keys() - self._seats.keys():
            self._seats[number] = _Seat(self._count)
        results = {}
        waiting: dict[Hashable, dict[int, Job]] = defaultdict(dict)
        orders: Mapping[int, Any] = work
        while True:
            for number, order in orders.items():
                message = self._seats[number].resume(order)
                if isinstance(message, Job):
                    waiting[_form(message)][number] = message
                else:
                    results[number] = message
            if not waiting:
                return results
            commonest = max(waiting, key=lambda form: len(waiting[form]))  # its seats may then join the others
            orders = self._answers(waiting.pop(commonest))

    def _answers(self, jobs: dict[int, Job]) -> Mapping[int, Outcome | Exception]:
        """If the batch fails, each job runs without the others, so that only those at fault get an error."""
        try:
            return self._outcomes(jobs)
        except Exception as error:
            if len(jobs) == 1:
                return dict.fromkeys(jobs, error)
        return {number: self._answers({number: job})[number] for number, job in jobs.items()}

    @torch.no_grad()
    def _outcomes(self, jobs: dict[int, Job]) -> dict[int, Outcome]:
        stand_in = next(iter(jobs.values()))
        whole = self._run(_joined([jobs.get(number, stand_in) for number in range(self._count)]))
        return {number: _part(whole, number * job.runs, job.runs) for number, job in jobs.items()}


def _form(job: Job) -> Hashable:
    """What jobs must share to run as one."""
    arrays = [(leaf.shape[1:], leaf.dtype) for leaf in leaves((job.rows, dict(job.params)))]
    return type(job.recipe), job.keys.shape, *arrays, *(getattr(job, name) for name in _SETTINGS)


def _joined(jobs: list[Job]) -> Job:
    runs = jobs[0].runs

    def end_to_end(*parts: Tensor) -> Tensor:
        return torch.cat([part if len(part) == runs else part.expand(runs, *part.shape[1:]) for part in parts])

    rows, params = tree_map(end_to_end, *((job.rows, dict(job.params)) for job in jobs))
    whole = replace(jobs[0], rows=rows, params=params, keys=np.concatenate([job.keys for job in jobs]))
    return replace(whole, recipe=OwnStreams(whole, len(jobs)))


def _part(whole: Outcome, first: int, runs: int) -> Outcome:
    def own(leaf: Any) -> Any:
        return leaf[first : first + runs] if isinstance(leaf, Tensor) and len(leaf) > 1 else leaf

    return Outcome(**tree_map(own, vars(whole)))
