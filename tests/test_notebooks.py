import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from surgery.base.hub import download
from tiny import ROOT

PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_it_is_valid_and_holds_its_outputs(path):
    nbformat.validate(notebook := nbformat.read(path, 4))
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    assert "execute_result" in (kinds := {output.output_type for cell in code for output in cell.outputs})
    assert not kinds & {"error", "stream"}


@pytest.mark.parametrize(  # only the second uses TransformerLens's own loader
    "path",
    [pytest.param(path, marks=[pytest.mark.model_class] * (path.name[0] == "2"), id=path.stem) for path in PATHS],
)
@pytest.mark.notebooks
def test_it_runs(path, tmp_path, monkeypatch):
    if path.name[0] == "2":
        # HookedTransformer knows GPT-2 only by its old name. A folder of that name saves a second download.
        (tmp_path / "gpt2").symlink_to(download("openai-community/gpt2", None, False))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    done = NotebookClient(nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert done.cells[-1].outputs
