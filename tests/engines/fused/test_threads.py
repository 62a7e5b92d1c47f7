import gc
import itertools
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest
import torch

from tests.user_models import model_of
from torchsmc import BootstrapFilter
from torchsmc.engines.fused.programs import threads

INTERRUPTED = """
import signal, torch, torchsmc
torch.set_num_threads(2)
pf = torchsmc.BootstrapFilter(torchsmc.models.SV(), 300_000, engine="fused")
y = torch.linspace(-1, 1, 100_000)
calls = [lambda: pf.log_likelihood(y, seed=0), lambda: pf.sample_paths(y[:20], paths=2000, method="exact", seed=0)]
before = pf.log_likelihood(y[:3], seed=0)
pf.sample_paths(y[:2], paths=1, method="exact", seed=0)

def interrupt(_, frame):
    if frame.f_code.co_name == "wait":
        raise KeyboardInterrupt

signal.signal(signal.SIGALRM, interrupt)
for call in 2 * calls:
    signal.setitimer(signal.ITIMER_REAL, 0.5, 0.0005)
    try:
        call()
    except KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, 0)
assert pf.log_likelihood(y[:3], seed=0) == before
"""


@pytest.mark.parametrize("presses", [1, 2])
def test_a_kernel_keeps_its_memory_however_often_ctrl_c_is_pressed(monkeypatch, presses):
    def share_out(_):
        memory = np.zeros(1)
        watched.append(weakref.ref(memory))
        return [threads.Share({"memory": memory})]

    def wait_for(events):
        ends.extend(events)
        if next(waits) < presses:
            raise KeyboardInterrupt
        release.set()
        plain(events)

    watched, ends = [], []
    waits, release, plain = itertools.count(), threading.Event(), threads._wait_for
    monkeypatch.setattr(threads, "_wait_for", wait_for)
    with pytest.raises(KeyboardInterrupt):
        threads.run_kernel(lambda *_: release.wait(60), ["memory"], share_out, work=1e12)
    gc.collect()
    assert ends[0].is_set() if presses == 1 else watched[0]() is not None
    release.set()


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("allowed", [0, 1])
@pytest.mark.parametrize(("particles", "replicates"), [(20_000, None), (50, 4)])
def test_a_thread_that_cannot_start_changes_nothing(monkeypatch, allowed, particles, replicates):
    def start(thread):
        if next(attempts) % (allowed + 1) == allowed:
            raise RuntimeError("can't start new thread")
        plain(thread)

    def paths():
        pf = BootstrapFilter(model_of(), particles, engine="fused")
        return pf.sample_paths(torch.zeros(5), paths=6, replicates=replicates, method="exact", seed=0)

    monkeypatch.setattr(threads, "_THREAD_WORK", 1)
    expected = paths()
    attempts, plain = itertools.count(), threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", start)
    assert torch.equal(paths(), expected)
    assert next(attempts) == 2 * (allowed + 1)


@pytest.mark.slow
def test_a_process_outlives_a_burst_of_interrupts():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
