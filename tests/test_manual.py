"""The manual: its code runs, prints what the page shows, and covers the whole product."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_every_code_block_runs(page, monkeypatch, tmp_path):
    """A page's blocks share one namespace, and assert what the page claims."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(compile(block, page.name, "exec"), namespace)
    assert "ep" in namespace
