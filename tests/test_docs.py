"""The examples in the manual and in the docstrings run, and print what they say."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import mixprobit as mp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(mp.__path__, "mixprobit.") if "_core_" not in module.name]


def test_docstrings():
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"mp": mp, "np": np}, optionflags=doctest.ELLIPSIS)
        for name in MODULES
    ]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    """A comment at the end of a line that prints is its output."""
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE) if line not in printed] == []


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text())]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [
        *mp.__all__,
        *mp.routines.__all__,
        *mp.datasets.__all__,
        *(name for name in dir(mp.Result) if name[0] != "_"),
    ]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []
