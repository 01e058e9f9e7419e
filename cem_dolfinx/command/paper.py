"""Run the experiments of the paper, and set our figures beside its own."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cem_dolfinx.command.arguments import add_results
from cem_dolfinx.command.study import show
from cem_dolfinx.command.terminal import Terminal
from cem_dolfinx.paper import Paper, Setting, experiments


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx paper``."""
    add, names = parser.add_argument, ", ".join(table.name for table in experiments())
    add("tables", nargs="*", metavar="TABLE", help=f"the tables to run, any of {names} (all)")
    add("--medium", type=Path, metavar="FILE", help="the medium, as a two-valued mask (our own)")
    add("--quick", action="store_true", help="run a small version, on a coarser mesh")
    add_results(parser, "results/paper")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Run the tables. A run that fails is a finding here, and not an error."""
    setting = Setting(arguments.medium, arguments.quick)
    paper = Paper(experiments(arguments.tables), setting, terminal.comm)
    output = arguments.output or Path("results") / "paper"
    show(paper, output, arguments, terminal)
    terminal.say(f"Results in {output}: paper.md, and a CSV file and a plot for each table")
