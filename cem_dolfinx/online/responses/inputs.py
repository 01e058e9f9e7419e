"""All that drives a linear run: an initial value, and a few shapes with their weights in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.online.stepping import loads_in_time
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.time import Time

#: Data with more shapes that vary in time than this is not few.
MOST_VARYING = 12
#: Of more equal steps than this, only some are looked at while the responses grow.
MOST_MARKED = 2048
#: A shape is a combination of others if it differs from one by less than this share.
SAME = 1e-10


@dataclass(frozen=True, eq=False)
class RunInputs:
    """The data of a run.

    Attributes:
        time: The interval.
        first: The step from which it starts.
        initial: u at that step, a broken function.
        shapes: The shapes. The first has the weight 1 at all times.
        weights: Those of each shape (a row) at the start and for each stage.
    """

    time: Time
    first: int
    initial: Floats
    shapes: Shapes
    weights: Floats

    @property
    def lengths(self) -> Floats:
        """Those of its steps."""
        return self.time.lengths[self.first :]

    @cached_property
    def marked(self) -> Indices:
        """The steps, counted from its start, at which it is looked at: all, unless very many.

        Of very many equal ones, they are an even share, and those after the start and the sharpest
        changes of the weights.
        """
        steps = len(self.lengths)
        if steps <= MOST_MARKED or np.ptp(self.lengths):
            return np.arange(1, steps + 1)
        ends = self.weights[:, :: self.time.tableau.stages]
        bends = np.abs(np.diff(ends, 2)) / np.ptp(ends, axis=1, keepdims=True).clip(min=1e-300)
        starts = np.append(0, np.argsort(bends.max(axis=0), kind="stable")[-20:])
        after = starts[:, None] + np.geomspace(1, steps, 60)
        marked = np.rint(np.append(np.linspace(1, steps, MOST_MARKED // 2), after))
        return np.unique(marked.clip(max=steps).astype(int))

    def inputs(self, steps: Indices) -> Floats:
        """The weights ``[step, stage, shape, run]`` of the run, and of a jump in each other shape.

        Steps count from 0. The initial value follows the shapes, and has no weight in any stage.
        """
        count, stages = len(self.weights), self.time.tableau.stages
        inputs = np.zeros((len(steps), stages, count + 1, count))
        inputs[..., :-1, 0] = self.weights.T[1 + stages * steps[:, None] + np.arange(stages)]
        inputs[..., 1:-1, 1:] = np.eye(count - 1)
        return inputs

    @staticmethod
    def of(data: SeparatedLoad, time: Time, first: int, initial: Floats) -> "RunInputs | None":
        """That of some data from a step on; None if it has too many shapes."""
        stages, columns = time.tableau.stages, []
        times = time.stage_times()[first * stages :]
        for shapes, weights in loads_in_time.windows(data, times, stages):
            if shapes.count > 1 + MOST_VARYING:
                return None
            columns.append(weights)
        padded = [np.pad(each, [(0, shapes.count - len(each)), (0, 0)]) for each in columns]
        # The first shape takes the data of the first stage. So a level that a weight carries, as in
        # 300 + sin(t), cancels against that of u before anything is solved.
        weights, change = np.hstack(padded), np.eye(shapes.count)
        change[:, 0] = weights[:, min(1, len(times) - 1)]
        weights[1:] -= change[1:, :1]
        return RunInputs(time, first, initial, shapes.combine(change), weights)

    def in_terms_of(self, other: "RunInputs", comm: MPI.Comm) -> "RunInputs | None":
        """The same data as weights of another run's shapes, if the responses of that can serve.

        It must have the same initial value, and no longer interval or shorter step.
        """
        longer = self.lengths.sum() > other.lengths.sum() * (1 + SAME)
        finer = self.lengths.min() < other.lengths.min() * (1 - SAME)
        if longer or finer or total(comm, np.sum(self.initial != other.initial)):
            return None
        # The constant shapes must agree up to those that vary. Each kind of data has its own units.
        # The totals count too: two wells in one cell have one load, but each its own flux.
        gram, moments, parts = 0.0, 0.0, []
        for ours, theirs in zip(self.shapes.arrays[:4], other.shapes.arrays[:4], strict=True):
            sizes = total(comm, np.einsum("ik,ik->k", ours, ours))
            wanted, known = ours.copy(), theirs[:, 1:]
            wanted[:, 0] -= theirs[:, 0]
            products = total(comm, known.T @ known)
            unit = np.trace(products) or 1.0
            gram, moments = gram + products / unit, moments + total(comm, known.T @ wanted) / unit
            parts.append((wanted, known, sizes))
        scales = np.sqrt(np.diag(gram)).clip(min=1e-150)[:, None]
        factors = np.linalg.lstsq(gram / scales / scales.T, moments / scales)[0] / scales
        for wanted, known, sizes in parts:
            rest = wanted - known @ factors
            if (total(comm, np.einsum("ik,ik->k", rest, rest)) > SAME**2 * sizes).any():
                return None
        weights = np.vstack([self.weights[:1], factors @ self.weights])
        return replace(other, time=self.time, first=self.first, weights=weights)
