"""The examples in the README and the manual, and the notebooks, run as they stand."""

import re

import jax
import nbclient
import nbformat
import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_print_what_their_comments_say(page, capsys):
    source = "\n".join(examples(page))
    with jax.enable_x64(False):  # as a reader would start
        exec(source, {})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", source, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_committed_with_outputs_and_run_without_warnings(path):
    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    nbclient.execute(notebook, timeout=600)
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]


def test_the_progress_bar_is_a_widget_in_a_notebook():
    code = "import jax_rpb as rpb; print(rpb.minimize(lambda x: abs(x - 3), 0, progress=True).nfev)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    bar, printed = nbclient.execute(notebook, timeout=600).cells[0].outputs
    assert "application/vnd.jupyter.widget-view+json" in bar.data
    assert re.search(rf"{int(printed.text)}/\?.*value=", str(notebook.metadata.widgets))
