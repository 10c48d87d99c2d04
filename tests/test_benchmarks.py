"""The benchmarks' quick modes, which check their answers and not their times."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "__main__" in path.read_text("utf-8")]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_quick_mode(script, tmp_path):
    if script.stem in ("networks", "applied"):
        pytest.importorskip("resource")
    command = [sys.executable, script, "--quick", "--figures", tmp_path]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert "| --- |" in finished.stdout
