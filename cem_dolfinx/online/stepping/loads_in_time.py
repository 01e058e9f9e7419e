"""The data and their correctors at a sequence of times, as few shapes as they allow."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cem_dolfinx.discrete.loads.load_term import LoadTerm
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import InputError
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.state import Particular
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.time import Time

#: The number of steps whose data are looked at together, and share a pass over the patches.
WINDOW = 12
#: When sampling has found more shapes than this, the search starts anew, which bounds memory.
MOST_FOUND = 36
#: A sample is a new shape if those so far leave more than this share of it, well above rounding.
NEW_SHAPE = 1e-10
#: The steps of a window if all shapes are known: only weights are computed, so it may be long.
LONG_WINDOW = 1000

#: The data at one time: its shapes with their correctors, and their weights.
type Level = tuple[Particular, Floats]


class ShapeFinder:
    """Finds the shapes of a field whose form does not show them, by Gram-Schmidt on its samples."""

    def __init__(self, term: LoadTerm) -> None:
        self.term = term
        self.vectors: list[Floats] = []

    def weights(self, time: float) -> Floats:
        """The weights of the shapes at a time. What they cannot express becomes a new shape."""
        comm, rest = self.term.comm, self.term.sample(time)
        size, weights = np.sqrt(total(comm, rest @ rest)), np.zeros(len(self.vectors))
        for _ in range(2 if self.vectors else 0):
            parts = total(comm, [vector @ rest for vector in self.vectors])
            rest = rest - sum(part * v for part, v in zip(parts, self.vectors, strict=True))
            weights += parts
        if (norm := np.sqrt(total(comm, rest @ rest))) > NEW_SHAPE * size:
            self.vectors.append(rest / norm)
            return np.append(weights, norm)
        return weights


def windows(
    data: SeparatedLoad,
    times: Floats,
    stages: int,
    corrected: Callable[[Shapes], Shapes] = lambda shapes: shapes,
    steps: int = LONG_WINDOW,
) -> Iterator[tuple[Shapes, Floats]]:
    """Shapes and their weights for one window of times after another.

    Args:
        data: The load, split into shapes and weights.
        times: A first time, then those of the stages of each step.
        stages: The number of stages of a step.
        corrected: Adds the static correctors to shapes, if they are wanted.
        steps: The number of steps in a window, unless there are shapes to be found.
    """
    shapes = known = corrected(data.shapes())
    finders = [ShapeFinder(term) for term in data.loose]
    owners: list[int] = []  # the finder of each shape that was found
    length = stages * (WINDOW if finders else steps)
    for window in np.split(times, np.arange(1 + length, len(times), length)):
        if len(owners) > MOST_FOUND:
            shapes, finders, owners = known, [ShapeFinder(term) for term in data.loose], []
        found = [[finder.weights(time) for time in window] for finder in finders]
        new = [(i, v) for i, f in enumerate(finders) for v in f.vectors[owners.count(i) :]]
        if new:
            samples = [{finders[i].term.slot: vector} for i, vector in new]
            shapes = Shapes.stack([shapes, corrected(data.shapes_of(samples))])
            owners += [i for i, _ in new]
        weights = np.pad(data.weights(window), [(0, len(owners)), (0, 0)])
        for i, columns in enumerate(found):
            rows = known.count + np.flatnonzero(np.equal(owners, i))
            for column, values in enumerate(columns):
                weights[rows[: len(values)], column] = values
        yield shapes, weights


def evolves(data: SeparatedLoad, time: Time) -> bool:
    """Whether some data gets the paper's parabolic correctors, and not static ones."""
    asked = time.correctors == "evolving" and data.varies_in_time
    if asked and not time.is_uniform:
        raise InputError('time.correctors: "evolving" needs equal steps; use "static"')
    return asked


def static(
    system: System, data: SeparatedLoad, times: Floats, stages: int, operator: Operator
) -> Iterator[Level]:
    """The data at each time, with the steady correctors of that data."""
    particular, corrected = None, partial(system.corrected, operator=operator)
    for shapes, weights in windows(data, times, stages, corrected):
        if particular is None or particular.shapes is not shapes:
            particular = Particular(system, shapes)
        yield from ((particular, column) for column in weights.T)


def parabolic_loads(
    system: CoarseSystem, data: SeparatedLoad, times: Floats, stages: int, operator: Operator
) -> Iterator[tuple[Shapes, Floats, Floats]]:
    """For each window: its shapes, their weights, and the evolving correctors' load per step."""
    step, before = times[stages] - times[0], None
    for shapes, weights in windows(data, times, stages, steps=WINDOW):
        ends = shapes.combine(weights[:, (0 if before is None else stages - 1) :: stages])
        start = ends.lifting[:, :1] if before is None else before
        rates = np.diff(ends.lifting, prepend=start) / step
        loads = system.corrector_loads(ends, operator) - system.discrete.mass @ rates
        before = ends.lifting[:, -1:]
        yield shapes, weights, loads


def evolving(
    system: CoarseSystem, data: SeparatedLoad, times: Floats, stages: int, operator: Operator
) -> Iterator[Level]:
    """The data at each time, with the paper's parabolic correctors, linear within a step."""
    history, done, operator = None, 0, system.corrector_form(operator)
    storage = system.discrete.mass / (times[stages] - times[0])
    correctors = system.evolving_correctors(operator, storage)
    for shapes, weights, loads in parabolic_loads(system, data, times, stages, operator):
        new = correctors.advance(loads, first=history is None)
        history = new if history is None else np.hstack([history[:, -1:], new])
        empty = shapes.combine(np.zeros((shapes.count, history.shape[1])))
        particular = Particular(system, Shapes.stack([shapes, replace(empty, lifting=history)]))
        ends = times[max(done - 1, 0) :: stages][: history.shape[1]]
        window = times[done : done + weights.shape[1]]
        hats = np.array([np.interp(window, ends, unit) for unit in np.eye(len(ends))])
        done += len(window)
        yield from ((particular, column) for column in np.vstack([weights, hats]).T)
