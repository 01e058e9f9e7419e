"""Solve members from the prior of a case's parameters, and give the spread of their results."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from cem_dolfinx.case import Case, Journal
from cem_dolfinx.command.arguments import add_case, add_method, add_results, chosen_case, whole
from cem_dolfinx.command.report import family_facts, output_facts, report
from cem_dolfinx.command.terminal import Terminal, figures
from cem_dolfinx.uncertainty.ensemble import CHECKED, MEMBERS, run_ensemble


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx ensemble``."""
    add_case(parser)
    add_method(parser)
    add = parser.add_argument
    add("--members", type=whole(1), metavar="N", help=f"the number of members ({MEMBERS})")
    add("--seed", type=whole(0), metavar="S", help="the seed of the members (drawn, and recorded)")
    checking = f"the members to solve on the fine mesh too ({CHECKED})"
    add("--check", type=whole(0), default=CHECKED, metavar="N", help=checking)
    add_results(parser, "results/NAME-ensemble", "keep the members that the folder has already")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Run the ensemble of the case that the arguments name, and print its summary."""
    case = chosen_case(arguments, terminal.comm)
    output = arguments.output or Path("results") / f"{arguments.case.stem}-ensemble"
    terminal.farewell = lambda: "To keep the finished members and go on, add --restart."
    with terminal.progress() as progress:
        journal = Journal(progress, terminal.warn)
        summary = run_ensemble(
            case,
            output,
            terminal.comm,
            members=arguments.members,
            seed=arguments.seed,
            checked=arguments.check,
            restart=arguments.restart,
            journal=journal,
        )
    report(terminal, journal, summary, _facts(case, summary), output)


def _facts(case: Case, summary: dict[str, Any]) -> list[tuple[str, str]]:
    counts = {"kept from before": summary["kept"], "failed": len(summary["failed"])}
    more = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    facts = family_facts(case, summary)
    facts.append(("members", f"{summary['members']:,} with the seed {summary['seed']}{more}"))
    keys = {"mean": "mean", "deviation": "deviation", "5 %:": "q05", "95 %:": "q95"}
    rows = [
        (each["name"], figures({label: each[key] for label, key in keys.items()}, ".5g"))
        for each in summary["outputs"]
    ]
    facts += output_facts(case, rows, "quantiles.csv")
    if check := summary["check"]:
        probes = len(case.output["probes"])
        errors = [error or 0.0 for error in check["relative_errors"]]
        kinds = {"probes": errors[:probes], "fluxes": errors[probes:]}
        largest = figures({kind: max(each) for kind, each in kinds.items() if each}, ".1e")
        members = ", ".join(map(str, check["members"]))
        facts.append(("fine check", f"relative errors of {largest}, in the members {members}"))
    return facts
