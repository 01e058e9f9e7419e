"""The command ``cem-dolfinx``.

Each subcommand is a module with ``add_arguments(parser)`` and ``execute(arguments, terminal)``.
The first line of its docstring is its help.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import NoReturn

from mpi4py import MPI

from cem_dolfinx.case.summary import versions
from cem_dolfinx.command import calibrate, check, ensemble, init, paper, run, schema, study
from cem_dolfinx.command.faults import guarded
from cem_dolfinx.command.terminal import Terminal

#: The module of each subcommand, which has the subcommand's name.
SUBCOMMANDS = (run, check, init, ensemble, calibrate, study, paper, schema)


def main(argv: Sequence[str] | None = None, comm: MPI.Comm = MPI.COMM_WORLD) -> int:
    """Run the command on all ranks. Return 0, 2 for bad input, 128 + a signal, or else 1."""
    try:
        with ExitStack() as stack:
            if comm.rank:
                stack.enter_context(redirect_stdout(io.StringIO()))
                stack.enter_context(redirect_stderr(io.StringIO()))
            arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        sys.stdout.flush()
        return int(stop.code or 0)
    terminal = Terminal(comm, quiet=getattr(arguments, "quiet", False))
    return guarded(lambda: arguments.execute(arguments, terminal), terminal)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see '{self.prog} --help'\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cem-dolfinx",
        description="CEM-GMsFEM for convection-diffusion in high-contrast media, on FEniCSx.",
        epilog="To begin: cem-dolfinx init dirichlet && cem-dolfinx run dirichlet.toml\n"
        "In parallel: mpirun -n 4 cem-dolfinx run CASE.toml",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    lines = [f"{name.replace('_', '-')} {version}" for name, version in versions().items()]
    parser.add_argument("--version", action="version", version="\n".join(lines))
    subparsers = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")
    for module in SUBCOMMANDS:
        name, purpose = module.__name__.split(".")[-1], (module.__doc__ or "").partition("\n")[0]
        subparser = subparsers.add_parser(name, help=purpose, description=purpose)
        subparser.set_defaults(execute=module.execute)
        module.add_arguments(subparser)
    return parser
