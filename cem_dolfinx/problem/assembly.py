"""The problem's matrices on a broken space, and the norms that they define."""

import warnings
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.errors import AccuracyWarning, InputError
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.broken import BrokenSpace
from cem_dolfinx.problem.forms import Forms
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import Options, Solver, distributed_matrix, plus


class Assembly:
    """The block-diagonal matrices of a problem, each assembled once.

    Args:
        problem: The problem.
        labels: The subdomain of each owned cell.
        owners: The rank of each subdomain.
    """

    def __init__(self, problem: Problem, labels: Indices, owners: Indices) -> None:
        self.problem, self.grid, self.comm = problem, problem.grid, problem.comm
        conditions, self.labels, self._count = problem.conditions, labels, len(owners)
        self.broken = BrokenSpace(self.grid, labels, owners, conditions.holder >= 0)
        self.forms = Forms(problem, self.broken.space)
        self.diffusion = self.broken.matrix(self.forms.diffusion())
        self.exchange = self.broken.matrix(*self.forms.exchange(conditions.natural))
        self.throughflow = self.broken.matrix(self.forms.throughflow(conditions.natural))
        self.convection = self.broken.matrix(self.forms.convection())
        self.operator = plus(self.symmetric, self.convection)
        self.require_finite(self.operator.diagonal(), "equation: a coefficient")
        self._warn_of_leaks()

    @property
    def symmetric(self) -> sp.csr_array:
        """The paper's a: the operator 𝒜 without convection."""
        return plus(self.diffusion, self.exchange - self.throughflow)

    @cached_property
    def mass(self) -> sp.csr_array:
        """The matrix of the time derivative and of the reaction."""
        return self.broken.matrix(self.forms.mass()) if self.forms.stabilized else self.gram

    @cached_property
    def gram(self) -> sp.csr_array:
        """The matrix of the L² norm."""
        return self.broken.matrix(self.forms.mass(stabilized=False))

    def coupled(self, blocks: sp.csr_array) -> PETSc.Mat:
        """Sum a block-diagonal matrix into the fine one, with unit rows at the Dirichlet nodes."""
        numbers = np.where(self.broken.fixed, -1, self.broken.numbers)
        fixed = self.problem.conditions.holder[: self.grid.nodes.size_local] >= 0
        return distributed_matrix(self.comm, blocks, numbers, fixed)

    def apply(self, name: str, u: Floats) -> Floats:
        """The product of a matrix with a broken function, for residuals.

        Diffusion is summed from differences of u. The rows of its matrix do not cancel exactly,
        and at high contrast that rounding alone would look like a source.
        """
        if name not in ("operator", "symmetric"):
            return getattr(self, name) @ u
        rows, columns, conductances = self._links
        flows = conductances * (u[rows] - u[columns])
        product = np.bincount(rows, flows, len(u)) - np.bincount(columns, flows, len(u))
        product = product + (self.exchange @ u - self.throughflow @ u)  # integers if u is empty
        return product + self.convection @ u if name == "operator" else product

    def energy(self, u: Floats, *, quick: bool = False) -> float:
        """The paper's 𝒜-norm of a broken function.

        Where strong outflow through a closed or Neumann facet makes its square negative, the
        boundary term counts with its absolute value. Unless ``quick``, diffusion is summed from
        differences, as in `apply`.
        """
        if quick:
            inside = u @ (self.diffusion @ u)
        else:
            rows, columns, conductances = self._links
            inside = conductances @ (u[rows] - u[columns]) ** 2
        inside, outside = total(self.comm, [inside, u @ (self._energy_boundary @ u)])
        return float(np.sqrt(abs(inside + outside if inside > -outside else inside - outside)))

    def subdomain_energies(self, u: Floats) -> Floats:
        """∫ A∇u·∇u over every subdomain."""
        energies = np.zeros(self._count)
        energies[self.broken.owned] = self.broken.subdomain_sums(u * (self.diffusion @ u))
        return total(self.comm, energies).clip(min=0)

    def rounding(self, u: Floats) -> float:
        """The energy norm of rounding a broken function to double precision."""
        return float(
            np.finfo(float).eps * np.sqrt(total(self.comm, self.diffusion.diagonal() @ u**2))
        )

    def boundary_projection(self, u: Floats, options: Options) -> Floats:
        """The function of least L² norm that equals a broken one at the Dirichlet nodes."""
        broken, u = self.broken, u * self.broken.fixed
        load = -broken.gather.add(self.mass @ u * ~broken.fixed)
        defaults = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-13}
        with Solver(self.coupled(self.mass), options.scope("lifting", defaults)) as solver:
            return u + broken.read(solver.solve(load))

    def l2(self, u: Floats) -> float:
        """The L² norm of a broken function."""
        return float(np.sqrt(total(self.comm, u @ (self.gram @ u))))

    def largest(self, u: Floats) -> float:
        """The largest absolute entry on any rank; infinite if any is not finite."""
        local = np.abs(u).max(initial=0)
        return float(total(self.comm, local if np.isfinite(local) else np.inf, MPI.MAX))

    def energy_scale(self, u: Floats) -> float:
        """What energy errors are relative to: the norm, with a floor for constant solutions."""
        kappa = self.problem.diffusion.lowest
        length = np.linalg.norm(self.grid.domain.upper - self.grid.domain.lower)
        floor = 1e-5 * self.largest(u) * np.sqrt(kappa * length ** (self.grid.dim - 2))
        return max(self.energy(u), float(floor), np.finfo(float).tiny)

    def anchors(self) -> Floats:
        """What fixes the level of a steady solution, for each subdomain of this rank.

        The columns count Dirichlet nodes, nodes whose total flux depends on u, and nodes whose
        diffusive flux does. Without the first, a solution needs both of the others.
        """
        broken = self.broken
        area = broken.matrix(self.forms.surface(self.problem.conditions.natural)).diagonal()
        noise = 1e-10 * self.problem.velocity.top_speed * area
        exchange, throughflow = self.exchange.diagonal(), self.throughflow.diagonal()
        marks = broken.fixed, abs(exchange) > noise, abs(exchange - throughflow) > noise
        return np.column_stack([broken.subdomain_sums(mark) for mark in marks])

    def require_finite(self, values: Floats, what: str) -> None:
        """Raise if a broken array holds NaN or infinity, and say where."""
        if self.largest(values) == np.inf:
            message = f"{what} must be finite"
            self.grid.require(np.isfinite(values), self.broken.points, values, message)

    @cached_property
    def _links(self) -> tuple[Indices, Indices, Floats]:
        upper = sp.triu(self.diffusion, 1)
        return upper.row, upper.col, -upper.data

    @cached_property
    def _energy_boundary(self) -> sp.csr_array:
        return self.exchange - self.throughflow / 2

    def _warn_of_leaks(self) -> None:
        speed, domain = self.problem.velocity.top_speed, self.grid.domain
        closed = self.problem.conditions.closed
        if not speed or not total(self.comm, len(closed)):
            return
        leak, passing = (
            self.broken.gather.add(self.broken.matrix(self.forms.throughflow(facets)).sum(axis=1))
            for facets in (closed, domain.exterior)
        )
        # A Darcy velocity keeps off the walls only weakly, ∫β·∇v = 0, and that is enough.
        leak = np.minimum(leak, self.broken.gather.add(self.convection.sum(axis=0)))
        leak, passing = total(self.comm, [leak.clip(min=0).sum(), passing.clip(min=0).sum()])
        noise = 1e-4 * speed * np.min(domain.upper - domain.lower) ** (domain.dim - 1)
        if leak > max(0.01 * passing, noise):
            warnings.warn(
                f"Flow leaves through closed facets (∫β·ν = {leak:.3g}), which no boundary "
                'condition names: u piles up there. Give them the type "outflow" to let it out.',
                AccuracyWarning,
                stacklevel=2,
            )


def require_unique(anchors: Floats) -> None:
    """Raise unless each row of `Assembly.anchors`, summed over a connected body, fixes u."""
    if not ((anchors[:, 0] > 0) | (anchors[:, 1:] > 0).all(axis=1)).all():
        where = "a part of the mesh that touches no other" if len(anchors) > 1 else "it"
        raise InputError(
            f"boundary: the steady problem has no unique solution, as nothing fixes the level of u "
            f"in {where}. Add a dirichlet condition, or a robin one with a positive coefficient."
        )
