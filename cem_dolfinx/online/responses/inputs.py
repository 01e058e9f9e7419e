"""All that drives a linear run: an initial value, and a few shapes with their weights in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.online.stage_solvers.prices import MOST_MARKED
from cem_dolfinx.online.stepping import loads_in_time
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.time import Time

#: Responses serve a run in which at most so many shapes vary in time, as each needs its own.
MOST_VARYING = 12
#: A shape is a combination of others if it differs from one by less than this share.
SAME = 1e-10
#: Of a long run, steps are marked after the start and the BENDS sharpest bends of the weights,
#: AFTER_BEND for each in geometric progression: a change excites fast modes.
BENDS, AFTER_BEND = 20, 60


@dataclass(frozen=True, eq=False)
class RunInputs:
    """The data of a linear run: its initial value, and Σₖ θₖ(t) gₖ(x) at every stage.

    Attributes:
        time: The interval.
        first: The step from which the run starts.
        initial: u at step ``first``, a broken function.
        shapes: The shapes gₖ. The first has the weight 1 at all times.
        weights: θₖ, with a row for each shape, and a column for the start and for each stage.
        wanted: The only steps, counted from ``first``, that are looked at, if there are such.
    """

    time: Time
    first: int
    initial: Floats
    shapes: Shapes
    weights: Floats
    wanted: Indices | None = None

    @property
    def lengths(self) -> Floats:
        """The lengths of the run's steps, from step ``first`` on."""
        return self.time.lengths[self.first :]

    @cached_property
    def marked(self) -> Indices:
        """The steps, counted from ``first``, at which errors are measured: all, unless very many.

        Of very many equal steps, an even share is marked, and those after the start and after the
        sharpest changes of the weights.
        """
        steps = len(self.lengths)
        if self.wanted is not None and not np.ptp(self.lengths):
            return self.wanted
        if steps <= MOST_MARKED or np.ptp(self.lengths):
            return np.arange(1, steps + 1)
        ends = self.weights[:, :: self.time.tableau.stages]
        bends = np.abs(np.diff(ends, 2)) / np.ptp(ends, axis=1, keepdims=True).clip(min=1e-300)
        starts = np.append(0, np.argsort(bends.max(axis=0), kind="stable")[-BENDS:])
        after = starts[:, None] + np.geomspace(1, steps, AFTER_BEND)
        marked = np.rint(np.append(np.linspace(1, steps, MOST_MARKED // 2), after))
        return np.unique(marked.clip(max=steps).astype(int))

    def stage_weights(self, steps: Indices) -> Floats:
        """The weights ``[step, stage, shape, run]`` of the run, and of a jump in each other shape.

        Steps count from 0. The initial value follows the shapes, and has no weight in any stage.
        """
        count, stages = len(self.weights), self.time.tableau.stages
        weights = np.zeros((len(steps), stages, count + 1, count))
        weights[..., :-1, 0] = self.weights.T[1 + stages * steps[:, None] + np.arange(stages)]
        weights[..., 1:-1, 1:] = np.eye(count - 1)
        return weights

    @staticmethod
    def of(data: SeparatedLoad, time: Time, first: int, initial: Floats) -> "RunInputs | None":
        """Sample the load's weights from step ``first`` on. Return None if too many shapes vary."""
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
        """Express this data by another run's shapes; None if that run's responses cannot serve.

        This run must have the other's initial value, and no longer interval or shorter step.
        """
        longer = self.lengths.sum() > other.lengths.sum() * (1 + SAME)
        finer = self.lengths.min() < other.lengths.min() * (1 - SAME)
        if longer or finer or total(comm, np.sum(self.initial != other.initial)):
            return None
        return self.by_shapes_of(other, comm, SAME)

    def by_shapes_of(self, other: "RunInputs", comm: MPI.Comm, slack: float) -> "RunInputs | None":
        """Express this data by another run's shapes; None if over a share ``slack`` is left."""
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
            if (total(comm, np.einsum("ik,ik->k", rest, rest)) > slack**2 * sizes).any():
                return None
        weights = np.vstack([self.weights[:1], factors @ self.weights])
        return replace(other, time=self.time, first=self.first, weights=weights)
