"""Every example and every code block of the documentation runs."""

import pathlib
import re
import runpy
import sys

import matplotlib
import pytest

from tests.marks import slow_unless

ROOT = pathlib.Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

matplotlib.use("Agg")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    figure = ["--figure", "figure.png"] if "--figure" in path.read_text(encoding="utf-8") else []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick", *figure])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
    assert (tmp_path / "figure.png").exists() == bool(figure)


@pytest.mark.parametrize(
    "page",
    [slow_unless(page.stem == "README", page, id=page.stem) for page in PAGES if blocks(page)],
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    assert set(names) - {"__builtins__"}


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("docs/tutorials/*.md")], ids=lambda page: page.stem
)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
