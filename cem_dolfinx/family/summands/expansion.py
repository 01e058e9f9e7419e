"""The fine equations of all members at once, as matrices that are linear in the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.family.members.fine_members import FineMembers
from cem_dolfinx.family.summands.affine import AffineMatrix, Coefficients, Summand
from cem_dolfinx.family.summands.loads import NotAffine, family_loads
from cem_dolfinx.family.summands.slots import Slots
from cem_dolfinx.fields.scalar import Cellwise
from cem_dolfinx.memory import require_memory, return_freed_memory
from cem_dolfinx.online.functionals.fluxes import flux
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.functionals.probes import probes
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.progress import Progress, tracked
from cem_dolfinx.solvers import Options, with_values

#: Where the parts of an entry sum to it within this share of their size, the rest is rounding.
ROUNDING = 1e-13
#: The bytes of a sparse entry: its value and its column.
ENTRY_BYTES = 12
TOO_MANY = (
    "parameter: the summands of the family do not fit in memory; use fewer pilots or zones, fewer "
    'coarse elements or modes, or method = "fine"'
)

#: Some matrices with a row for each row of a broken array, as one discrete problem has them.
type Measure = Callable[[DiscreteProblem], list[sp.sparray]]


class Equations(NamedTuple):
    """M(w) c′ + A(w) c = side(w) s − stored(w) s′, for u = lifting · s + Ψc.

    Attributes:
        operator: A, the form 𝒜 on the functions Ψ.
        side: For each shape, its load less 𝒜 of its lifting.
        mass: M; without entries in a steady problem.
        stored: For each shape, the mass form of its lifting; likewise.
    """

    operator: AffineMatrix
    side: AffineMatrix
    mass: AffineMatrix
    stored: AffineMatrix


class Outputs(NamedTuple):
    """Probes and fluxes. Output k is column 2k applied to u, plus column 2k + 1 applied to ∂u/∂t.

    Attributes:
        on_functions: The columns that act on the coefficients c.
        on_shapes: The columns that act on the weights s, whole on every rank.
    """

    on_functions: AffineMatrix
    on_shapes: AffineMatrix


class Expansion:
    """Takes a family's forms apart into the summands of the monomials.

    A form that is linear in a multiplier m changes, from m = 1 to m = 1 + ξ, by the summand of ξ.
    So the package's one assembly and its one definition of a flux give all summands, slot by slot.

    Args:
        fine: The members, on the broken space whose subdomains are the elements.
        progress: Told of each slot.

    Attributes:
        coefficients: The w(θ) that all summands are numbered by.
        loads: The data.
        slots: For each thing that has a multiplier, its `Slots`.
    """

    def __init__(self, fine: FineMembers, progress: Progress) -> None:
        self.fine, members, self.broken = fine, fine.members, fine.broken
        if obstacle := members.obstacle():
            raise NotAffine(obstacle)
        self._base, self._progress = members.base, progress
        # The decay acts as capacity · decay.
        things = {
            "diffusion": ["diffusion"],
            "decay": ["capacity", "decay"],
            "capacity": ["capacity"],
        }
        if members.base.decay.is_zero:
            del things["decay"]
        things |= {name: [name] for name in members.base.exchanges}
        self._steady_things = "diffusion", "decay", *members.base.exchanges
        self.slots = {
            thing: Slots(self.broken, members.multiplier(*factors))
            for thing, factors in things.items()
            if members.of(*factors)
        }
        self.coefficients = Coefficients(len(members.names))
        self._starts = {
            t: self.coefficients.add(s.multiplier.powers) for t, s in self.slots.items()
        }
        self.discrete = self._with()
        self.loads = family_loads(members, self.discrete, self.coefficients)
        self._fluxes: dict[str, tuple[AffineMatrix, AffineMatrix]] = {}

    def equations(self) -> Equations:
        """The fine equations. The fluxes of the named boundaries are expanded on the way."""
        base, loads = self._base, self.loads
        entries = self.discrete.operator.matrix.nnz * sum(map(len, self.slots.values()))
        require_memory(base.comm, ENTRY_BYTES * entries, TOO_MANY)
        names = [*base.conditions.outlets, *base.exchanges]

        def steady(discrete: DiscreteProblem) -> list[sp.sparray]:
            lifted = loads.widened(-loads.lifted.lifted(discrete.operator))
            return [discrete.operator.matrix, lifted, *self._flux_rows(discrete, names, 0)]

        def in_time(discrete: DiscreteProblem) -> list[sp.sparray]:
            lifted = loads.widened(loads.lifted.lifted(discrete.mass))
            return [discrete.mass.matrix, lifted, *self._flux_rows(discrete, names, 1)]

        operator, lifted, *rows = self._expanded(steady, *self._steady_things)
        side = AffineMatrix(lifted.shape, lifted.summands + loads.loads.summands)
        mass, stored, *storage = (AffineMatrix(each.shape, []) for each in (operator, side, *rows))
        if base.time:
            mass, stored, *storage = self._expanded(in_time, "capacity")
        self._fluxes.update(zip(names, zip(rows, storage, strict=True), strict=True))
        return Equations(operator, side, mass, stored)

    def outputs(self, points: Floats, names: Sequence[str]) -> Outputs:
        """The values at some points, and then the fluxes with some names."""
        size, width = self.broken.size, 2 * (len(points) + len(names))
        functionals = [self.flux(self.discrete, name) for name in names]  # refuses unknown names
        self._expand_fluxes([name for name in dict.fromkeys(names) if name not in self._fluxes])
        summands = [
            each.shifted(2 * index + column, width)
            for index, name in enumerate(names, len(points))
            for column, matrix in enumerate(self._fluxes[name])
            for each in matrix.summands
        ]
        if len(points):
            rows = self._probe_rows(points).tocoo()
            columns = sp.coo_array((rows.data, (rows.col, 2 * rows.row)), (size, width))
            summands.append(Summand.of(columns, 0))
        on_functions = AffineMatrix((size, width), summands)
        return Outputs(on_functions, self._on_shapes(on_functions, functionals))

    def flux(self, discrete: DiscreteProblem, name: str) -> Functional:
        """The flux with some name, for one member."""
        return flux(FineSystem(discrete, Options()), name, stored=self._base.time is not None)

    def centred(self, u: Floats) -> Floats:
        """A broken function, less its mean over each piece of a closed flow."""
        if not self.discrete.is_anchored:
            return u
        pieces, means = self._piece_means
        return u - pieces @ total(self.broken.comm, means @ u)

    def _with(self, thing: str | None = None, more: Floats | float = 0.0) -> DiscreteProblem:
        """The discrete problem in which one thing is multiplied by 1 + ``more``.

        The others are multiplied by 1, so that all differences come from one compiled form.
        """
        grid, ones = self._base.grid, np.ones(self._base.domain.owned_cells)
        factors = {name: Cellwise(grid, name, ones + more * (name == thing)) for name in self.slots}
        problem = self._base._multiplied(factors)
        problem.supg_like = self._base  # δ is not linear in the diffusion, and stays
        return self.fine.discretized(problem)

    def _expanded(self, measure: Measure, *things: str) -> list[AffineMatrix]:
        """Some matrices as sums over the monomials of some things, and a constant rest."""
        whole = [sp.csr_array(each) for each in measure(self.discrete)]
        rests, found = list(whole), [list[Summand]() for _ in whole]
        work = [(t, slot) for t in things if t in self.slots for slot in range(len(self.slots[t]))]
        for thing, slot in tracked(work, "summands", self._progress):
            slots = self.slots[thing]
            coefficients = self._starts[thing] + slots.monomials(slot)
            for index, matrix in enumerate(measure(self._with(thing, slots.field(slot)))):
                part = _less(sp.csr_array(matrix), whole[index], whole[index])
                rests[index] = _less(rests[index], part, whole[index])
                found[index].append(Summand.of(part, coefficients))
            return_freed_memory()
        self.broken.release()
        return [
            AffineMatrix(rest.shape, [*parts, Summand.of(rest, 0)])
            for rest, parts in zip(rests, found, strict=True)
        ]

    def _flux_rows(self, discrete: DiscreteProblem, names: list[str], row: int) -> list[sp.sparray]:
        """One of the two rows of each flux, as a column."""
        return [self.flux(discrete, name).matrix[[row]].T for name in names]

    def _expand_fluxes(self, names: list[str]) -> None:
        """Expand fluxes that `equations` has not. No multiplier changes what a well draws."""
        wells = [name for name in names if name in self._base.wells]
        others = [name for name in names if name not in wells]
        for chosen, varies in ((wells, False), (others, True)):
            if chosen:
                rows, storage = (
                    self._expanded(
                        partial(self._flux_rows, names=chosen, row=row), *things * varies
                    )
                    for row, things in enumerate([self._steady_things, ("capacity",)])
                )
                self._fluxes.update(zip(chosen, zip(rows, storage, strict=True), strict=True))

    def _probe_rows(self, points: Floats) -> sp.csr_array:
        """The rows of some probes. In a closed flow, they take off the mean of their piece."""
        rows = probes(FineSystem(self.discrete, Options()), points).matrix
        if not self.discrete.is_anchored:
            return rows
        pieces, means = self._piece_means
        return rows - sp.csr_array(total(self.broken.comm, (rows @ pieces).toarray())) @ means

    @cached_property
    def _piece_means(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The indicators P of the pieces of the mesh, and the means Q: u − PQu has mean zero.

        Only the pieces of a closed flow have a row in Q.
        """
        broken, count = self.broken, self._base.domain.pieces.count
        places = np.arange(broken.size), broken.pieces
        pieces = sp.csr_array((np.ones(broken.size), places), (broken.size, count))
        volumes = self.discrete.gram.image(np.ones(1))[:, 0]
        sums = total(broken.comm, [volumes @ pieces, self.discrete.anchored @ pieces])
        return pieces, sp.diags_array((sums[1] > 0) / sums[0]) @ pieces.T @ sp.diags_array(volumes)

    def _on_shapes(self, on_functions: AffineMatrix, fluxes: list[Functional]) -> AffineMatrix:
        """What some outputs give for each shape: of its lifting, its load and its totals."""
        loads, count, width = self.loads, self.coefficients.count, on_functions.shape[1]
        values = np.zeros((len(loads.weights), count, width))
        for shape, lifting in enumerate(loads.lifted.lifting.T):
            values[shape] = on_functions.tested(lifting, count)
        columns: Indices = width - 2 * np.arange(len(fluxes), 0, -1)
        for column, each in zip(columns, fluxes, strict=True):
            assert each.loads is not None
            values[:, :, column] += loads.loads.tested(each.loads[[0]].toarray()[0], count).T
        values, ones = total(self.broken.comm, values), np.ones(self.broken.size)
        added = total(self.broken.comm, loads.loads.tested(ones, count)).T  # by each shape's load
        for column, each in zip(columns, fluxes, strict=True):
            assert each.influx_totals is not None
            shares = np.append(each.influx_totals[0], 0.0)  # the last stands for no inlet
            values[: loads.lifted.count, 0, column] += shares[:-1] @ loads.lifted.influx_totals
            values[:, :, column] += shares[loads.inlets, None] * added
        stacked = Summand.of(sp.csr_array(values.reshape(-1, width)), 0)
        rows, coefficients = np.divmod(stacked.rows, count)
        return AffineMatrix(
            (len(values), width), [replace(stacked, rows=rows, coefficients=coefficients)]
        )


def _less(first: sp.csr_array, second: sp.csr_array, whole: sp.csr_array) -> sp.csr_array:
    """A difference of matrices, with zero where the rounding of a whole accounts for it."""
    if all(_same_pattern(each, whole) for each in (first, second)):  # far less time and memory
        values = first.data - second.data
        values[np.abs(values) <= ROUNDING * np.abs(whole.data)] = 0
        return with_values(whole, values)
    difference = first - second
    return sp.csr_array(difference * (abs(difference) > ROUNDING * abs(whole)))


def _same_pattern(a: sp.csr_array, b: sp.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
