"""Keeps the paths at which earlier releases defined exported names, for the imports and pickles that use them."""

import importlib
import sys
import types

_PACKAGES = ("exact", "learning")
_MODULES = {
    "exact.conditional": "structured.conditional",
    "exact.finite": "structured.finite",
    "exact.finite_filter": "filters.exact.finite_filter",
    "exact.gaussian": "structured.gaussian",
    "exact.kalman": "filters.exact.kalman",
    "exact.linear": "structured.linear",
    "exact.rao_blackwell": "filters.exact.rao_blackwell",
    "exact.structure": "structured.structure",
    "filters.auxiliary": "filters.particle.auxiliary",
    "filters.bootstrap": "filters.particle.bootstrap",
    "filters.guided": "filters.particle.guided",
    "learning.comparison": "comparison.evidence",
    "learning.factor": "fitting.factor",
    "learning.fit": "fitting.fit",
    "learning.liu_west": "filters.online.liu_west",
    "learning.particle_learning": "filters.online.particle_learning",
    "learning.result": "filters.online.result",
    "learning.storvik": "filters.online.storvik",
    "learning.surface": "fitting.surface",
    "parallel": "support.parallel",
    "simulation": "batching.simulation",
}


def keep_old_paths() -> None:
    """Let each old path import the module that took its place."""
    packages = {name: types.ModuleType(f"torchsmc.{name}") for name in _PACKAGES}
    modules = {old: importlib.import_module(f"torchsmc.{new}") for old, new in _MODULES.items()}
    for old, module in (packages | modules).items():
        path = f"torchsmc.{old}"
        parent, _, name = path.rpartition(".")
        sys.modules[path] = module
        setattr(sys.modules[parent], name, module)
