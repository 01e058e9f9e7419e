"""The arguments that name a case, for every subcommand that takes one."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.case import Case, read_case
from cem_dolfinx.case.overrides import parse_override
from cem_dolfinx.errors import InputError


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


def chosen_case(arguments: Namespace, comm: MPI.Comm) -> Case:
    """The case that the arguments name, with their overrides."""
    assignments = arguments.set
    if arguments.case is None:  # --set has taken it, if it came last
        if not (names := [item for item in assignments if "=" not in item]):
            raise InputError("CASE is missing: give a case file; 'cem-dolfinx init' writes one")
        assignments.remove(names[-1])
        arguments.case = Path(names[-1])
    return read_case(arguments.case, dict(map(parse_override, assignments)), comm)
