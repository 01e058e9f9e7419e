"""The public contract of the package that is imported, as a list of lines.

With a release on the path, ``python tests/contract.py > tests/released/COMMIT.txt`` records it.
"""

import inspect
import re
import tempfile
from importlib.resources import files
from pathlib import Path

import cem_dolfinx
from cem_dolfinx import case, command, pictures
from cem_dolfinx.case import field_schema, schema

SMALL = {
    "mesh": {"cells": [12, 12]},
    "equation": {"diffusion": 1, "source": 1},
    "boundary": [{"on": "left", "type": "dirichlet", "value": 1}],
    "multiscale": {"coarse": [3, 3], "layers": 2},
    "output": {"probes": [[0.5, 0.5]], "formats": [], "localization": True},
}


def arguments(name, function):
    """Each argument's name, the place of a positional one, and whether it may be left out."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"argument {name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"place {name}({each.name}) {place}"
        if each.default is not each.empty:
            yield f"optional {name}({each.name})"
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"required {name}({each.name})"


def api():
    for module in (cem_dolfinx, case, pictures):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield f"name {name}"
            is_class = inspect.isclass(value)
            if is_class and issubclass(value, Exception):
                continue
            if short not in ("Solution", "Solutions"):  # only spaces make these
                yield from arguments(name, value)
            for member in (m for m in dir(value) if is_class and not m.startswith("_")):
                yield f"name {name}.{member}"
                if callable(method := getattr(value, member)):
                    yield from arguments(f"{name}.{member}", method)


def case_keys():
    tables = schema.TABLES | {n: getattr(field_schema, n) for n in ("FILE", "MEDIUM", "DARCY")}
    return (f"key {name.lower()}.{key}" for name in tables for key in tables[name].keys)


def flags():
    subcommands = command._parser()._subparsers._group_actions[0].choices
    for name, parser in subcommands.items():
        yield from (f"flag {name} {flag}" for flag in parser._option_string_actions)
    for file in (files("cem_dolfinx") / "examples").iterdir():
        if file.name.endswith(".toml"):
            yield f"example {file.name}"


def summary_keys():
    def paths(start, table):
        for key, value in table.items():
            yield f"{start}{key}"
            if isinstance(value, dict):
                yield from paths(f"{start}{key}.", value)

    for kind, more in {"steady": {}, "timed": {"time": {"end": 1, "steps": 2}}}.items():
        with tempfile.TemporaryDirectory() as folder:
            summary = case.run_case(case.Case.of(SMALL | more), Path(folder, "r"), reference=True)
        yield from paths(f"summary {kind} ", summary)


def contract():
    return sorted({*api(), *case_keys(), *flags(), *summary_keys()})


def broken(released, now):
    """What a release had and is gone, and the arguments that its calls would now lack."""
    functions = {re.split(r"[ (]", line)[1] for line in released if line.startswith("name ")}
    gone = [line for line in released if line not in now and not line.startswith("required ")]
    demands = [line for line in now if line.startswith("required ") and line not in released]
    return gone + [line for line in demands if re.split(r"[ (]", line)[1] in functions]


if __name__ == "__main__":
    print("\n".join(contract()))
