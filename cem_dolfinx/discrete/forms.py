"""The weak forms of the problem, each stated once."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad

from cem_dolfinx.fields.scalar import Field
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.problem.boundary import Part
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Problem

WEIGHTS = ("robust", "kappa", "kappa_beta")
#: Below this Péclet number, (coth Pe − 1/Pe) / Pe is all but 1/3 and its formula loses digits.
_LEAST_PECLET = 1e-3


class Forms:
    """The terms of the paper's forms, on the fine space or on a broken twin of it.

    a = diffusion + exchange − throughflow + decay + injection + leakage, and 𝒜 = a + convection.
    A term that vanishes is None.
    """

    def __init__(self, problem: Problem, space: fem.FunctionSpace) -> None:
        self.problem, self.grid = problem, problem.grid
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.A, self.beta = problem.diffusion.expression, problem.velocity.expression
        self.normal = ufl.FacetNormal(self.grid.mesh)
        self.stabilized = problem.stabilization == "supg" and self.beta is not None
        # dx_plain is exact on affine cells for coefficients that are constant on each cell.
        self.dx_plain = ufl.dx(self.grid.mesh, degree=2 * self.grid.degree)
        self.dx = ufl.dx(self.grid.mesh, degree=2 * self.grid.degree + 2)

    def diffusion(self) -> ufl.Form:
        """∫ A∇u·∇v."""
        return dot(self.A * grad(self.u), grad(self.v)) * self.dx_diffusion

    @property
    def dx_diffusion(self) -> ufl.Measure:
        """The quadrature rule for diffusion. With upwinding, its points are the vertices.

        An exact rule gives a flat box positive entries off the diagonal. Taking those out would add
        a diffusion of the order of A times the square of its aspect ratio.
        """
        if self.problem.is_upwind:
            return ufl.dx(self.grid.mesh, scheme="vertex", degree=1)
        return self.dx_plain if self.problem.diffusion.is_cellwise else self.dx

    def laplacian(self) -> ufl.Form:
        """∫ ∇u·∇v, which defines the harmonic extension."""
        return dot(grad(self.u), grad(self.v)) * self.dx_plain

    def convection(self) -> ufl.Form | None:
        """∫ (β·∇u) v, and with SUPG also ∫ (β·∇u − ∇·A∇u) δ β·∇v."""
        if self.beta is None:
            return None
        form = dot(self.beta, grad(self.u)) * self._test
        if self.stabilized:
            form -= div(self.A * grad(self.u)) * self._upwind
        return form * self.dx

    def streamline(self) -> ufl.Form | None:
        """∫ δ (β·∇u)(β·∇v), the symmetric part of SUPG."""
        return dot(self.beta, grad(self.u)) * self._upwind * self.dx if self.stabilized else None

    def gram(self) -> ufl.Form:
        """∫ u v."""
        return self.u * self.v * self.dx_plain

    def mass(self) -> ufl.Form:
        """∫ capacity u v, against the SUPG test function where there is one."""
        capacity = self.problem.capacity
        dx = self.dx_plain if capacity.is_cellwise and not self.stabilized else self.dx
        return capacity.expression * self.u * self._test * dx

    def decay(self, *, stabilized: bool = True) -> ufl.Form | None:
        """∫ capacity decay u v."""
        capacity, decay = self.problem.capacity, self.problem.decay
        if decay.is_zero:
            return None
        test = self._test if stabilized else self.v
        return capacity.expression * decay.expression * self.u * test * self.dx

    def injection(self, *, stabilized: bool = True) -> ufl.Form | None:
        """∫ q u v, where the flow injects fluid at the rate q."""
        if (amounts := self.problem.injection) is None:
            return None
        return self.density(amounts) * self.u * (self._test if stabilized else self.v) * self.dx

    def density(self, amounts: Floats) -> Any:
        """The function whose integral over each owned cell is the given amount.

        Within a cell it varies as the divergence of a Raviart–Thomas function does, so that a well
        cancels its flow's divergence exactly on distorted cells too.
        """
        mesh = self.grid.mesh
        reference = basix.cell.volume(mesh.basix_cell())
        volume = ufl.algebra.Abs(ufl.JacobianDeterminant(mesh)) * reference
        return self.grid.cell_function(amounts) / volume

    def weight(self, kind: str, sizes: Floats, kappa: Field) -> ufl.Form:
        """The paper's s(u, v) = ∫ κ̃ u v, with κ̃ = 24 H⁻² times one of `WEIGHTS`.

        Args:
            kind: ``"robust"`` for κ + 0.05 |β| H, ``"kappa"`` for κ, ``"kappa_beta"`` for κ |β|².
            sizes: For each cell, the size H of its coarse element.
            kappa: The scalar that stands for A.
        """
        H, factor = self.grid.cell_function(sizes), kappa.expression
        dx = self.dx_plain if kappa.is_cellwise else self.dx
        if self.beta is not None and kind == "kappa_beta":
            factor, dx = factor * dot(self.beta, self.beta), self.dx
        elif self.beta is not None and kind == "robust":  # a rough term, for which any rule does
            factor += 0.05 * ufl.sqrt(dot(self.beta, self.beta)) * H
        return 24 / H**2 * factor * self.u * self.v * dx

    def surface(self, facets: Indices, factor: Any = 1.0) -> ufl.Form:
        """∫ factor u v over some facets."""
        return factor * self.u * self.v * self.grid.ds(facets)

    def throughflow(self, facets: Indices) -> ufl.Form | None:
        """∫ (β·ν) u v over some facets."""
        return None if self.beta is None else self.surface(facets, dot(self.beta, self.normal))

    def exchange(self, facets: Indices) -> list[ufl.Form]:
        """∫ b u v over some facets, a form for each condition that has a `transfer` b."""
        pairs = ((part, self.transfer(part)) for part in self.problem.conditions.parts)
        return [
            self.surface(np.intersect1d(facets, part.facets), b)
            for part, b in pairs
            if b is not None
        ]

    def transfer(self, part: Part) -> Any:
        """B in the condition b u + ν·(A∇u − βu) = q: given, or β·ν where u leaves freely."""
        if part.coefficient is not None:
            return part.coefficient.expression
        if self.beta is None or part.type not in ("outflow", "open"):
            return None
        leaving = dot(self.beta, self.normal)
        return leaving if part.type == "outflow" else ufl.max_value(leaving, 0)

    @property
    def inflow(self) -> Any:
        """The fluid that enters through a unit of the boundary, max(−β·ν, 0). It needs a β."""
        return ufl.max_value(-dot(self.beta, self.normal), 0)

    def leakages(self, *, stabilized: bool = True) -> list[ufl.Form]:
        """∫ C u v over the cells of each exchange that has a conductance C."""
        test = self._test if stabilized else self.v
        leaky = (each for each in self.problem.exchanges.values() if not each.is_fixed)
        return [self.leakage(each, self.u, test) for each in leaky]

    def leakage(self, exchange: PlacedExchange, value: Any, test: Any = None) -> ufl.Form:
        """∫ C · value · test over the cells of an exchange; by default with the test function v.

        All its terms share one quadrature rule, so that they cancel exactly where a drain is dry.
        With upwinding its points are the vertices, which lumps the matrix.
        """
        conductance, rule = exchange.conductance, self.dx.metadata()
        assert conductance is not None
        factor = conductance.expression
        if self.problem.is_upwind:
            factor = self.grid.cell_function(conductance.at_cells())
            rule = self.dx_diffusion.metadata()
        dx = ufl.dx(1, domain=self.grid.mesh, metadata=rule, subdomain_data=[(1, exchange.cells)])
        return factor * value * (self._test if test is None else test) * dx

    def conormal(self, facets: Indices) -> ufl.Form:
        """∫ (ν·A∇u) v over some facets."""
        return dot(self.normal, self.A * grad(self.u)) * self.v * self.grid.ds(facets)

    def source(self, f: Any) -> ufl.Form:
        """∫ f v."""
        return f * self._test * self.dx

    def influx(self, q: Any, facets: Indices) -> ufl.Form:
        """∫ q v over some facets."""
        return q * self.v * self.grid.ds(facets)

    @property
    def _test(self) -> Any:
        return self.v + self._upwind if self.stabilized else self.v

    @cached_property
    def _upwind(self) -> Any:
        """δ β·∇v, with δ = h / 2|β| (coth Pe − 1/Pe): nodally exact in one dimension."""
        problem = self.problem.supg_like or self.problem
        flow, peclet = problem.velocity, problem.peclet()
        safe = np.maximum(peclet, _LEAST_PECLET)
        kappa = problem.diffusion.along(flow.directions)
        delta = flow.lengths**2 / (4 * kappa) * (1 / np.tanh(safe) - 1 / safe) / safe
        return self.grid.cell_function(delta) * dot(self.beta, grad(self.v))
