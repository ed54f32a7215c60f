"""The notebooks and the manual's code run as they stand. Select these with -m examples."""

import re
from pathlib import Path

import pytest
from cases import start_python

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parent.parent
CODE_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    import nbclient
    import nbformat

    def count_pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = count_pictures(notebook)
    assert count_pictures(nbclient.execute(notebook)) == stored > 0


@pytest.mark.parametrize(
    "path",
    [page for page in PAGES if CODE_BLOCK.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_code_on_the_page_runs(path, tmp_path):
    code = "\n".join(CODE_BLOCK.findall(path.read_text("utf-8")))
    preamble = f"import os; os.chdir({str(tmp_path)!r})\n"
    with start_python(preamble + code, JAX_ENABLE_X64="0") as process:
        process.communicate()
    assert process.returncode == 0
