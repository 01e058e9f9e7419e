"""The responses to a run's own data: a small space in which all its steps are right.

The basis and the static correctors know nothing of ∂u/∂t. But a linear run whose data is a few
shapes lies close to a rational Krylov space of (𝒜 + σM)⁻¹M, as in the shift-and-invert method of
van den Eshof and Hochbruck (2006). Here that space grows from the residuals of the run itself:

1. Take the Galerkin steps of the whole run in the space so far.
2. Mix the fine residuals of all steps into one load r.
3. Solve (𝒜 + σM) v = r, with the σ that `shifts` chooses, and add v to the space.

With exact solves the residuals have rank one for each shape, and this is Arnoldi's method. The
error of a rough solve shows in the later residuals, so the later functions correct it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cem_dolfinx.memory import available_memory
from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.reduced_run import ReducedRun
from cem_dolfinx.online.responses.reduced_steps import ReducedSteps
from cem_dolfinx.online.responses.shifts import Shifts
from cem_dolfinx.online.run_norms import DECAYED, RunError
from cem_dolfinx.online.stage_solvers.stage_solver import StageSolver
from cem_dolfinx.online.subspace import ResponseSpan, Subspace
from cem_dolfinx.online.systems.state import Particular
from cem_dolfinx.parallel import Floats, scrambled, total

#: The error of a run is measured against the run in a space with this share more functions, but at
#: least LEAST_AHEAD more and AHEAD_PER_SHAPE for each shape, as the shapes take turns.
AHEAD, LEAST_AHEAD, AHEAD_PER_SHAPE = 1 / 4, 2, 3
#: The estimated error of a run must be this factor below the tolerance, as it is no bound.
RUN_SAFETY = 2.0
#: The error of the response to a jump is held so much lower, as those of a schedule add up.
JUMPS = 2.0
#: The most responses, and the share of the memory that they may fill: each is a fine vector.
MOST_RESPONSES, MEMORY_SHARE = 1000, 0.25
#: A solve is this much more accurate than the gain that the run still needs, within these bounds.
MARGIN, GAINS = 0.1, (1e-7, 0.05)
#: The first Euler steps are solved to this share of the tolerance: they go into the lifting, where
#: no later function corrects them.
FIRST_MARGIN = 0.005
#: The run and its jumps take turns to lead the mixture of residuals. The others have this weight.
FOLLOWING = 1e-3
#: The ratio at which errors are taken to keep falling is capped, so that their series has a sum.
SLOWEST_FALL = 0.9
#: Rounding has stalled the growth if the error is below STALL_ERROR, and has not halved in the last
#: third of the responses, or STALL_WINDOW if that is more.
STALL_ERROR, STALL_WINDOW = 1e-7, 20


class Responses:
    """The responses to some shapes and an initial value, grown as far as runs have needed.

    The space also holds the response to a jump in each shape's weight. Any schedule is a sum of
    jumps, so a further run with other weights seldom needs more.

    Args:
        solver: The solver of (𝒜 + σM) v = r on the fine mesh.
        inputs: The data of the first run.
        tolerance: The least tolerance that a run may ask for. The first solves are that accurate.
    """

    def __init__(self, solver: StageSolver, inputs: RunInputs, tolerance: float) -> None:
        self._discrete = discrete = solver.system.discrete
        self._norms, self._progress = solver.system.norms, solver.system.progress
        self._first, self._tolerance, self._iterations = inputs, tolerance, 0
        shapes = inputs.shapes
        self._level = float(shapes.level[0])
        self._loads = shapes.source + shapes.influx - discrete.operator.image(shapes.level)
        self._solver, self._shifts = solver, Shifts(inputs, solver.most_shifts)
        self._shapes = replace(shapes, lifting=shapes.lifting + self._first_steps(inputs))
        lifting = self._shapes.lifting - shapes.level
        given = np.column_stack([lifting, inputs.initial - self._level])
        self._space = Subspace(discrete, self._norms, given, self._loads)
        self._particular: Particular | None = None
        self._initial_mean = self._level + self._norms.mean(inputs.initial - self._level)
        self._is_complete = False

    def serving(self, inputs: RunInputs, tolerance: float) -> RunInputs | None:
        """Express another run by the first run's shapes; None if these responses cannot serve."""
        if tolerance < self._tolerance:
            return None
        return inputs.in_terms_of(self._first, self._discrete.comm)

    def run(self, inputs: RunInputs, tolerance: float, runs: int = 1) -> ReducedRun | None:
        """Grow the space until a run meets its tolerance; None if that takes too many responses.

        Too many do not fit, or cost more than so many ``runs`` of single steps. Rounding may keep
        the error above the tolerance.
        """
        errors, given = [], self._space.given
        prices = self._solver.prices(inputs.time)
        while True:
            reference = ReducedSteps(self._space, self._space.size, inputs)
            reduced = ReducedSteps(self._space, self._trusted(), inputs)
            found = self._errors(reduced, reference, inputs)
            is_measured = reduced.is_bounded and reference.is_bounded and reduced.size > given
            errors.append(self._demanded(found) if is_measured else np.inf)
            count = self._space.size - given
            is_met = _with_tail(errors, reference.size - reduced.size) <= tolerance / RUN_SAFETY
            if is_met or (reference.is_bounded and (self._is_complete or _stalls(errors))):
                self._progress("responses", count, count)
                return self._delivered(inputs, reduced, reference, found[0])
            if count >= self._room or self._is_complete or not prices.affords(count + 1, runs):
                return None
            self._progress("responses", count, count + 1)
            missing = min(max(run.largest for run in found), 1.0) if is_measured else 1.0
            gain = min(MARGIN * self._tolerance / (missing or 1.0), GAINS[1])
            self._grow(reference, np.array([run.scale for run in found]), gain)

    def _demanded(self, runs: list[RunError]) -> float:
        """The error that must meet the tolerance. The first run answers for its jumps too."""
        own = _with_final(runs[0], np.asarray(runs[0].steps.variation)[-1])
        jumps = runs[1:] if self._particular is None else []
        return max([own, *(JUMPS * _with_final(jump, 0.0) for jump in jumps)])

    def _trusted(self) -> int:
        """The size of the leading subspace whose error the whole space can measure."""
        responses = self._space.size - self._space.given
        least = LEAST_AHEAD + AHEAD_PER_SHAPE * len(self._first.weights)
        ahead = max(int(np.ceil(responses * AHEAD / (1 + AHEAD))), least)
        return self._space.size - (0 if self._is_complete else min(ahead, responses))

    def _errors(
        self, reduced: ReducedSteps, reference: ReducedSteps, inputs: RunInputs
    ) -> list[RunError]:
        """The error of the reduced steps against the reference ones, for the run and each jump."""
        runs, times = [], inputs.time.instants[inputs.first + inputs.marked]
        for column, exact in enumerate(np.moveaxis(reference.states, 2, 0)):
            errors = exact.copy()
            errors[:, : reduced.size] -= reduced.states[:, :, column]
            level, mean = (0.0, 0.0) if column else (self._level, self._initial_mean)
            steps = self._space.step_norms(times, errors, exact, level)
            runs.append(RunError(steps, mean, self._norms))
        return runs

    def _first_steps(self, inputs: RunInputs) -> Floats:
        """What one Euler step adds to the lifting of each shape.

        With the step in its lifting, a shape leaves a residual of rank one. As a response it would
        leave one of rank two, and the space would need twice the functions.
        """
        discrete, shapes, shift = self._discrete, inputs.shapes, self._shifts.middle
        liftings, steps = (shapes.lifting - shapes.level).T, []
        for shape, u in enumerate(liftings):
            change = u - (inputs.initial - self._level) * (shape == 0)
            load = self._loads[:, shape] - shift * (discrete.mass @ change)
            load -= discrete.operator.apply(u)
            steps.append(self._response(shift, load, FIRST_MARGIN * self._tolerance))
        return np.array(steps).T

    def _response(self, shift: float, load: Floats, gain: float) -> Floats:
        operator = self._discrete.operator + shift * self._discrete.mass
        response, iterations = self._solver.response(operator, load, max(gain, GAINS[0]))
        self._iterations += iterations
        return response

    def _grow(self, reference: ReducedSteps, scales: Floats, gain: float) -> None:
        """Add the response to a mixture of the residuals of the run and of its jumps."""
        discrete, space = self._discrete, self._space
        steps, _, runs = reference.states.shape
        lots = scrambled(np.arange(steps * runs), seed=space.size).reshape(steps, runs) - 0.5
        lots *= np.where(np.arange(runs) == space.size % runs, 1.0, FOLLOWING)
        lots /= scales
        state, rate = (np.einsum("sfr,sr->f", x, lots) for x in (reference.states, reference.rates))
        u, change = np.array([state, rate]) @ space.functions
        residual = self._loads @ state[:runs] - discrete.mass @ change - discrete.operator.apply(u)
        response = self._response(self._shifts.next(space), residual, gain)
        self._is_complete = not space.extend(response)

    def _delivered(
        self, inputs: RunInputs, reduced: ReducedSteps, reference: ReducedSteps, error: RunError
    ) -> ReducedRun:
        given = self._space.given
        functions = self._space.functions[given:]
        if self._particular is None or self._particular.system.size != reduced.size - given:
            span = ResponseSpan(self._discrete, functions[: reduced.size - given])
            self._particular = Particular(span, self._shapes)
        iterations, self._iterations = self._iterations, 0
        return ReducedRun(
            inputs, self._particular, reduced, reference, self._space, error, iterations
        )

    @cached_property
    def _room(self) -> int:
        """The number of responses that `MEMORY_SHARE` of the memory holds."""
        comm = self._discrete.comm
        size = total(comm, self._discrete.broken.size) / comm.size
        return min(MOST_RESPONSES, int(available_memory(comm) * MEMORY_SHARE / (8 * size)))


def _with_final(run: RunError, variation: float) -> float:
    """The error of a run or, if larger, that at its final time relative to some variation."""
    final = np.asarray(run.steps.energy_error)[-1] / max(variation, DECAYED * run.scale)
    return float(np.nan_to_num(max(run.largest, final), nan=np.inf))


def _with_tail(errors: list[float], ahead: int) -> float:
    """The latest error, plus that of the reference space if errors keep falling as they have."""
    before = errors[-1 - ahead] if ahead < len(errors) else np.inf
    fall = min(errors[-1] / before, SLOWEST_FALL) if 0 < before < np.inf else 0.0
    return errors[-1] / (1 - fall)


def _stalls(errors: list[float]) -> bool:
    """Whether a small error has stopped falling, as it does at the level of rounding."""
    earlier = errors[: -max(STALL_WINDOW, len(errors) // 3)]
    return len(errors) > 2 * STALL_WINDOW and STALL_ERROR > min(errors) > min(earlier) / 2
