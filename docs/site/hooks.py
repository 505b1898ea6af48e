"""The site's pages that have no file in docs/, its links and its formulas. MkDocs calls these."""

import base64
import html
import inspect
import json
import pathlib
import re
from collections.abc import Iterator
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import jaxcem

ROOT = pathlib.Path(__file__).parents[2]
MODULES = (jaxcem, jaxcem.problems, jaxcem.io, jaxcem.plot, jaxcem.optuna, jaxcem.extend)
# The names in `jaxcem` itself are shared among pages by the folder that defines them.
TITLES = {"_run": "Running", "_families": "Families", "_methods": "Methods", "_rare": "Rare events"}
# Private classes whose methods are public.
SHOWN_BASES = ("Instance", "Indexed")
# Links are written to work in the repository. These make them work in the site.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb": r"](notebooks/\1.md",
    r"\]\((?:\.\./)?CONTRIBUTING\.md": "](contributing.md",
}
# A notebook's code uses many words that the manual's pages explain.
LOW_IN_SEARCH = "---\nsearch: {boost: 0.1}\n---"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for path, content in (*_root_pages(), *_reference_pages(), *_notebook_files()):
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown + (_index_of_names() if page.file.src_uri == "reference.md" else "")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so no script or font need be fetched."""

    def as_mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return FORMULA.sub(as_mathml, content)


def _root_pages() -> Iterator[tuple[str, str]]:
    yield "index.md", (ROOT / "README.md").read_text("utf-8")
    yield "contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8")


def _documented() -> dict[str, dict[str, Any]]:
    """The exported classes and functions, by their page's title and their full name."""
    pages: dict[str, dict[str, Any]] = {title: {} for title in TITLES.values()}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isroutine(value):
                folder = value.__module__.split(".")[1]
                title = TITLES[folder] if module is jaxcem else module.__name__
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
    own = [kind, *(base for base in kind.__mro__[1:] if base.__name__ in SHOWN_BASES)]
    return [
        name
        for base in own
        for name, member in vars(base).items()
        if name[0] != "_"
        and (inspect.isroutine(member) or isinstance(member, property))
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
