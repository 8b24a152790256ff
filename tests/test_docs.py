"""The code in the README and the manual runs, and their links to the source hold."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def found(pattern):
    matches = (
        (page, re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)) for page in PAGES
    )
    return [pytest.param(page, items, id=page.name) for page, items in matches if items]


@pytest.mark.parametrize(("page", "blocks"), found(r"^```python\n(.*?)^```"))
def test_the_code_runs(page, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TLMTL_DATA", str(tmp_path))  # so that no example can download
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize(("page", "links"), found(r"\[`([\w.]+)`\]\(([\w./]+/tlmtl/[\w/]+\.py)\)"))
def test_a_linked_name_is_defined_in_its_file(page, links):
    for name, path in links:
        source = (page.parent / path).read_text(encoding="utf-8")
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".")), name
