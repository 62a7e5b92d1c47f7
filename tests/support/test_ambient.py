"""Workers compute as their caller does."""

import contextlib
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.pmcmc.chains.test_executors import Pickling
from tests.pmcmc.support import Arrivals, Y, assert_same, sampler, short
from torchsmc.errors import warn
from torchsmc.support import ambient, parallel


def observed():
    """What the settings do, rather than what they are said to be."""
    product = torch.ones(2, 2, device="cpu", dtype=torch.float32) @ torch.ones(2, 2, device="cpu", dtype=torch.float32)
    return {
        "dtype": torch.zeros(1).dtype,
        "device": torch.zeros(1).device,
        "grad": (torch.ones(1, requires_grad=True) * 2).requires_grad,
        "inference": product.is_inference(),
        "autocast": product.dtype,
        "denormal": bool(torch.tensor(1e-30, device="cpu", dtype=torch.float32) * 1e-10 > 0),
        "matmul": torch.get_float32_matmul_precision(),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "numpy": np.geterr(),
    }


@contextlib.contextmanager
def switched(setter, value):
    before = ambient.process_settings()
    setter(value)
    try:
        yield
    finally:
        ambient._set_process(before)
        torch.set_flush_denormal(False)


SETTINGS = [
    lambda: switched(torch.set_default_dtype, torch.float64),
    lambda: switched(torch.set_float32_matmul_precision, "medium"),
    lambda: switched(torch.set_deterministic_debug_mode, "error"),
    lambda: switched(torch.set_flush_denormal, True),
    lambda: torch.autocast("cpu", torch.bfloat16),
    lambda: np.errstate(divide="raise"),
    torch.no_grad,
    torch.inference_mode,
]
OTHER_DEVICE = [lambda: torch.device("meta")]  # torch takes seconds to load it


def assert_follows_and_is_restored(executor, settings):
    usual = executor.submit(observed).result()
    for setting in settings:
        with setting():
            assert parallel.submit(executor, observed).result().open() == observed()
        assert executor.submit(observed).result() == usual


@pytest.mark.parametrize("settings", [SETTINGS, pytest.param(OTHER_DEVICE, marks=pytest.mark.slow)])
def test_a_thread_follows_its_caller(settings):
    with ThreadPoolExecutor(1) as executor:
        assert_follows_and_is_restored(executor, settings)


@pytest.mark.parametrize("setting", SETTINGS[:3])
def test_a_host_takes_on_settings_until_its_last_guest_has_left(setting):
    usual = observed()
    with setting():
        settings, expected = ambient.process_settings(), observed()
    with ambient.hosting(settings):
        with ambient.hosting(settings):
            pass
        assert observed() == expected != usual
    assert observed() == usual


def grumble(replicates, seed):
    for _ in range(3):
        warn("Look again.")
    warnings.warn("Not ours.", RuntimeWarning, stacklevel=1)
    return torch.zeros(replicates)


def assert_warnings_arrive(executor):
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchsmc.replicate(grumble, replicates=1, executor=executor)
    assert [(each.category, str(each.message)) for each in caught] == [
        (torchsmc.SMCWarning, "Look again."),
        (RuntimeWarning, "Not ours."),
    ]
    assert caught[0].filename == __file__


def test_warnings_are_sent_back_once(monkeypatch):
    monkeypatch.setattr(parallel, "_this_process", itertools.count().__next__)
    assert_warnings_arrive(Pickling())


class Turned(Arrivals):
    """It fails unless new tensors have the type of its parameters."""

    def transition(self, x, step):
        return Normal((self.phi * x)[..., None] @ torch.tensor([0.9]), self.noise)


@pytest.mark.slow
def test_a_process_follows_its_caller():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_follows_and_is_restored(executor, SETTINGS + OTHER_DEVICE)
        assert_warnings_arrive(executor)
        with switched(torch.set_default_dtype, torch.float64):
            method = sampler(Turned())
            assert_same(short(method, executor=executor), short(method))
            there, here = (
                torchsmc.compare({"a": method.filter}, Y, seed=0, executor=each) for each in (executor, None)
            )
            assert torch.equal(there.log_evidence["a"], here.log_evidence["a"])
