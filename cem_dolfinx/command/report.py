"""The table that ends `run`, `ensemble` and `calibrate`."""

from math import inf
from pathlib import Path
from typing import Any

from cem_dolfinx.case import Case, Journal
from cem_dolfinx.command.terminal import Terminal, figures

#: The terminal shows this many probes or multipliers at most; the files have all.
MOST_ROWS = 10
#: A stage is not shown if it would read 0.00 seconds.
LEAST_SECONDS = 0.005

type Facts = list[tuple[str, str]]


def report(
    terminal: Terminal, journal: Journal, summary: dict[str, Any], facts: Facts, output: Path
) -> None:
    """Print the files that were read, some facts, the time and the memory, and the results."""
    for warning in summary["warnings"]:  # the first rank has not seen those of the others alone
        journal.warn(warning)
    spent = {stage: time for stage, time in summary["seconds"].items() if time >= LEAST_SECONDS}
    memory = f"{summary['peak_memory_mb']:,.0f} MB a rank"
    costs = [("seconds", figures(spent, ".2f")), ("peak memory", memory)]
    terminal.facts([*journal.fields.items(), *facts, *costs])
    terminal.say(f"Results in {output}: {', '.join(['summary.json', *summary['files']])}")


def family_facts(case: Case, summary: dict[str, Any]) -> Facts:
    """The sizes of a family."""
    unknowns = summary["unknowns"]
    sizes = [f"{count:,} {kind}" for kind, count in unknowns.items() if count is not None]
    facts = [("unknowns", ", ".join(sizes)), ("multipliers", f"{summary['multipliers']:,}")]
    return facts + time_facts(case, summary)


def time_facts(case: Case, summary: dict[str, Any]) -> Facts:
    """The row of the time steps, if the case has any."""
    steps = "{steps:,} steps of {scheme} to t = {end:g}"
    return [("time", steps.format(**summary["settings"]))] if case["time"] else []


def peclet_facts(numbers: dict[str, float | None]) -> Facts:
    """The row of the Péclet numbers, if anything flows. A summary has None for an infinite one."""
    if numbers["cell"] in (None, inf):
        return [("Péclet number", "infinite, as nothing diffuses along the flow")]
    known = {key: value for key, value in numbers.items() if value is not None}
    return [("Péclet number", figures(known, ".3g"))] if numbers["cell"] else []


def output_facts(case: Case, rows: Facts, file: str) -> Facts:
    """From a row for each probe and then each flux: the `first_few` probes, and all fluxes."""
    probes = len(case.output["probes"])
    fluxes = [(f"flux out of {name}", text) for name, text in rows[probes:]]
    return first_few(rows[:probes], file) + fluxes


def first_few(rows: Facts, file: str) -> Facts:
    """The first rows, and one that tells which file has the others."""
    more = [("…", f"{len(rows) - MOST_ROWS:,} more in {file}")] * (len(rows) > MOST_ROWS)
    return rows[:MOST_ROWS] + more
