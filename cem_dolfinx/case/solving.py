"""The online stage and the reference solve of a case, timed."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from dolfinx import fem

from cem_dolfinx.case.build import AnySpace, fine_space
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.summary import history_rows, measure
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.outputs.solution import Solution, run_error
from cem_dolfinx.problem.time import Time
from cem_dolfinx.solvers import one_thread


def solutions(
    space: AnySpace, journal: Journal, restart: tuple[int, fem.Function] | None = None
) -> Iterator[Solution]:
    """The steady solution, or that of each step. The last one's error is estimated afterwards."""
    if space.time is None:
        with journal.running("online"):
            solution = space.solve(estimate=False)
        yield solution
    else:
        first = restart[0] if restart else 0
        journal.progress("time steps", first, space.time.steps)
        with journal.timing("online"):
            steps = space.steps(estimate=False, restart=restart)
        for step in range(first, space.time.steps + 1):
            with journal.timing("online"):
                solution = next(steps)
            journal.progress("time steps", step, space.time.steps)
            yield solution
    with journal.running("estimate"), one_thread():
        space.vet(solution)
        _ = solution.error_estimate  # it is cached, so its cost counts here and not as output


def solve(space: AnySpace, journal: Journal | None = None) -> Solution:
    """The solution at the final time, with its error estimate. Nothing is written."""
    return deque(solutions(space, journal or Journal()), maxlen=1)[0]


def reference_time(case: Case, space: AnySpace) -> Time | None:
    """The interval of the fine solve: the space's, unless the case gives other steps or scheme."""
    if (time := space.time) is None:
        return None
    time = time.with_steps(case["time"].get("reference_steps", time.steps))
    return replace(time, scheme=case["time"].get("reference_scheme", time.scheme))


def reference_solutions(case: Case, space: AnySpace, journal: Journal) -> Iterator[Solution]:
    """The fine solution of a space's problem: steady, or at each step of `reference_time`."""
    try:
        journal.progress("reference", 0, 1)
        fine = fine_space(case, space.problem)
        if (time := reference_time(case, space)) is None:
            yield fine.solve(estimate=False)
            journal.progress("reference", 1, 1)
        else:
            for solution in fine.steps(time, estimate=False):
                journal.progress("reference", solution.step, time.steps)
                yield solution
    except SolveError as error:
        raise SolveError(f"In the reference solve: {error}") from None


def solve_reference(case: Case, space: AnySpace, journal: Journal | None = None) -> Solution:
    """The fine solution of a space's problem: the steady one, or the one at the final time."""
    journal = journal or Journal()
    with journal.timing("reference"):
        return deque(reference_solutions(case, space, journal), maxlen=1)[0]


def compare(
    case: Case, space: AnySpace, journal: Journal
) -> tuple[Solution, dict[str, float], dict[str, list[list[float]]]]:
    """Step the fine run, and the run in ``space`` once more beside it, so that no field is stored.

    Returns:
        The last fine solution, the `run_error` against the fine run, and the fine run's rows
        [time, values…] of the histories ``probes`` and ``fluxes``.
    """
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
    return latest[0], errors, rows
