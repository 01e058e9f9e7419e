"""Fit the parameters of a case to its observations, with their uncertainty and forecasts."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from cem_dolfinx.case import Case, Journal
from cem_dolfinx.command.arguments import add_case, add_method, add_results, chosen_case, whole
from cem_dolfinx.command.report import family_facts, first_few, output_facts, report
from cem_dolfinx.command.terminal import Terminal, figures
from cem_dolfinx.uncertainty.calibration import SAMPLES, run_calibration


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``cem-dolfinx calibrate``."""
    add_case(parser)
    add_method(parser)
    add = parser.add_argument
    drawing = f"the members to draw from the posterior ({SAMPLES})"
    add("--samples", type=whole(0), default=SAMPLES, metavar="N", help=drawing)
    add("--seed", type=whole(0), metavar="S", help="the seed of the samples (drawn, and recorded)")
    add_results(parser, "results/NAME-calibration", "go on from the folder's last iteration")


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Calibrate the case that the arguments name, and print the fit."""
    case = chosen_case(arguments, terminal.comm)
    output = arguments.output or Path("results") / f"{arguments.case.stem}-calibration"
    terminal.farewell = lambda: "To go on from the last finished iteration, add --restart."
    with terminal.progress() as progress:
        journal = Journal(progress, terminal.warn)
        summary = run_calibration(
            case,
            output,
            terminal.comm,
            samples=arguments.samples,
            seed=arguments.seed,
            restart=arguments.restart,
            journal=journal,
        )
    facts = [*family_facts(case, summary), *_fit_facts(summary), *_forecast_facts(case, summary)]
    report(terminal, journal, summary, facts, output)


def _fit_facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    kept = f", {summary['kept']:,} kept from before" * bool(summary["kept"])
    misfit = figures({"": summary["misfit"], "rms residual": summary["rms_residual"]}, ".3g")
    facts = [
        ("observations", f"{summary['observations']:,}"),
        ("iterations", f"{summary['iterations']:,}{kept}"),
        ("misfit", misfit),
    ]
    if sigmas := summary["estimated_sigmas"]:
        facts.append(("estimated sigma", figures(sigmas, ".3g")))
    if checks := summary["fine_checks"]:
        error = figures({"": summary["space_error"]}, ".2g")
        facts.append(("fine checks", f"{checks}; at the last, the space is off by {error} sigma"))
    parameters = summary["parameters"]
    facts += first_few([(each["name"], _fitted(each)) for each in parameters], "parameters.csv")
    for key, label in {"undetermined": "undetermined", "at_bound": "at a bound"}.items():
        if count := sum(each[key] for each in parameters):
            facts.append((label, f"{count:,} of {len(parameters):,} multipliers"))
    return facts


def _fitted(parameter: dict[str, Any]) -> str:
    text = f"multiplier {_uncertain(parameter['multiplier'], parameter['standard_error'])}"
    if parameter["coefficient"] is not None:
        text = f"{_uncertain(parameter['coefficient'], parameter['coefficient_error'])} ({text})"
    return (
        text + ", undetermined" * parameter["undetermined"] + ", at a bound" * parameter["at_bound"]
    )


def _forecast_facts(case: Case, summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(f["name"], _uncertain(f["value"], f["deviation"])) for f in summary["forecasts"]]
    return output_facts(case, rows, "forecasts.csv")


def _uncertain(value: float | None, deviation: float | None) -> str:
    return f"{figures({'': value}, '.5g')} ± {figures({'': deviation}, '.2g')}"
