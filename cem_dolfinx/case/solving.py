"""The online stage and the reference solve of a case, timed."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from dolfinx import fem

from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.solution import Solution
from cem_dolfinx.problem.problem import Time
from cem_dolfinx.solvers import one_thread
from cem_dolfinx.spaces.fine import FineSpace
from cem_dolfinx.spaces.multiscale import MultiscaleSpace


def solutions(
    space: MultiscaleSpace, journal: Journal, restart: tuple[int, fem.Function] | None = None
) -> Iterator[Solution]:
    """The steady solution, or that of each step. The last one's error is estimated afterwards."""
    if space.time is None:
        with journal.timing("online"):
            solution = space.solve(estimate=False)
        yield solution
    else:
        with journal.timing("online"):
            steps = space.steps(estimate=False, restart=restart)
        for step in range(restart[0] if restart else 0, space.time.steps + 1):
            with journal.timing("online"):
                solution = next(steps)
            journal.progress("time steps", step, space.time.steps)
            yield solution
    with journal.timing("estimate"), one_thread():
        space.vet(solution)


def solve(space: MultiscaleSpace, journal: Journal | None = None) -> Solution:
    """The solution at the final time, with its error estimate. Nothing is written."""
    return deque(solutions(space, journal or Journal()), maxlen=1)[0]


def reference_time(case: Case, space: MultiscaleSpace) -> Time | None:
    """The interval of the fine solve: the space's, unless the case gives other steps or scheme."""
    return space.time and replace(
        space.time,
        steps=case["time"].get("reference_steps", space.time.steps),
        scheme=case["time"].get("reference_scheme", space.time.scheme),
    )


def solve_reference(case: Case, space: MultiscaleSpace, journal: Journal | None = None) -> Solution:
    """The fine solution of a space's problem, at the end of `reference_time`."""
    journal = journal or Journal()
    try:
        with journal.timing("reference"):
            journal.progress("reference", 0, 1)
            fine = FineSpace(space.problem, petsc_options=case["petsc"])
            if (time := reference_time(case, space)) is None:
                solution = fine.solve()
                journal.progress("reference", 1, 1)
                return solution
            for solution in fine.steps(time):
                journal.progress("reference", solution.step, time.steps)
            return solution
    except SolveError as error:
        raise SolveError(f"In the reference solve: {error}") from None
