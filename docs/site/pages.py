"""A Sphinx extension that makes pages of the README, the demos and the public docstrings."""

import ast
import re
import shutil
import textwrap
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

#: Where ``make docs`` runs the demos, from the top of the checkout.
RUNS = Path("build/demos")


def contents(page: str, suffixes: str, *options: str) -> str:
    """A hidden table of contents, of the files with some suffixes that a page links to."""
    targets = dict.fromkeys(re.findall(rf"\]\(([\w./-]+)\.(?:{suffixes})\)", page))
    return "\n".join(["", "```{toctree}", ":hidden:", *options, *targets, "```", ""])


def sidebar(manual: str) -> str:
    """A group of pages for each table of a text. The table's first heading is its caption."""
    tables = re.findall(r"^\| *([^|]+?) *\|.*\n((?:\|.*\n?)+)", manual, re.M)
    return "".join(contents(rows, "md|rst", f":caption: {caption}") for caption, rows in tables)


def demo_page(name: str, script: str, root: Path) -> str:
    """The docstring of a demo, what it has drawn and printed, and its code."""
    module = ast.parse(script)
    summary, *paragraphs = (ast.get_docstring(module) or "").split("\n\n")
    parts = [f"# {name}.py", f"**{summary}**"]
    for text in paragraphs:
        parts.append(_formula(text) if text.startswith(" ") else text)
    for picture in sorted((root / RUNS / "results" / name).glob("*")):
        if picture.suffix in (".png", ".gif"):
            parts.append(f"![{picture.stem}](/{picture.relative_to(root)})")
    if (output := root / RUNS / f"{name}.txt").exists():
        parts += ["## Output", f"```text\n{output.read_text()}```"]
    code = "\n".join(script.splitlines()[module.body[0].end_lineno :]).strip()
    return "\n\n".join([*parts, "## Code", f"```python\n{code}\n```\n"])


def _formula(text: str) -> str:
    return f"{{.formula}}\n```text\n{textwrap.dedent(text)}\n```"


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "README":
        source[0] += sidebar(source[0].partition("\n## Manual")[2])
    elif name == "docs/demos":
        source[0] += contents(source[0], "py")
    elif name.startswith("demos/"):
        source[0] = demo_page(Path(name).name, source[0], Path(app.srcdir))


def _escape_bars(app: Sphinx, kind: str, name: str, of: Any, flags: Any, lines: list[str]) -> None:
    """In a docstring, ``|β|`` is a magnitude, and not a substitution of reStructuredText."""
    lines[:] = [re.sub(r"(`+[^`]*`+)|(?<! )\||\|(?! )", lambda m: m[1] or r"\|", s) for s in lines]


def _is_internal(app: Sphinx, kind: str, name: str, of: Any, skip: bool, flags: Any) -> bool:
    """The pages on the API say which members of a class are public."""
    text = "".join((app.srcdir / "docs" / page).read_text() for page in ("api.md", "pictures.md"))
    return skip or not re.search(rf"[`.]{name}\b", text)


def _write_index(app: Sphinx, failure: Exception | None) -> None:
    if failure is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("build-finished", _write_index)
    return {"parallel_read_safe": True}
