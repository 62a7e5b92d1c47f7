"""Builds the API reference from the docstrings: python docs/build_api.py FOLDER"""

import sys
from pathlib import Path

import pdoc
import pdoc.render

import pmcmc

for name in pmcmc.__all__:  # they are imported on first use, which pdoc would not trigger
    getattr(pmcmc, name)
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("torchsmc", "pmcmc", output_directory=Path(sys.argv[1]))
