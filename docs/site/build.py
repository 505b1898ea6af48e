"""Builds site/ with Zensical, from docs/ and from the pages that have no file there."""

import base64
import html
import inspect
import json
import pathlib
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from latex2mathml.converter import convert

import jaxcem

ROOT = pathlib.Path(__file__).parents[2]
# Zensical has no hooks, so it reads the pages from here.
STAGED = ROOT / "build" / "docs"
MODULES = (jaxcem, jaxcem.problems, jaxcem.io, jaxcem.plot, jaxcem.optuna, jaxcem.extend)
# The names in `jaxcem` itself are shared among pages by the folder that defines them.
# The other folders share the page on running.
TITLES = {"_families": "Families", "_methods": "Methods", "_rare": "Rare events"}
# Private classes whose methods are public.
SHOWN_BASES = ("Instance", "Indexed", "Hooks")
# Links are written to work in the repository. These make them work in the site.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb": r"](notebooks/\1.md",
    r"\]\((?:\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\(CHANGELOG\.md": "](changelog.md",
}
# A notebook's code uses many words that the manual's pages explain.
LOW_IN_SEARCH = "---\nsearch: {boost: 0.1}\n---"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def build() -> None:
    shutil.rmtree(STAGED, ignore_errors=True)
    for name, content in (*_own_files(), *_root_pages(), *_reference_pages(), *_notebook_files()):
        path = STAGED / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else _linked(content).encode())
    line = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    subprocess.run(line, cwd=ROOT, check=True)
    for page in (ROOT / "site").rglob("*.html"):
        page.write_text(FORMULA.sub(_as_mathml, page.read_text("utf-8")), "utf-8")


def _linked(markdown: str) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def _as_mathml(formula: re.Match[str]) -> str:
    """Browsers draw MathML themselves, so no script or font need be fetched."""
    display = "block" if formula[1] == "div" else "inline"
    return convert(html.unescape(formula[2]), display=display)


def _own_files() -> Iterator[tuple[str, str | bytes]]:
    for path in (ROOT / "docs").glob("*.md"):
        yield (
            path.name,
            path.read_text("utf-8") + (_index_of_names() if path.stem == "reference" else ""),
        )
    for path in (*ROOT.glob("docs/*.png"), ROOT / "docs/site/style.css"):
        yield path.name, path.read_bytes()


def _root_pages() -> Iterator[tuple[str, str]]:
    yield "index.md", (ROOT / "README.md").read_text("utf-8")
    yield "contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    yield "changelog.md", (ROOT / "CHANGELOG.md").read_text("utf-8")


def _documented() -> dict[str, dict[str, Any]]:
    """The exported classes and functions, by their page's title and their full name."""
    pages: dict[str, dict[str, Any]] = {title: {} for title in ("Running", *TITLES.values())}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isroutine(value):
                folder = value.__module__.split(".")[1]
                title = TITLES.get(folder, "Running") if module is jaxcem else module.__name__
                pages.setdefault(title, {})[f"{module.__name__}.{name}"] = value
    return pages


def _reference_pages() -> Iterator[tuple[str, str]]:
    for title, values in _documented().items():
        # People come for the functions first.
        names = sorted(values, key=lambda name: (inspect.isclass(values[name]), name))
        entries = "".join(_entry(name, values[name]) for name in names)
        stem = title.removeprefix("jaxcem.").lower().replace(" ", "-")
        yield f"reference/{stem}.md", f"# {title}\n{entries}"


def _entry(name: str, value: Any) -> str:
    entry = f"\n::: {name}\n"
    if inspect.isclass(value):
        members = _members(value) or False
        entry += f"    options: {json.dumps({'members': members, 'inherited_members': members})}\n"
    if value is jaxcem.Status:
        rows = (f"| {code.value} | `{code.name}` | {code.message} |\n" for code in value)
        entry += "\n| Code | Name | Message |\n|---|---|---|\n" + "".join(rows)
    return entry


def _members(kind: type) -> list[str]:
    """The methods and properties that have a docstring, unless they have an entry elsewhere."""
    own = [kind, *(base for base in kind.__bases__ if base.__name__ in SHOWN_BASES)]
    return [
        name
        for base in own
        for name, member in vars(base).items()
        if name[0] != "_"
        and (inspect.isfunction(member) or isinstance(member, property | classmethod))
        and member.__doc__
    ]


def _index_of_names() -> str:
    lines = []
    for title, values in _documented().items():
        lines += ["", f"## {title}", "", "| Name | Summary |", "|---|---|"]
        for name, value in sorted(values.items()):
            summary = value.__doc__.strip().splitlines()[0].replace("|", r"\|").replace("[", r"\[")
            lines.append(f"| [`{name.rpartition('.')[2]}`][{name}] | {summary} |")
    return "\n".join(lines)


def _notebook_files() -> Iterator[tuple[str, str | bytes]]:
    """A page for each notebook, with the pictures and text that it last gave."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        parts = [LOW_IN_SEARCH]
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            source = "".join(cell["source"])
            parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
            for output in cell.get("outputs", []):
                if picture := output.get("data", {}).get("image/png"):
                    name = f"{path.stem}-{len(parts)}.png"
                    yield f"notebooks/{name}", base64.b64decode(picture)
                    parts.append(f"![The figure that the code above draws]({name})")
                elif "text" in output:
                    parts.append(f"```text\n{''.join(output['text']).strip()}\n```")
        yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


if __name__ == "__main__":
    build()
