"""The arguments that name a case, for every subcommand that takes one."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.case import Case, read_case, validators
from cem_dolfinx.case.overrides import parse_override, parse_value
from cem_dolfinx.errors import InputError
from cem_dolfinx.spaces.speed import METHODS


def add_case(parser: ArgumentParser) -> None:
    """Add ``CASE`` and ``--set``."""
    parser.usage = "%(prog)s CASE [options]"
    parser.add_argument("case", nargs="?", type=Path, metavar="CASE", help="a case file (TOML)")
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="override keys of the case, such as multiscale.layers=4 or 'boundary[0].value=1'",
    )


def add_method(parser: ArgumentParser) -> None:
    """Add ``--method``, which `chosen_case` puts in the place of ``solver.method``."""
    parser.add_argument("--method", choices=METHODS, help="override solver.method")


def add_results(
    parser: ArgumentParser, folder: str, restart: str = "keep the runs that the folder has already"
) -> None:
    """Add ``--output``, with the default ``folder`` in its help, ``--restart`` and ``--quiet``."""
    add = parser.add_argument
    add("--output", type=Path, metavar="DIR", help=f"the folder of results ({folder})")
    add("--restart", action="store_true", help=restart)
    add("--quiet", action="store_true", help="print only warnings and errors")


def whole(least: int) -> Callable[[str], int]:
    """The ``type`` of an argument that is a whole number from ``least`` up, such as 1e3."""

    def parse(text: str) -> int:
        try:
            return validators.whole(least)("", int(text) if text.isdecimal() else parse_value(text))
        except InputError as error:
            raise ArgumentTypeError(str(error).removeprefix(": ")) from None

    return parse


def chosen_case(arguments: Namespace, comm: MPI.Comm) -> Case:
    """The case that the arguments name, with their overrides."""
    assignments = arguments.set
    if arguments.case is None:  # --set has taken it, if it came last
        if not (names := [item for item in assignments if "=" not in item]):
            raise InputError("CASE is missing: give a case file; 'cem-dolfinx init' writes one")
        assignments.remove(names[-1])
        arguments.case = Path(names[-1])
    overrides = dict(map(parse_override, assignments))
    if method := getattr(arguments, "method", None):
        overrides["solver.method"] = method
    return read_case(arguments.case, overrides, comm)
