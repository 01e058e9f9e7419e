"""A guaranteed bound of the whole energy error of a steady head, after Prager and Synge (1947).

Let p be the fine solution, u the exact one, and q a velocity that balances every cell and every
boundary face. For any v that vanishes where u is fixed, the divergence theorem gives

    a(u − p, v) = −∫ (q + A∇p)·∇v + ∫ R v + ∫_Γ R_Γ v,
    R = f − r p − ∇·q,     R_Γ = (the given flux) − b p + q·ν.

R and R_Γ have mean zero on each cell and face, so Poincaré's inequality bounds their terms. What p
misses of the Dirichlet values adds the energy of any function that has those missing values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.discrete.loads.load_term import LoadTerm
from cem_dolfinx.discrete.norms import FLAT, Range
from cem_dolfinx.fields.scalar import Uniform
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.online.outputs.cell_faces import Faces
from cem_dolfinx.online.outputs.darcy_reconstruction import darcy_velocity
from cem_dolfinx.online.outputs.pressure import Pressure
from cem_dolfinx.parallel import Floats, Mask, total
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import Options

#: Dirichlet values jump, so that the exact energy is infinite, if they differ at a node by the
#: first share of the range of p, or between two nodes by the second.
AT_NODES, BETWEEN_NODES = 1e-9, 0.2


@dataclass(frozen=True)
class Guarantee:
    """What is certain of the exact solution u.

    Attributes:
        error: An upper bound of ‖u − p‖ in the energy norm.
        size: A lower bound of (∫ A∇u·∇u)^½.
        energy: If the fixed values alone drive u, an interval that holds ∫ A∇u·∇u.
    """

    error: float
    size: float
    energy: tuple[float, float] | None


def admits_bound(problem: Problem) -> bool:
    """Whether a problem is a steady linear head whose energy is finite, with elements of degree 1.

    At degree 2 the bound would hold, but its velocity of lowest order would make it useless.
    """
    is_head = not (problem.time or problem.velocity.top_speed or problem.nonlinearity)
    lines = total(problem.comm, len(problem.conditions.inner))
    return is_head and not (problem.wells or lines) and problem.grid.degree == 1


class Hypercircle:
    """The terms of the bound, for a pressure that is `Pressure.corrected`."""

    def __init__(self, pressure: Pressure, options: Options) -> None:
        self._pressure, self._options = pressure, options
        self._discrete = discrete = pressure.state.system.discrete
        self._problem, self._grid, self._forms = discrete.problem, discrete.grid, discrete.forms
        self._p = self._grid.function(discrete.broken.join(pressure.state.fine))
        self._values = Range.of(discrete.comm, pressure.state.fine)
        self._terms = [(t, f) for t, f in pressure.terms() if f and t.slot != "lifting"]
        self._is_free = np.ones(self._grid.domain.owned_cells, bool)  # u is not given there
        for each in self._problem.fixed_exchanges:
            self._is_free[each.cells] = False

    def guarantee(self) -> Guarantee | None:
        """The bounds; None if the data is too rough for them, or a Robin coefficient negative."""
        if (missing := self._missing_values()) is None:
            return None
        discrete, forms, A = self._discrete, self._forms, self._forms.A
        q = darcy_velocity(self._pressure, self._options, 1.0, nearest=True)
        inverse = ufl.inv(A)
        dx = forms.dx_plain if self._problem.diffusion.is_cellwise else forms.dx
        gap = q + A * ufl.grad(self._p)
        gaps, squares = (self._grid.cell_integrals(ufl.dot(inverse * v, v), dx) for v in (gap, q))
        terms = np.sqrt(gaps.clip(min=0)) + self._in_cells(q) + self._on_faces(q)
        sums = [each[self._is_free].sum() for each in (gaps, squares, terms**2)]
        distance, of_q, inside = total(discrete.comm, sums).tolist()
        if not np.isfinite(inside):
            return None
        p = self._pressure.state.fine - self._values.low
        of_p = max(float(total(discrete.comm, p @ discrete.diffusion.apply(p))), 0.0)
        error, product = np.sqrt(inside + missing), (of_p + of_q - distance) / 2  # −∫ q·∇p
        losses = (discrete.exchange + discrete.absorption).diagonal
        if not discrete.broken.largest(losses) and not missing:
            is_driven_by_heads = all(term.is_nodal for term, _ in self._terms)
            if is_driven_by_heads:  # then Thomson's and Dirichlet's principles hold
                least = min(product**2 / of_q, of_p) if of_q else 0.0
                return Guarantee(error, np.sqrt(least), (least, of_p))
            if Range.of(discrete.comm, p[discrete.broken.fixed]).width <= 0:  # p projects u
                return Guarantee(error, np.sqrt(of_p), None)
        # −A∇u lies on the sphere through −A∇p and q, but for the terms of the data.
        centre, diameter = np.sqrt(of_p + of_q + 2 * product) / 2, np.sqrt(distance)
        size = max(centre - diameter / 2 - (error - diameter), np.sqrt(of_p) - error)
        return Guarantee(error, size, None)

    def _in_cells(self, q: fem.Function) -> Floats:
        """‖R‖ on each cell, times the smaller of h / π√λ_min(A) and 1/√r."""
        problem, grid, count = self._problem, self._grid, len(self._is_free)
        decayed = problem.capacity.expression * problem.decay.expression * self._p
        residual = self._data("source") - decayed
        rates = (problem.capacity.at_cells() * problem.decay.at_cells())[:count]
        for each in problem.exchanges.values():
            if each.conductance is not None:
                inside = np.bincount(each.cells, minlength=count)
                gain = each.conductance.expression * (self._data(each) - self._p)
                residual += ufl.conditional(ufl.gt(grid.cell_function(inside), 0), gain, 0)
                rates[each.cells] += each.conductance.at_cells()[each.cells]
        squares = grid.cell_integrals((residual - ufl.div(q)) ** 2, self._forms.dx)
        stiffness = np.pi**2 * problem.diffusion.smallest[:count] / self._diameters**2
        return np.sqrt(squares / np.maximum(stiffness, rates))

    def _on_faces(self, q: fem.Function) -> Floats:
        """The sum over a cell's faces of ‖R_Γ‖, times the constant of a trace inequality or 1/√b.

        With the height ρ of a face over the midpoint, and the reach R of the cell from there, the
        divergence theorem gives ρ ‖v − v̄‖²_face ≤ (d h²/π² + 2Rh/π) ‖∇v‖². On a box, integrating
        along the normal gives the smaller factor 2ρ²/3 + h²/2π².
        """
        grid, sums = self._grid, np.zeros(len(self._is_free))
        for index, part in enumerate(self._problem.conditions.parts):
            if part.type == "dirichlet":
                continue
            faces, b = self._faces, part.coefficient.expression if part.coefficient else 0.0
            residual = self._data(index) - b * self._p + ufl.dot(q, self._forms.normal)
            one = fem.Constant(grid.mesh, 1.0)
            densities = one, one * b if part.coefficient else one, residual, residual**2
            own = faces.among(part.facets)
            areas, transfers, amounts, squares = (
                faces.integrals(x, part.facets)[own] for x in densities
            )
            cells, rates = np.nonzero(own)[0], transfers / areas * bool(part.coefficient)
            h, heights = self._diameters[cells], self._heights_by_areas[own] * areas
            on_any = grid.dim * h**2 / np.pi**2 + 2 * self._reaches[cells] * h / np.pi
            on_box = 2 * heights**2 / 3 + h**2 / (2 * np.pi**2)
            trace = np.where(self._is_box[cells], on_box, on_any) / heights
            squares = squares.clip(min=0)
            terms = np.sqrt(squares * trace / self._problem.diffusion.smallest[cells])
            with np.errstate(divide="ignore", invalid="ignore"):  # a negative b gives NaN
                of_mean = np.abs(amounts) / np.sqrt(rates * areas)  # q need not balance such a face
                robin = np.minimum(np.sqrt(squares / rates), terms + of_mean)
            sums += np.bincount(cells, np.where(rates == 0, terms, robin), len(sums))
        return sums

    def _missing_values(self) -> float | None:
        """The squared energy of a function of degree 2 with what p misses of the Dirichlet values.

        The result is None if those values jump.
        """
        grid, p = self._grid, self._p
        nodal = [(term, factor) for term, factor in self._terms if term.is_nodal]
        is_plain = all(isinstance(term.field, Uniform) for term, _ in nodal)
        if not is_plain and any(isinstance(term.slot, PlacedExchange) for term, _ in nodal):
            return None
        fine = grid if is_plain else Grid(grid.domain, 2, grid.clock)
        missing, cells = fine.function(np.zeros(0)), fine.space.dofmap.list
        vertices = cells[:, : grid.space.dofmap.list.shape[1]]
        missing.interpolate(p)
        values, gaps, jump = missing.x.array.copy(), missing.x.array, 0.0
        gaps[:] = 0
        for slot, is_on in self._fixed_sets(fine):
            nodes = np.flatnonzero(is_on)
            given = (f * t.field.on(fine).at_nodes(nodes) for t, f in nodal if t.slot == slot)
            gaps[nodes] = sum(given, -values[nodes])
            jump = max(jump, np.abs(gaps[vertices]).max(initial=0))
        jump, largest = total(grid.comm, [jump, np.abs(gaps).max(initial=0)], MPI.MAX)
        width, rounding = self._values.width, FLAT * self._values.size
        if jump > AT_NODES * width + rounding or largest > BETWEEN_NODES * width + rounding:
            return None
        if largest <= rounding:
            return 0.0
        slopes = ufl.dot(self._forms.A * ufl.grad(missing), ufl.grad(missing))
        energy = grid.cell_integrals(slopes, self._forms.dx).sum()
        # The terms without a derivative are small, and count at the function's largest value.
        losses = (self._discrete.exchange + self._discrete.absorption).image(np.ones(1))[:, 0]
        near = grid.on_cells(np.flatnonzero(gaps[cells[: len(self._is_free)]].any(axis=1)))
        energy += largest**2 * (losses @ self._discrete.broken.read(near))
        return float(total(grid.comm, energy))

    def _fixed_sets(self, grid: Grid) -> list[tuple[Any, Mask]]:
        """Each slot that fixes u, with its local nodes on a grid."""
        parts = enumerate(self._problem.conditions.parts)
        found: list[tuple[Any, Mask]] = [
            (i, grid.on_facets(x.facets)) for i, x in parts if x.type == "dirichlet"
        ]
        return found + [(each, grid.on_cells(each.cells)) for each in self._problem.fixed_exchanges]

    def _data(self, slot: Any) -> Any:
        """The field of a slot of the load, in UFL."""
        terms: list[tuple[LoadTerm, float]] = [each for each in self._terms if each[0].slot == slot]
        return sum(fem.Constant(self._grid.mesh, f) * term.whole_expression() for term, f in terms)

    @cached_property
    def _faces(self) -> Faces:
        return Faces(self._grid)

    @cached_property
    def _heights_by_areas(self) -> Floats:
        """For each face, its distance from the midpoint of its cell, over its area."""
        dim = self._grid.dim
        units = np.broadcast_to(np.eye(dim), (len(self._is_free), dim, dim))
        return self._faces.one_sided(self._p.x.array, units)[1]

    @cached_property
    def _reaches(self) -> Floats:
        """The largest distance from the midpoint of each owned cell to a point of it."""
        shape, count = self._grid.mesh.geometry, len(self._is_free)
        corners = shape.x[shape.dofmaps[0][:count]] - self._grid.domain.midpoints[:count, None]
        return np.sqrt(np.vecdot(corners, corners).max(axis=1))

    @cached_property
    def _diameters(self) -> Floats:
        """The h of Poincaré's inequality: a box's longest side, or at least a cell's diameter."""
        spans = self._grid.domain.spans
        diameters = np.minimum(2 * self._reaches, np.linalg.norm(spans, axis=1))
        return np.where(self._is_box, spans.max(axis=1), diameters)

    @cached_property
    def _is_box(self) -> Mask:
        """Whether each owned cell fills its bounding box."""
        domain = self._grid.domain
        return domain.volumes >= (1 - FLAT) * domain.spans.prod(axis=1)
