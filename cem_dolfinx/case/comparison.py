"""A run beside the fine one, at every step."""

from collections.abc import Iterator
from dataclasses import dataclass

from cem_dolfinx.case.build import AnySpace
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.solving import reference_solutions
from cem_dolfinx.case.summary import history_rows, measure
from cem_dolfinx.online.outputs.solution import Solution, run_error


@dataclass(frozen=True)
class Comparison:
    """What the fine run shows.

    Attributes:
        final: Its last solution.
        run_error: The errors of the multiscale run against it.
        rows: For ``probes`` and ``fluxes``, the time and the values of each of its steps.
    """

    final: Solution
    run_error: dict[str, float]
    rows: dict[str, list[list[float]]]


def compare(case: Case, space: AnySpace, journal: Journal) -> Comparison:
    """Step the fine run, and the multiscale one once more beside it, so that no field is stored."""
    rows: dict[str, list[list[float]]] = {"probes": [], "fluxes": []}
    latest: list[Solution] = []

    def recorded() -> Iterator[Solution]:
        for solution in reference_solutions(case, space, journal):
            for name, row in history_rows(measure(case, solution), solution.time).items():
                rows[name].append(row)
            latest[:] = [solution]
            yield solution

    with journal.timing("reference"):
        errors = run_error(space.steps(estimate=False), recorded())
    return Comparison(latest[0], errors, rows)
