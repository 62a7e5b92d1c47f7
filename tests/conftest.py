import collections
import gc
import os
import tempfile
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
torch.set_num_threads(1)
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
os.environ.setdefault("TORCHSMC_CACHE_DIR", str(Path(tempfile.gettempdir()) / f"torchsmc-tests-{os.getuid()}"))
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the tests' own processes, since the workers fill the cores


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `thinned(k)`, every k-th case is quick and the others are slow."""
    seen = collections.Counter()
    for item in items:
        if (thinned := item.get_closest_marker("thinned")) and not item.get_closest_marker("slow"):
            test = item.nodeid.partition("[")[0]
            if seen[test] % thinned.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[test] += 1


def pytest_collection_finish():
    gc.freeze()  # tracing makes much garbage, and each collection would search all the imported libraries again


@pytest.fixture(params=["fused", "tensor"])
def engine(request):
    return request.param


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8", name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / name

    return write
