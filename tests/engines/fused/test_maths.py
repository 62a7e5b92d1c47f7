import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import special

from tests.engines.support import fused

REFERENCES = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos", "floor")},
    "atan": np.arctan,
    "sigmoid": special.expit,
    "ndtri": special.ndtri,
    "erf": special.erf,
    "erfinv": special.erfinv,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "digamma": special.digamma,
}


def whole_range(dtype):
    """Random bit patterns, the everyday range, and the edges."""
    generator, limits = np.random.default_rng(0), np.finfo(dtype)
    patterns = np.frombuffer(generator.bytes(20000 * limits.bits // 8), dtype)
    edges = [
        0,
        1,
        2,
        0.5,
        np.inf,
        limits.max,
        limits.tiny,
        limits.smallest_subnormal,
        1 - limits.epsneg,
        np.log(limits.max),
    ]
    everyday = np.concatenate([generator.uniform(-scale, scale, 5000) for scale in (1, 10, 110, 750)])
    return np.concatenate([patterns, np.array([*everyday, *edges, *np.negative(edges), np.nan], dtype)])


@pytest.mark.thinned(7)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", REFERENCES)
def test_function_matches_numpy_over_the_whole_range(name, dtype):
    x, limits = whole_range(dtype), np.finfo(dtype)
    if name in ("lgamma", "digamma"):  # SciPy loses digits beside the poles, and gives up among the subnormals
        with np.errstate(invalid="ignore"):
            x = x[~((np.abs(x) < limits.tiny) | (x < -100) | ((x < 0) & (np.abs(x - np.rint(x)) < 0.2)))]
    if name == "ndtri":
        x = x[~((x > 0) & (x < limits.tiny))]
    with np.errstate(all="ignore"):
        expected = REFERENCES[name](x.astype(np.float64)).astype(dtype)
    found = fused(getattr(torch.special if name == "ndtri" else torch, name), torch.from_numpy(x)).numpy()
    near_roots = 100 * limits.eps if name in ("lgamma", "digamma") else 0
    floor = limits.tiny if name == "sigmoid" else 2 * limits.smallest_subnormal
    np.testing.assert_allclose(
        found, expected, rtol=(32 if near_roots else 5) * limits.eps, atol=max(near_roots, floor)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_power_has_every_special_case(dtype):
    values = torch.tensor([0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 17.3, 1e-3, np.inf, -np.inf, np.nan], dtype=dtype)
    base, exponent = torch.cartesian_prod(values, values).T
    torch.testing.assert_close(fused(torch.pow, base, exponent).to(dtype), base**exponent, equal_nan=True)


@pytest.mark.slow
@pytest.mark.skipif(os.uname().machine != "x86_64" or "TORCHSMC_CPU" in os.environ, reason="needs an x86 host")
def test_the_same_holds_without_avx512():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "exp or power or sigmoid",
    ]
    done = subprocess.run(command, env=os.environ | {"TORCHSMC_CPU": "x86-64-v3"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
