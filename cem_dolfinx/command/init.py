"""Write a commented example case, or list the examples."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from cem_dolfinx.case.validators import nearest
from cem_dolfinx.command.terminal import Terminal
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective

EXAMPLES = Path(__file__).parents[1] / "examples"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example; none lists them")
    parser.add_argument(
        "--output", type=Path, default=Path(), metavar="DIR", help="the folder (the current one)"
    )


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Write the example, and the files that it needs."""
    known = examples()
    if arguments.name is None:
        terminal.facts(list(known.items()))
        terminal.say("Write one with: cem-dolfinx init NAME")
        return
    if (name := arguments.name.lower().removesuffix(".toml").replace("-", "_")) not in known:
        hint = f" (did you mean {near!r}?)" if (near := nearest(name, known)) else ""
        raise InputError(f"no example {arguments.name!r}{hint}; there are: {', '.join(known)}")
    case, *others = files = _with_needs(f"{name}.toml")
    with collective(terminal.comm):
        if terminal.comm.rank == 0:
            _copy(case, others, arguments.output)
    terminal.say(f"Wrote {', '.join(str(arguments.output / file) for file in files)}.")
    terminal.say(f"Solve it with: cem-dolfinx run {arguments.output / case}")


def examples() -> dict[str, str]:
    """The name of each example, and its first line."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(EXAMPLES.glob("*.toml"))
    }


def _with_needs(name: str) -> list[str]:
    """A file of the examples, and those that it names."""
    text = (EXAMPLES / name).read_text("utf-8") if name.endswith(".toml") else ""
    named = re.findall(r'^[^#\n]*\b(?:file|darcy|series) = "([^"]+)"', text, re.MULTILINE)
    return [name, *(need for other in named for need in _with_needs(other))]


def _copy(case: str, others: list[str], folder: Path) -> None:
    """Copy files, all or none. One that the case needs may be there already, unchanged."""
    contents = {folder / name: (EXAMPLES / name).read_bytes() for name in (*others, case)}
    try:
        for path, content in contents.items():
            if path.exists() and (path.name == case or path.read_bytes() != content):
                raise InputError(f"{path} exists already; move it, or use --output")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            if not path.exists():
                with path.open("xb") as stream:
                    stream.write(content)
    except OSError as error:
        raise InputError(f"--output: cannot write in {folder}: {error.strerror}") from None
