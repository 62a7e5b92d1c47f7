"""Builds the API reference from the docstrings: python docs/build_api.py FOLDER"""

import sys
from pathlib import Path

import pdoc
import pdoc.render

import pmcmc
from torchsmc import Model
from torchsmc.definition import Definition

for name in pmcmc.__all__:  # they are imported on first use, which pdoc would not trigger
    getattr(pmcmc, name)
# Model inherits half its methods from a class that is not exported, and pdoc would leave them out.
for name, member in vars(Definition).items():
    if not name.startswith("_"):
        setattr(Model, name, member)
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("torchsmc", "pmcmc", output_directory=Path(sys.argv[1]))
