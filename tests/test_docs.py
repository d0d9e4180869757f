"""The code that users are shown runs, with no warning from dar."""

import os
import re
import runpy
from pathlib import Path

import pytest

import dar

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return PYTHON_BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # A block may write a file.
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("script", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda s: s.stem)
def test_a_tutorial_prints_a_result_and_draws_a_picture(script, capsys):
    if "DAR_DATA" in script.read_text(encoding="utf-8") and "DAR_DATA" not in os.environ:
        pytest.skip("DAR_DATA is not set, and tests download nothing")
    before = set(dar.available()["source"])
    names = runpy.run_path(str(script))
    for source in set(dar.available()["source"]) - before:
        dar.unregister(source)
    assert capsys.readouterr().out
    assert names["plt"].get_fignums()


def test_the_manual_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [
        name
        for name in dir(dar)
        if name != "__version__" and not re.search(rf"dar\.{name}\b", reference)
    ] == []
    choosing = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    built_in = dar.available().query("source == 'dar' and kind in ('h', 'k')")["name"]
    assert [name for name in built_in if f"`{name}`" not in choosing] == []
