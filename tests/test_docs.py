"""Notebooks, docstring examples and the docs' Python blocks run, and print what they show."""

import decimal
import doctest
import importlib
import inspect
import json
import pathlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from cases import further, slow
from matplotlib import pyplot

import jaxcem

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
FIRST_PAGES = ("README", "idea", "getting-started")
MODULES = [module.name for module in pkgutil.walk_packages(jaxcem.__path__, "jaxcem.")]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
RUN_LONGER_THAN_THEY_COMPILE = ("pendulum", "policy", "sweeps", "tours", "xvce")
# The simulator has fewer starts. The race against the clock has less time, and so needs less data.
CUT_SHORT = {
    "cart_pole": {"STARTS = 100": "STARTS = 4"},
    "relu_dynamics": {"SECONDS = 12": "SECONDS = 0.5", "512": "32", "640": "40"},
}
matplotlib.use("Agg")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [further(p) if p.stem == "xvce" else p for p in sorted(ROOT.glob("notebooks/*.ipynb"))],
    ids=lambda path: path.stem,
)
def test_notebook(lenient, request, path):
    if path.stem in RUN_LONGER_THAN_THEY_COMPILE:
        request.getfixturevalue("optimising_compiler")
    cells = json.loads(path.read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    if "gymnax" in code:
        pytest.importorskip("gymnax", reason="gymnax does not install beside JAX 0.12")
    for long, short in CUT_SHORT.get(path.stem, {}).items():
        assert long in code
        code = code.replace(long, short)
    exec(compile(code, str(path), "exec"), {"__name__": "notebook"})
    assert pyplot.get_fignums()
    pyplot.close("all")


def test_every_notebook_keeps_a_picture_for_the_site():
    for path in ROOT.glob("notebooks/*.ipynb"):
        assert '"image/png"' in path.read_text(), f"{path.name} has no picture: run make notebooks"


@pytest.mark.parametrize(
    "path", [p if p.stem in FIRST_PAGES else slow(p) for p in PAGES], ids=lambda path: path.stem
)
def test_page(lenient, path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL))
    lines, printed = code.splitlines(), []

    def record(*values):
        line = lines[inspect.currentframe().f_back.f_lineno - 1]
        printed.append((" ".join(map(str, values)), line.rpartition("  # ")[2]))

    exec(compile(code, str(path), "exec"), {"__name__": "page", "print": record})
    assert printed and [pair for pair in printed if not is_as_shown(*pair)] == []


def is_as_shown(printed, shown):
    """Numbers may differ by one in the last decimal shown, or by a quarter after "about"."""
    slack = 0.25 if shown.startswith("about ") else 0
    parts = [NUMBER.split(text) for text in (printed, shown.removeprefix("about "))]
    words = [["".join(word.split()) for word in each[::2]] for each in parts]
    if words[0] != words[1]:
        return False
    for found, wanted in zip(parts[0][1::2], parts[1][1::2], strict=True):
        last_digit = 10.0 ** decimal.Decimal(wanted).as_tuple().exponent
        allowed = last_digit if slack or not wanted.lstrip("-").isdigit() else 0
        if abs(float(found) - float(wanted)) > 1.001 * max(allowed, slack * abs(float(wanted))):
            return False
    return True


@pytest.mark.parametrize(
    ("printed", "shown", "is_right"),
    [
        ("True [ 0.5  -0.  ]", "True [0.51 0.00]", True),
        ("3.4e-07 ± 2%", "about 3e-07 ± 1%", True),
        ("0.48", "0.50", False),
        ("(5, 11)", "(5, 10)", False),
        ("False 1.0", "True 1.0", False),
    ],
)
def test_a_shown_result_must_match(printed, shown, is_right):
    assert is_as_shown(printed, shown) == is_right


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(lenient, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"jax": jax, "jnp": jnp, "jaxcem": jaxcem}
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    pyplot.close("all")
