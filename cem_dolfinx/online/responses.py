"""The responses to a run's own data: a small space in which all its steps are right.

The basis and the static correctors know nothing of ∂u/∂t. But a linear run whose data is a few
shapes lies close to a rational Krylov space of (𝒜 + σM)⁻¹M, as in the shift-and-invert method of
van den Eshof and Hochbruck (2006). Here that space grows from the residuals of the run itself:

1. Take the Galerkin steps of the whole run in the space so far.
2. Mix the fine residuals of all steps into one load r.
3. Solve (𝒜 + σM) v = r, with σ near the frequency of the residuals, and add v to the space.

With exact solves the residuals have rank one for each shape, and this is Arnoldi's method. The
error of a rough solve shows in the later residuals, so the later functions correct it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cem_dolfinx.memory import available_memory
from cem_dolfinx.online.excitation import Excitation
from cem_dolfinx.online.run_error import RunError, StepNorms
from cem_dolfinx.online.state import Particular, State
from cem_dolfinx.online.subspace import ResponseSpan, Subspace
from cem_dolfinx.online.trajectory import Trajectory
from cem_dolfinx.parallel import Floats, scrambled, total
from cem_dolfinx.problem.discrete import DiscreteProblem
from cem_dolfinx.problem.norms import Norms
from cem_dolfinx.problem.operators import Operator
from cem_dolfinx.progress import Progress

#: Solves for an operator and a broken load, to a relative error. Also returns its iterations.
type Solve = Callable[[Operator, Floats, float], tuple[Floats, int]]

#: The error of a run is measured against the run in a space with this share more functions.
AHEAD = 1 / 4
#: That estimate must be below the tolerance by this factor.
SAFETY = 2.0
#: The error at the final time counts against its own variation, down to this share of the run's.
DECAYED = 0.01
#: The error of the response to a jump is held so much lower, as those of a schedule add up.
JUMPS = 2.0
#: There are no more responses than this.
MOST = 1000
#: A solve is this much more accurate than the gain that the run still needs, within these bounds.
MARGIN, GAINS = 0.02, (1e-7, 0.05)
#: The shifts σ lie on a ladder with rungs this far apart, so that solves share their set-up.
RUNG = 3.0


@dataclass(frozen=True, eq=False)
class ResponseRun:
    """All steps of a run in the space of its responses.

    Attributes:
        excitation: The run's data.
        particular: Its shapes, on that space.
        plain: The steps in that space.
        sharp: Those in the larger space that serves the estimate.
        functions: The responses of that one.
        error: The estimate of the run's error.
        iterations: Those that its new responses took.
    """

    excitation: Excitation
    particular: Particular
    plain: Trajectory
    sharp: Trajectory
    functions: Floats
    error: RunError
    iterations: int

    @property
    def first(self) -> int:
        """The step from which it starts."""
        return self.excitation.first

    def start(self, step: int, u: Floats) -> State:
        """The state that is exactly a broken function, with the data of a step."""
        weights = self.excitation.weights[:, (step - self.first) * len(self.excitation.fractions)]
        return State.of(self.particular, weights, u)

    def state(self, step: int) -> State:
        """The state after a step."""
        return State(self.particular, *self._split(self.plain.at(step - self.first)))

    def field(self, step: int) -> Floats:
        """The sharper solution after a step, as a broken function."""
        weights, coefficients = self._split(self.sharp.at(step - self.first))
        return self.particular.shapes.lifting @ weights + coefficients @ self.functions

    def run_error(self, step: int, state: State) -> RunError:
        """The error of the whole run, which is known from its start."""
        return self.error

    def passes(self, step: int, u: Floats, tolerance: float) -> bool:
        """Whether it is so near to a broken function at a step that it may go on from there."""
        norms = self.error.norms
        steps = StepNorms.of(norms, 0.0, u, self.state(step).fine)
        same = self.error.steps._replace(energy_error=steps.energy_error, l2_error=steps.l2_error)
        return replace(self.error, steps=same).largest <= tolerance / SAFETY

    def _split(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The weights of the shapes and the coefficients of the responses."""
        count = len(self.excitation.weights)
        return coordinates[:count].copy(), coordinates[count + 1 :].copy()


class Responses:
    """The responses to some shapes and an initial value, grown as far as runs have needed.

    They also hold the response to a jump in each shape's weight. Any schedule is a sum of jumps, so
    a further run with other weights seldom needs more.

    Args:
        discrete: The problem.
        excitation: The data of the first run.
        tolerance: The least that a run may ask for. The first solves are as accurate as it needs.
        progress: Told of each new response.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        excitation: Excitation,
        tolerance: float,
        progress: Progress,
    ) -> None:
        self._discrete, self._norms, self._progress = discrete, Norms(discrete), progress
        self._first, self._tolerance, self._iterations = excitation, tolerance, 0
        shapes = excitation.shapes
        self._level = float(shapes.level[0])
        self._loads = shapes.source + shapes.influx - discrete.operator.image(shapes.level)
        given = np.column_stack([shapes.lifting - shapes.level, excitation.initial - self._level])
        self._space = Subspace(discrete, self._norms, given, self._loads)
        self._particular: Particular | None = None
        self._is_complete, self._solves = False, 0

    def serving(self, excitation: Excitation, tolerance: float) -> Excitation | None:
        """Another run in terms of the first one's shapes, if these responses can serve it."""
        if tolerance < self._tolerance:
            return None
        return excitation.in_terms_of(self._first, self._discrete.comm)

    def run(self, excitation: Excitation, tolerance: float, solve: Solve) -> ResponseRun | None:
        """A run with the first one's shapes, or None if it needs too many responses.

        Rounding may keep the error above the tolerance.
        """
        errors, self._iterations = [], 0
        most = self._space.given + min(self._room, 200 + 4 * excitation.weights.shape[1])
        while True:
            sharp = Trajectory(self._space, self._space.size, excitation)
            plain = Trajectory(self._space, self._trusted(), excitation)
            runs = self._errors(plain, sharp, excitation)
            # A later run is judged alone. The first leaves room for schedules that switch.
            run_error, *jumps = map(_demanding, runs)
            error = max([run_error, *(JUMPS * each for each in jumps if self._particular is None)])
            error = error if plain.size > self._space.given else np.inf
            errors.append(error)
            if (
                self._is_complete
                or _with_tail(errors, self._space.size - plain.size) <= tolerance / SAFETY
                or _stalls(errors)
            ):
                self._progress("responses", self._solves, self._solves)
                return self._delivered(excitation, plain, sharp, runs[0])
            if self._space.size >= most:
                return None
            gain = float(np.clip(MARGIN * self._tolerance / min(error, 1.0), *GAINS))
            self._progress("responses", self._solves, self._solves + 1)
            self._grow(sharp, np.array([run.scale for run in runs]), excitation, gain, solve)

    def _trusted(self) -> int:
        """The size of the space whose error the whole one can measure."""
        responses = self._space.size - self._space.given
        if self._is_complete:
            return self._space.size
        return self._space.given + max(
            0, min(int(responses / (1 + AHEAD)), responses - 2 - 3 * len(self._first.weights))
        )

    def _errors(
        self, plain: Trajectory, sharp: Trajectory, excitation: Excitation
    ) -> list[RunError]:
        """For the run and for each jump, the error of one trajectory against a sharper one."""
        runs, initial_mean = [], self._level + self._initial_mean
        for column, exact in enumerate(np.moveaxis(sharp.states, 2, 0)):
            errors = exact.copy()
            errors[:, : plain.size] -= plain.states[:, :, column]
            level, mean = (0.0, 0.0) if column else (self._level, initial_mean)
            steps = self._space.step_norms(
                excitation.time.instants[excitation.first + excitation.marked], errors, exact, level
            )
            runs.append(RunError(steps, mean, self._norms))
        return runs

    def _grow(
        self, sharp: Trajectory, scales: Floats, excitation: Excitation, gain: float, solve: Solve
    ) -> None:
        """Add a response: first one to each shape, and then to mixtures of all residuals."""
        discrete, space = self._discrete, self._space
        index, self._solves = self._solves, self._solves + 1
        steps, _, runs = sharp.states.shape
        if index < runs:  # one Euler step of length 1/σ, after which the shape has rank one
            shift = _rung(
                excitation, np.sqrt(2 / excitation.lengths.min() / excitation.lengths.sum())
            )
            state, before = np.zeros((2, space.size))
            state[index], before[space.given - 1] = 1, index == 0
            rate = shift * (state - before)
        else:
            shift = _rung(excitation, _frequency(sharp, scales, excitation))
            lots = scrambled(np.arange(steps * runs), seed=index).reshape(steps, runs) - 0.5
            state, rate = (
                np.einsum("sfr,sr->f", x, lots / scales) for x in (sharp.states, sharp.rates)
            )
        u, change = np.array([state, rate]) @ space.functions
        residual = self._loads @ state[:runs] - discrete.mass @ change - discrete.operator.apply(u)
        response, iterations = solve(discrete.operator + shift * discrete.mass, residual, gain)
        self._iterations += iterations
        self._is_complete = not space.extend(response) and index >= runs

    def _delivered(
        self, excitation: Excitation, plain: Trajectory, sharp: Trajectory, error: RunError
    ) -> ResponseRun:
        given = self._space.given
        functions = self._space.functions[given:]
        if self._particular is None or self._particular.system.size != plain.size - given:
            span = ResponseSpan(self._discrete, functions[: plain.size - given])
            self._particular = Particular(span, self._first.shapes)
        return ResponseRun(
            excitation, self._particular, plain, sharp, functions, error, self._iterations
        )

    @cached_property
    def _initial_mean(self) -> float:
        return self._norms.mean(self._first.initial - self._level)

    @cached_property
    def _room(self) -> int:
        """The number of responses that a quarter of the memory holds."""
        size = total(self._discrete.comm, self._discrete.broken.size) / self._discrete.comm.size
        return min(MOST, int(available_memory(self._discrete.comm) / 4 / (8 * size)))


def _demanding(run: RunError) -> float:
    """The error of a run, or that at its final time if that is larger."""
    final = np.asarray(run.steps.energy_error)[-1] / max(
        np.asarray(run.steps.variation)[-1], DECAYED * run.scale
    )
    return float(np.nan_to_num(max(run.largest, final), nan=np.inf))


def _with_tail(errors: list[float], ahead: int) -> float:
    """The latest error, and that of the sharper run if errors keep falling as they have."""
    before = errors[-1 - ahead] if ahead < len(errors) else np.inf
    return errors[-1] / (1 - min(errors[-1] / before, 0.9)) if 0 < before < np.inf else errors[-1]


def _stalls(errors: list[float]) -> bool:
    """Whether a small error has stopped falling, as it does at the level of rounding."""
    return len(errors) > 40 and 1e-7 > min(errors) > min(errors[: -max(20, len(errors) // 3)]) / 2


def _frequency(sharp: Trajectory, scales: Floats, excitation: Excitation) -> float:
    """How fast the newest response's coefficient changes where it is largest.

    That is the time scale on which the space is still poorest, and so the best shift.
    """
    sizes = np.abs(sharp.states[:, -1]) / scales
    peak, run = divmod(int(sizes.argmax()), len(scales))
    changes = np.abs(sharp.rates[max(1, peak - 5) : peak + 6, -1, run]) / scales[run]
    age = excitation.lengths[: excitation.marked[peak]].sum()
    return float(max(changes.max(initial=0) / (sizes.max() or 1.0), 1 / age))


def _rung(excitation: Excitation, shift: float) -> float:
    """The nearest shift on the ladder, whose top is that of the shortest stage."""
    top = 1 / (excitation.fractions[0] * excitation.lengths.min())
    return float(top * RUNG ** min(0, np.rint(np.log(shift / top) / np.log(RUNG))))
