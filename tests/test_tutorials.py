"""The notebooks run, at a reduced size, and are committed with clean outputs."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.places import ROOT

each_notebook = pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def figures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


@pytest.mark.thinned(9)
@each_notebook
def test_it_runs_and_draws_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSMC_QUICK", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = figures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == committed > 0


@each_notebook
def test_it_is_committed_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not [
        output for output in outputs(notebook) if output.output_type == "error" or output.get("name") == "stderr"
    ]
    for link in re.findall(r"\]\((\.\./[^)#]+)", path.read_text(encoding="utf-8")):
        assert (path.parent / link).exists()
