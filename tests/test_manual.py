"""The manual: its code runs, prints what the page shows, and covers the whole product."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_ep as ep
from pyomo_ep.solvers.registry import EQUILIBRIUM_SOLVERS

ROOT = Path(__file__).parents[1]
PAGES = {
    page.stem: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
REFERENCE = {
    path: pkgutil.resolve_name(path) for path in re.findall(r"(?m)^::: (\S+)", PAGES["reference"])
}


def words_and_numbers(output):
    """Without the lines that count a run's work, which differs from one machine to the next."""
    parts = NUMBER.split(re.sub(r"(?m)^ *(seconds|iterations|evaluations) +\S+$", "", output))
    return " ".join(parts[::2]).split(), [float(number) for number in parts[1::2]]


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_every_code_block_runs_and_prints_what_is_shown(name, monkeypatch, tmp_path, capsys):
    """A page's blocks share one namespace. A text block directly under one is its output."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for code, shown in CODE_AND_OUTPUT.findall(PAGES[name]):
        exec(compile(code, f"{name}.md", "exec"), namespace)
        printed = capsys.readouterr().out
        if shown or name == "tutorial":
            words, numbers = words_and_numbers(shown)
            assert words_and_numbers(printed) == (words, approx(numbers, rel=1e-3, abs=1e-7))
    assert "ep" in namespace


def test_the_gallery_lists_every_model():
    files = {path.name for path in ROOT.glob("models/*.py")}
    assert set(re.findall(r"`(\w+\.py)`", PAGES["gallery"])) == files


@pytest.mark.parametrize("solver", EQUILIBRIUM_SOLVERS)
def test_every_option_is_described(solver):
    pyomos_own = set(pyo.SolverFactory("ep_ipopt").config)
    options = set(pyo.SolverFactory(solver).config) - pyomos_own
    assert [name for name in options if f"`{name}`" not in PAGES["solvers"]] == []


def test_the_reference_has_every_public_name():
    public = [getattr(ep, name) for name in ep.__all__ if name != "plot"]
    public += [getattr(ep.plot, name) for name in ep.plot.__all__]
    documented = [getattr(item, "_ComponentDataClass", item) for item in public]
    assert [item for item in documented if item not in REFERENCE.values()] == []


def section(item, title):
    """The names that one section of a NumPy-style docstring describes, or None without it."""
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(^\w+\n-+$|\Z)", inspect.getdoc(item) or "")
    return found and re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S.*", found[1])))


@pytest.mark.parametrize("path", REFERENCE)
def test_the_reference_states_parameters_results_and_fields(path):
    item = REFERENCE[path]
    functions = [item]
    if inspect.isclass(item):
        functions = [f for k, f in vars(item).items() if inspect.isfunction(f) and k[0] != "_"]
    if dataclasses.is_dataclass(item):
        fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
        assert set(section(item, "Attributes") or ()) == fields
    for function in functions:
        signature = inspect.signature(function)
        parameters = set(signature.parameters) - {"self"}
        assert function.__doc__ and set(section(function, "Parameters") or ()) == parameters
        assert section(function, "Returns") or signature.return_annotation is None
        assert section(function, "Raises") or not parameters
