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


@pytest.fixture(params=["fused", "tensor"])
def engine(request):
    return request.param


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
