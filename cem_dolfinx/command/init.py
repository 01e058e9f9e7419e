"""Write a commented example case, or list the examples."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from cem_dolfinx.case.validators import suggestion
from cem_dolfinx.command.terminal import Terminal
from cem_dolfinx.errors import InputError
from cem_dolfinx.results.folder import on_first_rank

EXAMPLES = Path(__file__).parents[1] / "examples"
#: The JSON Schema of cases. A copy goes beside each case, whose first line points editors to it.
SCHEMA = "case.schema.json"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx init``."""
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="the example to write; without it, list them all")
    add("--output", type=Path, default=Path(), metavar="DIR", help="where to write (this folder)")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Write the example, and the files that it needs."""
    known = examples()
    if arguments.name is None:
        terminal.facts(list(known.items()))
        terminal.say("Write one with: cem-dolfinx init NAME")
        return
    if (name := arguments.name.lower().removesuffix(".toml").replace("-", "_")) not in known:
        hint = suggestion(name, known)
        raise InputError(f"no example {arguments.name!r}{hint}; there are: {', '.join(known)}")
    case, *others = _with_needs(f"{name}.toml")
    written = on_first_rank(terminal.comm, lambda: _copy(case, others, arguments.output))
    terminal.say(f"Wrote {', '.join(map(str, written))}.")
    terminal.say(f"Solve it with: cem-dolfinx run {arguments.output / case}")


def examples() -> dict[str, str]:
    """The name of each example, and its first line."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(EXAMPLES.glob("*.toml"))
    }


def _with_needs(name: str) -> list[str]:
    """The name of an example's file, and of all files that it needs, each once."""
    text = (EXAMPLES / name).read_text("utf-8") if name.endswith(".toml") else ""
    named = re.findall(
        r'^[^#\n]*\b(?:file|darcy|series|observations) = "([^"]+)"', text, re.MULTILINE
    )
    return list(dict.fromkeys([name, *(need for other in named for need in _with_needs(other))]))


def _copy(case: str, others: list[str], folder: Path) -> list[Path]:
    """Copy the files that are not there, all or none, and return them.

    A file that the case needs may be there already if it is unchanged, and so may any schema.
    """
    try:
        for name in (*others, case):
            same = () if name == case else (_content(name), (EXAMPLES / name).read_bytes())
            if (path := folder / name).exists() and not (same and path.read_bytes() in same):
                raise InputError(f"{path} exists already; move it, or use --output")
        folder.mkdir(parents=True, exist_ok=True)
        new = [folder / name for name in (case, *others, SCHEMA) if not (folder / name).exists()]
        for path in reversed(new):
            with path.open("xb") as stream:
                stream.write(_content(path.name))
    except OSError as error:
        raise InputError(f"--output: cannot write in {folder}: {error.strerror}") from None
    return new


def _content(name: str) -> bytes:
    directive = f"#:schema ./{SCHEMA}\n\n" if name.endswith(".toml") else ""
    return directive.encode() + (EXAMPLES / name).read_bytes()
