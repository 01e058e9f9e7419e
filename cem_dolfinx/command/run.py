"""Solve a case and write its results."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from cem_dolfinx.case import Case, Journal, run_case
from cem_dolfinx.case.summary import probe_name
from cem_dolfinx.command.arguments import add_case, add_method, add_results, chosen_case
from cem_dolfinx.command.report import MOST_ROWS, peclet_facts, report, time_facts
from cem_dolfinx.command.terminal import Terminal, figures
from cem_dolfinx.errors import InputError
from cem_dolfinx.results.folder import CHECKPOINT, DRAFT

#: Budget terms below this share of the largest outflow are only rounding, and are not shown.
ROUNDING = 1e-12


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx run``."""
    add_case(parser)
    add_method(parser)
    add = parser.add_argument
    add("--reference", action="store_true", help="also solve on the fine mesh, and give the errors")
    add("--reference-steps", type=int, metavar="N", help="also solve on the fine mesh, in N steps")
    add("--total-error", action="store_true", help="also give the error of the mesh and the steps")
    add("--fine", action="store_true", help="solve on the fine mesh alone")
    add("--space", type=Path, metavar="FILE", help="load the space, or build and save it if absent")
    add_results(parser, "results/NAME", "go on from the checkpoint of an unfinished run")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Run the case that the arguments name, and print its summary."""
    case = chosen_case(arguments, terminal.comm)
    if arguments.fine and arguments.method not in (None, "fine"):
        raise InputError(f"--fine: cannot go with --method {arguments.method}")
    if (steps := arguments.reference_steps) is not None:
        if not case["time"]:
            raise InputError("--reference-steps: the case is steady; use --reference")
        case = case.changed({"time.reference_steps": steps}, terminal.comm)
    output = arguments.output or Path("results") / arguments.case.stem
    if case["time"]:
        terminal.farewell = lambda: _how_to_go_on(output)
    with terminal.progress() as progress:
        journal = Journal(progress, terminal.warn)
        summary = run_case(
            case,
            output,
            terminal.comm,
            reference=arguments.reference or steps is not None,
            fine=arguments.fine,
            space_file=arguments.space,
            restart=arguments.restart,
            total_error=arguments.total_error,
            journal=journal,
        )
    report(terminal, journal, summary, _facts(case, summary), output)


def _how_to_go_on(output: Path) -> str:
    if (output / DRAFT / CHECKPOINT).exists():
        return "To go on from the last checkpoint, add --restart."
    return "There is no checkpoint, so the run must start anew."


def _facts(case: Case, summary: dict[str, Any]) -> list[tuple[str, str]]:
    settings, facts = summary["settings"], _space_facts(summary) + time_facts(case, summary)
    if case.method == "auto":
        facts.insert(0, ("method", summary["plan"][0].removeprefix("method: ")))
    facts += peclet_facts(summary["peclet"]) + _estimate_facts(summary)
    measured = [key for key in ("error", "run_error", "localization") if summary.get(key)]
    facts += [(key.replace("_", " "), figures(summary[key], ".2e")) for key in measured]
    if (settings.get("tolerance") and not settings["fine"]) or summary["iterations"]:
        facts.append(("iterations", str(summary["iterations"])))

    total = summary.get("total_error", {})

    def compared(key: str, item: Any) -> str:
        values = {"": summary[key][item]}
        if "error" in summary:
            values["reference"] = summary[f"reference_{key}"][item]
        intervals = total.get(key, {})
        interval = dict(enumerate(intervals)).get(item) if key == "probes" else intervals.get(item)
        if interval is None or None in interval:
            return figures(values, ".6g")
        kind = "exact value" if total["bound"] else "exact value, estimated,"
        return f"{figures(values, '.6g')}; {kind} from {interval[0]:.6g} to {interval[1]:.6g}"

    for index, point in enumerate(case.output["probes"][:MOST_ROWS]):
        facts.append((probe_name(point), compared("probes", index)))
    facts += [(f"flux out of {name}", compared("flux", name)) for name in summary["flux"]]
    facts.append(("range of u", figures(summary["range"], ".6g")))
    facts += _budget_facts(summary["budget"], steady=not case["time"])
    return facts


def _estimate_facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The estimates of errors, each with what it is measured against."""
    is_run, facts = "step_error_estimate" in summary, []

    def row(name: str, norm: str, value: float | None, against: str) -> None:
        facts.append((name, f"{figures({norm: value}, '.2e')}, against {against}"))

    if not summary["settings"]["fine"] or summary.get("run_error_estimate"):
        fine = "the fine mesh" + " with the same steps" * is_run
        row("estimated error", "energy", summary["error_estimate"], fine)
        if is_run:
            row("estimated run error", "", summary["run_error_estimate"], fine)
    if is_run:
        row("estimated step error", "l2", summary["step_error_estimate"], "very short steps")
    if total := summary.get("total_error"):
        name = "bound of the total error" if total["bound"] else "estimated total error"
        row(name, "energy", total["energy"], "the exact solution")
    else:
        facts.append(("error of the mesh", "not estimated; --total-error adds it"))
    return facts


def _space_facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    settings, unknowns = summary["settings"], summary["unknowns"]
    if settings["fine"]:
        return [("unknowns", f"{unknowns['fine']:,} fine")]
    modes = settings["modes"]
    if isinstance(modes, dict):
        modes = " to ".join(map(str, sorted({modes["min"], modes["max"]})))
    parts = {"element": f"{settings['elements']:,}", "mode": modes, "layer": settings["layers"]}
    counts = [f"{n} {word}{'s' * (str(n) != '1')}" for word, n in parts.items()]
    return [
        ("unknowns", f"{unknowns['fine']:,} fine, {unknowns['coarse']:,} coarse"),
        ("space", ", ".join([*counts, settings["localization"]])),
    ]


def _budget_facts(budget: dict[str, Any] | None, *, steady: bool) -> list[tuple[str, str]]:
    """The rows of the mass budget. A steady run has none per outlet: they are its fluxes."""
    if budget is None:
        return []
    noise = ROUNDING * max([abs(amount or 0) for amount in budget["out"].values()], default=0)
    keys = [key for key in ("stored", "decayed", "sources") if abs(budget[key] or 0) > noise]
    amounts = {key: budget[key] for key in keys}
    amounts["out"] = None if None in budget["out"].values() else sum(budget["out"].values())
    imbalance = figures({"imbalance": budget["imbalance"]}, ".1e")
    facts = [("budget", f"{figures(amounts, '.6g')}, {imbalance}")]
    ways = {} if steady else budget["out"]
    return facts + [(f"total out of {way}", figures({"": ways[way]}, ".6g")) for way in ways]
