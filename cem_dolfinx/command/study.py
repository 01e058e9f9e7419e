"""Solve variants of a case against the fine reference, and tabulate errors and rates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cem_dolfinx.command.arguments import add_case, add_results, chosen_case
from cem_dolfinx.command.terminal import Terminal, figures
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.study import Axis, Run, Study, run_report
from cem_dolfinx.study.driver import Report


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx study``."""
    add_case(parser)
    parser.usage = "%(prog)s CASE --vary KEY=VALUES [options]"
    for option, purpose in {
        "--vary": "values of a key, such as multiscale.layers=1,2,3; several give their product",
        "--with": "values of a key that changes in step with the key of the --vary before it",
    }.items():
        parser.add_argument(
            option,
            dest="varied",
            action="append",
            type=lambda text, option=option: (option, text),  # type: ignore[misc]
            metavar="KEY=VALUES",
            help=purpose,
        )
    add_results(parser, "results/NAME-study")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Run the study, and raise a `SolveError` at its end if any run has failed."""
    case = chosen_case(arguments, terminal.comm)
    study = Study(case, _axes(arguments.varied or []), terminal.comm)
    output = arguments.output or Path("results") / f"{arguments.case.stem}-study"
    runs = show(study, output, arguments, terminal)
    terminal.say(f"Results in {output}: study.md, study.csv and a plot for each --vary")
    if failed := sum(bool(run.failure) for run in runs):
        raise SolveError(f"{failed} of {len(runs)} runs failed; {output / 'study.md'} has all rows")


def show(report: Report, output: Path, arguments: Namespace, terminal: Terminal) -> list[Run]:
    """Run the cases of a report into a folder, and print the errors of each run as it ends."""
    comm, keep = terminal.comm, arguments.restart

    def announce(label: str, run: Run) -> None:
        if not run.failure:
            terminal.say(f"{label}: {figures({e: run[e] for e in ('energy', 'l2')}, '.2e')}")
        if run.remarks:
            terminal.warn(f"{label}: {run.remarks}")

    terminal.farewell = lambda: (
        f"Finished rows are in {output / 'unfinished'}; --restart keeps them."
    )
    with terminal.progress() as progress:
        return run_report(report, output, comm, restart=keep, progress=progress, announce=announce)


def _axes(varied: list[tuple[str, str]]) -> list[Axis]:
    if not varied or varied[0][0] != "--vary":
        raise InputError("--vary must come first, such as --vary multiscale.layers=1,2,3")
    groups: list[list[str]] = []
    for option, assignment in varied:
        if option == "--vary":
            groups.append([])
        groups[-1].append(assignment)
    return [Axis.parse(*group) for group in groups]
