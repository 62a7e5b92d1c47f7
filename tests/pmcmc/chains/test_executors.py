import multiprocessing
import pickle
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch

import torchsmc
from pmcmc.chains import runner
from tests.checks import assert_unbiased
from tests.pmcmc.chains.test_checkpoint import progress_in
from tests.pmcmc.chains.test_identity import SOURCE, model_from
from tests.pmcmc.support import assert_same, sampler, short
from tests.user_models import Counts, Mixed, Regimes, model_of
from torchsmc.support.parallel import replicate

NOTEBOOK = SOURCE.replace("threading.Lock()", "None")
COUNTS = [1, 0, 3, 2]


class Pickling(Executor):
    """As strict as a process pool, without the cost of starting one. It breaks after `lasts` tasks."""

    def __init__(self, lasts=10**9):
        self.left = lasts

    def submit(self, function, *args):
        future, self.left = Future(), self.left - 1
        function, args = pickle.loads(pickle.dumps((function, args)))
        future.set_result(function(*args)) if self.left >= 0 else future.set_exception(BrokenExecutor())
        return future


def test_threads_change_no_draw(two_threads):
    with ThreadPoolExecutor(3) as executor:
        threaded = short(chains=3, executor=executor)
    assert_same(short(chains=3), threaded)
    assert torch.equal(short(chains=1)["phi"][0], threaded["phi"][0])


def test_a_notebook_model_is_sent_by_value(engine):
    method, sizes = sampler(model_from(NOTEBOOK), engine=engine), {"draws": 5, "warmup": 5}
    assert_same(short(method, executor=Pickling(), **sizes), short(method, **sizes))


def test_a_broken_executor_costs_a_segment(monkeypatch):
    monkeypatch.setattr(runner, "_SHORT", -1.0)
    with pytest.warns(torchsmc.SMCWarning, match="A worker died"):
        posterior = short(executor=Pickling(lasts=7))
    assert_same(posterior, short())


def test_what_cannot_be_sent_or_is_no_executor_is_named():
    with pytest.raises(TypeError, match=r"cannot be sent.*lock"):
        short(sampler(model_from(SOURCE)), executor=Pickling())
    with pytest.raises(TypeError, match=r"concurrent\.futures\.Executor"):
        short(executor=2)


@pytest.mark.slow
def test_replicates_are_unbiased_and_the_same_on_any_executor(engine):
    function = torchsmc.BootstrapFilter(Counts(), 50, engine=engine).log_likelihood
    alone = replicate(function, COUNTS, replicates=150, seed=0)
    assert len(alone.unique()) == 150
    assert_unbiased(alone, Counts.exact(COUNTS).log_likelihood)
    with ThreadPoolExecutor(3) as executor:
        assert torch.equal(replicate(function, COUNTS, replicates=150, seed=0, executor=executor), alone)


def test_replicates_of_whole_results():
    pf, options = torchsmc.BootstrapFilter(Regimes(), 20), {"replicates": 3, "seed": 0, "quantiles": [0.5]}
    result = replicate(pf, COUNTS, executor=Pickling(), **options)
    assert isinstance(result.mean, Mixed)
    assert result.quantiles[0.5].level.shape == result.ess.shape == (3, 4)
    assert torch.equal(result.log_likelihood, replicate(pf, COUNTS, **options).log_likelihood)
    assert replicate(model_of().simulate, 5, replicates=3).observations.shape == (3, 5)


def test_chains_that_differentiate_do_so_in_inference_mode_too():
    method, sizes = sampler(engine="tensor", langevin=True), {"draws": 2, "warmup": 2, "chains": 1}
    with torch.inference_mode():
        inside = short(method, **sizes)
    assert_same(inside, short(method, **sizes))


def test_a_workers_error_reaches_the_caller():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="Unknown parameter"):
        replicate(torchsmc.BootstrapFilter(Counts()), COUNTS, params={"x": 1}, replicates=2, executor=executor)


def once_under_way(path, action):
    def wait_and_act():
        while not progress_in(path):
            time.sleep(0.05)
        action()

    (thread := threading.Thread(target=wait_and_act, daemon=True)).start()
    return thread


@pytest.mark.slow
def test_a_process_pool_that_loses_a_worker(tmp_path):
    method, path = sampler(model_from(NOTEBOOK)), tmp_path / "run.ckpt"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same(short(method, executor=executor), short(method))
        once_under_way(path, next(iter(executor._processes.values())).kill)
        with pytest.warns(torchsmc.SMCWarning, match="A worker died"):
            posterior = short(method, draws=8000, executor=executor, checkpoint=path)
    assert_same(posterior, short(method, draws=8000))


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    method, path = sampler(model_from(NOTEBOOK)), tmp_path / "run.ckpt"
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    private["scheduler_kwargs"]["dashboard"] = False
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(TypeError, match="get_executor"):
            short(method, executor=client)
        executor, options = client.get_executor(), {"replicates": 5, "seed": 0}
        spread = replicate(method.filter.log_likelihood, COUNTS, executor=executor, **options)
        assert torch.equal(spread, replicate(method.filter.log_likelihood, COUNTS, **options))
        victim, reached = cluster.workers[0].process.process._process, []
        killer = once_under_way(path, lambda: (victim.kill(), reached.append(progress_in(path))))
        posterior = short(method, draws=10000, executor=executor, checkpoint=path)
        killer.join()
    assert reached[0] < 20000
    assert_same(posterior, short(method, draws=10000))
