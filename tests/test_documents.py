"""The examples in the README and the manual, and the notebooks, run as they stand."""

import re

import jax
import nbclient
import nbformat
import pytest
from matplotlib import pyplot

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture
def as_a_reader_starts():
    """Not by a context, which would override a notebook's own `jax.config.update`."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def cells(path, kind):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == kind]


def with_its_tier(page):
    is_slow = page.name in ("derivatives.md", "interop.md")
    return pytest.param(page, marks=[pytest.mark.slow] * is_slow, id=page.name)


@pytest.mark.usefixtures("as_a_reader_starts")
@pytest.mark.parametrize("page", [with_its_tier(page) for page in PAGES if examples(page)])
def test_examples_print_what_their_comments_say(page, capsys):
    source = "\n".join(examples(page))
    exec(source, {})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", source, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def prose(path):
    if path.suffix == ".ipynb":
        return "\n".join(cell.source for cell in cells(path, "markdown"))
    return re.sub(r"^```.*?^```", "", path.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)$", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(path):
    def leads_somewhere(link):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(path))
    return [link for link in links if not leads_somewhere(link)]


@pytest.mark.quick
@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_links_lead_to_a_file_and_a_heading(path):
    assert broken_links(path) == []


@pytest.mark.quick
def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## Hard cases (`x_y`)\n```sh\n# comment\n```\n"
        "[a](#hard-cases-x_y) [b](page.md#hard-cases-x_y) [c](#comment)"
        "[d](page.md#hard) [e](no.md)"
    )
    assert broken_links(page) == ["#comment", "page.md#hard", "no.md"]


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_reader_starts")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_committed_with_outputs_and_run_without_warnings(path, capfd):
    """In this process, since a kernel for each would import and compile everything again."""
    names, code = {}, cells(path, "code")
    for cell in code:
        exec(cell.source, names)
        figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
        for figure in figures:
            figure.draw_without_rendering()
        pyplot.close("all")
        assert len(figures) == sum("image/png" in out.get("data", {}) for out in cell.outputs)
    assert any(cell.outputs for cell in code)
    printed = capfd.readouterr()
    assert printed.err == ""
    assert not re.search(r"\bnan\b", printed.out)


@pytest.mark.slow
def test_a_notebook_shows_the_progress_bar_as_a_widget_and_results_as_tables():
    code = (
        "import jax_rpb as rpb\n"
        "sol = rpb.minimize(lambda x: abs(x - 3), 0, method=rpb.Classic(), progress=True)\n"
        "print(sol.nfev)\n"
        "sol"
    )
    explained = "rpb.explain(lambda x: abs(x - 3), 0)"
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, (code, explained))])
    bar, printed, shown = nbclient.execute(notebook, timeout=600).cells[0].outputs
    assert "application/vnd.jupyter.widget-view+json" in bar.data
    assert re.search(rf"{int(printed.text)}/\?.*value=", str(notebook.metadata.widgets))
    assert "CONVERGED" in shown.data["text/html"]
    assert ">In[2]:1</td>" in notebook.cells[1].outputs[0].data["text/html"]
