"""Validate a case and print its sizes, its expected memory and the faster way to run it."""

from argparse import ArgumentParser, Namespace

from cem_dolfinx.case import Journal, check_case
from cem_dolfinx.command.arguments import add_case, add_method, chosen_case
from cem_dolfinx.command.report import peclet_facts
from cem_dolfinx.command.terminal import Terminal

#: The factors in expected time from which a run is called "clearly" and "by far" faster.
CLEARLY, BY_FAR = 2, 8


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx check``."""
    add_case(parser)
    add_method(parser)
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Check the case that the arguments name, and print its sizes."""
    case = chosen_case(arguments, terminal.comm)
    with Journal(announce=terminal.warn).listening():
        sizes = check_case(case, terminal.comm)
    unknowns, ranks = sizes["unknowns"], terminal.comm.size
    facts = [
        ("mesh", "{cell_count:,} cells ({cell_type}), degree {degree}".format(**sizes["mesh"])),
        *sizes["fields"].items(),
        *((name, f"{count:,}") for name, count in sizes["family"].items()),
    ]
    if case.is_fine:
        facts.append(("unknowns", f"{unknowns['fine']:,} fine"))
    else:
        about = "" if isinstance(case["multiscale"].get("modes"), int) else "about "
        facts.append(("coarse elements", f"{sizes['elements']:,}"))
        facts.append(
            ("unknowns", f"{unknowns['fine']:,} fine, {about}{unknowns['coarse']:,} coarse")
        )
    if case["time"]:
        facts.append(("time", f"{case.interval.steps:,} steps to t = {case.interval.end:g}"))
    facts += peclet_facts(sizes["peclet"])
    if not case.is_fine:
        where = "one rank" if ranks == 1 else f"each of {ranks} ranks"
        facts.append(("expected memory", f"about {sizes['memory_mb']:,} MB on {where}"))
    terminal.facts([*facts, ("likely faster", _faster(**sizes["faster"]))])
    terminal.say(f"{arguments.case} is valid.")


def _faster(run: str, factor: float, responds: bool) -> str:
    fine = "with a tolerance (run --method auto)" if responds else "(run --fine)"
    name = f"the fine run {fine}" if run == "fine" else "the multiscale run"
    margin = "but not by much" if factor < CLEARLY else "by far" if factor > BY_FAR else "clearly"
    return f"{name}, {margin}"
