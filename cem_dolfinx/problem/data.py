"""The data f, g and q as vectors: a few shapes in space, each with a weight in time."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.errors import AccuracyWarning, InputError, naming
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.problem.assembly import Assembly
from cem_dolfinx.problem.fields import Field, FieldLike, Separable, as_field
from cem_dolfinx.problem.formula import Formula
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.solvers import Options, Solver

#: Where a field enters: ``"source"``, ``"lifting"``, or the index of a boundary condition.
type Slot = str | int
#: The vector that each slot's field gives at one time.
type Sample = dict[Slot, Floats]


@dataclass(frozen=True)
class Shapes:
    """Data as broken arrays, with a column for each shape.

    Attributes:
        lifting: The function g̃.
        source: The load of f.
        influx: The load of q.
        influx_totals: ∫q over each of the `Conditions.pieces`.
    """

    lifting: Floats
    source: Floats
    influx: Floats
    influx_totals: Floats

    @property
    def count(self) -> int:
        """The number of shapes."""
        return self.lifting.shape[1]

    @property
    def arrays(self) -> list[Floats]:
        """The four arrays."""
        return [getattr(self, field.name) for field in fields(self)]

    def combine(self, weights: Floats) -> "Shapes":
        """The combinations of the shapes with each column of weights."""
        return Shapes(*(array @ weights for array in self.arrays))

    @staticmethod
    def stack(parts: Iterable["Shapes"]) -> "Shapes":
        """The shapes of several parts, side by side."""
        return Shapes(*map(np.hstack, zip(*(part.arrays for part in parts), strict=True)))


class Term:
    """One field of a load, which can be sampled again and again."""

    def __init__(self, assembly: Assembly, slot: Slot, value: FieldLike) -> None:
        problem = assembly.problem
        self.assembly, self.slot = assembly, slot
        self.part = problem.conditions.parts[slot] if isinstance(slot, int) else None
        diffusion = problem.diffusion.largest if self.part else None
        self.field: Field = as_field(problem.grid, _key(slot), value, diffusion)

    def sample(self) -> Floats:
        """The term's vector at the time on the clock: nodal values or an assembled load."""
        assembly, grid, name = self.assembly, self.assembly.grid, self.field.name
        if self.field.varies_in_time:
            name += f" at t = {float(grid.clock.value):.6g}"
        if self.slot == "lifting" or (self.part and self.part.type == "dirichlet"):
            values = self.field.at_nodes(self._nodes)
            where = grid.points[self._nodes]
            grid.require(np.isfinite(values), where, values, f"{name}: must be finite")
            return values
        self.field.update(self._cells)
        loads = [assembly.broken.vector(form) for form in self._forms]
        load = sum(loads, np.zeros(assembly.broken.size))
        assembly.require_finite(load, f"{name}:")
        return np.append(load, [piece.sum() for piece in loads]) if self.part else load

    @cached_property
    def _nodes(self) -> Any:
        holder = self.assembly.problem.conditions.holder[: self.assembly.grid.nodes.size_local]
        return np.flatnonzero(holder == self.slot) if self.part else np.arange(len(holder))

    @cached_property
    def _cells(self) -> Any:
        grid = self.assembly.grid
        if self.part is None:
            return grid.domain.cells
        cells = grid.mesh.topology.connectivity(grid.dim - 1, grid.dim)
        return np.unique(cells.array[cells.offsets[self.part.facets]])

    @cached_property
    def _forms(self) -> list[fem.Form]:
        forms, value = self.assembly.forms, self.field.expression
        if isinstance(value, ufl.classes.Zero):
            value = fem.Constant(self.assembly.grid.mesh, 0.0)
        if self.part is None:
            return [fem.form(forms.source(value))]
        pieces = self.assembly.problem.conditions.pieces
        return [fem.form(forms.influx(value, facets)) for i, facets in pieces if i == self.slot]


class Data:
    """A load, split as far as its form shows into shapes that have weights in time.

    The split holds from time 0 to ``end``.

    Attributes:
        samples: The vectors of each shape.
        loose: The time-dependent terms that could not be split.
        harmonic: Whether the Dirichlet values are extended harmonically, for want of a lifting.
        varies_in_time: Whether anything does.
    """

    def __init__(self, assembly: Assembly, load: Load, end: float = 1.0) -> None:
        self.assembly, self.harmonic = assembly, load.lifting is None
        given: dict[Slot, FieldLike] = {"source": load.source, "lifting": load.lifting}
        given.update(enumerate(assembly.problem.boundary_values(load)))
        self.loose: list[Term] = []
        shapes: dict[Any, Sample] = {"1": {}}
        lower, upper = (
            np.append(x, 0.0) for x in (assembly.grid.domain.lower, assembly.grid.domain.upper)
        )
        bounds = dict(zip("xyz", zip(lower, upper, strict=True), strict=False), t=(0.0, end))
        for slot, value in given.items():
            for shape, weight in _split(slot, value, bounds):
                term = Term(assembly, slot, shape)
                if not term.field.varies_in_time:
                    if not term.field.is_zero:
                        sample = shapes.setdefault(weight, {})
                        sample[slot] = sample.get(slot, 0) + term.sample()
                elif isinstance(value, Separable):
                    raise InputError(f"{_key(slot)}: a shape cannot depend on t")
                else:
                    self.loose.append(term)
        if len(shapes) > 1 and not shapes["1"]:
            del shapes["1"]
        self.samples, self._weights = list(shapes.values()), list(shapes)
        varying = [term.slot for term in self.loose]
        varying += [slot for weight, sample in shapes.items() if weight != "1" for slot in sample]
        self.varies_in_time = bool(varying)
        self._varying = varying

    def require_steady(self) -> None:
        """Raise if anything depends on time."""
        if self._varying:
            key = _key(self._varying[0])
            raise InputError(f"{key}: depends on t, but the problem has no [time]")

    def weights(self, times: Floats) -> Floats:
        """The weight of each shape (a row) at each time."""
        rows = []
        with collective(self.assembly.comm):
            for weight in self._weights:
                if isinstance(weight, str):
                    rows.append(np.broadcast_to(Formula(weight, "t")(t=times), times.shape))
                else:
                    rows.append(np.array([float(weight(time)) for time in times]))
                if not np.isfinite(rows[-1]).all():
                    slot = next(iter(self.samples[len(rows) - 1]))
                    time = times[~np.isfinite(rows[-1])][0]
                    raise InputError(f"{_key(slot)}: is not finite at t = {time:.6g}")
        return np.array(rows)


class Shaper:
    """Turns samples into `Shapes`, which takes a harmonic extension where no lifting is given."""

    def __init__(self, assembly: Assembly, options: Options) -> None:
        self.assembly, self._options = assembly, options
        self._holder = assembly.problem.conditions.holder[: assembly.grid.nodes.size_local]
        self._last = (np.zeros(len(self._holder)),) * 2

    def __call__(self, samples: Sequence[Sample], *, harmonic: bool) -> Shapes:
        """The shapes of some samples, a column for each."""
        broken, conditions = self.assembly.broken, self.assembly.problem.conditions
        parts = np.array([index for index, _ in conditions.pieces])
        lifting, source, influx = (np.zeros((len(samples), broken.size)).T for _ in range(3))
        influx_totals = np.zeros((len(parts), len(samples)))
        for column, sample in enumerate(samples):
            nodal = np.zeros(len(self._holder))
            for slot, vector in sample.items():
                if slot == "source":
                    source[:, column] = vector
                elif slot == "lifting":
                    nodal[self._holder < 0] = vector[self._holder < 0]
                elif conditions.parts[int(slot)].type == "dirichlet":
                    nodal[self._holder == slot] = vector
                else:
                    influx[:, column] += vector[: broken.size]
                    influx_totals[parts == slot, column] = vector[broken.size :]
            if self.assembly.largest(nodal):
                lifting[:, column] = broken.read(self._extend(nodal) if harmonic else nodal)
        return Shapes(lifting, source, influx, total(self.assembly.comm, influx_totals))

    def of(self, data: Data) -> Shapes:
        """The shapes that the form of some data shows."""
        if not data.harmonic and not data.loose:
            self._check_lifting(data.samples, data.weights(np.zeros(1))[:, 0])
        return self(data.samples, harmonic=data.harmonic)

    def _check_lifting(self, samples: Sequence[Sample], weights: Floats) -> None:
        given, fixed = np.zeros(len(self._holder)), np.zeros(len(self._holder))
        for sample, weight in zip(samples, weights, strict=True):
            given += weight * sample.get("lifting", 0)
            for slot in np.unique(self._holder[self._holder >= 0]).tolist():
                fixed[self._holder == slot] += weight * sample.get(slot, 0)
        gap = self.assembly.largest((given - fixed)[self._holder >= 0])
        if gap > 1e-6 * max(self.assembly.largest(given), self.assembly.largest(fixed)):
            warnings.warn(
                f"equation.lifting differs from the Dirichlet values by up to {gap:.3g}. "
                "The Dirichlet values hold; correct the lifting or leave it out.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _extend(self, values: Floats) -> Floats:
        """The harmonic extension, with unit coefficient, of values at the Dirichlet nodes."""
        comm, broken, fixed = self.assembly.comm, self.assembly.broken, self._holder >= 0
        level = float(total(comm, values[fixed].min(initial=np.inf), MPI.MIN))
        if not self.assembly.largest(values[fixed] - level):
            return np.full(len(values), level)
        if self.assembly.largest(values - self._last[0]):
            laplacian, solver = self._laplace
            load = -broken.gather.add(laplacian @ broken.read(values))
            self._last = values, np.where(fixed, values, solver.solve(np.where(fixed, 0, load)))
        return self._last[1]

    @cached_property
    def _laplace(self) -> tuple[Any, Solver]:
        laplacian = self.assembly.broken.matrix(self.assembly.forms.laplacian())
        defaults = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
        options = self._options.scope("lifting", defaults)
        return laplacian, Solver(self.assembly.coupled(laplacian), options)


def _key(slot: Slot) -> str:
    return f"equation.{slot}" if isinstance(slot, str) else f"boundary[{slot}].value"


def _split(slot: Slot, value: FieldLike, bounds: dict[str, Any]) -> Iterator[tuple[FieldLike, Any]]:
    """The terms of a field as pairs of a shape and a weight, a formula's text or a callable."""
    if isinstance(value, Separable):
        for shape, weight in value.terms:
            with naming(_key(slot)):
                checked = weight if callable(weight) else Formula(str(weight), "t").text
            yield shape, checked
    elif isinstance(value, str):
        with naming(_key(slot)):
            formula = Formula(value, [*"xyzt", *["diffusion"] * isinstance(slot, int)])
        terms = formula.separate(**bounds)
        yield from [(formula, "1")] if terms is None else [(s, w.text) for s, w in terms]
    elif value is not None:
        yield value, "1"
