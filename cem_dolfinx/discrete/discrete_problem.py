"""The first stage of the method: the problem's forms as matrices, element by element."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.closed_flows import anchors
from cem_dolfinx.discrete.floors import Floors
from cem_dolfinx.discrete.forms import Forms
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.discrete.reaction import Reaction
from cem_dolfinx.discrete.upwinding import graph_laplacian, lumped
from cem_dolfinx.fields.scalar import Uniform
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import plus


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """A problem's operators on a broken space. Nothing that a user changes later reaches them.

    Attributes:
        problem: A snapshot of the problem.
        broken: The space, with a copy of the fine nodes for each subdomain.
        forms: The UFL forms on the broken space.
        anchored: The copies of the nodes that are fixed only to give a closed flow a level.
        diffusion: ∫ A∇u·∇v, plus the diffusion of upwinding.
        upwinding: The diffusion that upwinding adds, a graph Laplacian; zero without upwinding.
        exchange: ∫_Γ b u v.
        throughflow: ∫_Γ (β·ν) u v.
        decay: ∫ capacity decay u v.
        absorption: ∫ (capacity decay + q + C) u v, where the flow injects fluid at the rate q, and
            exchanges have the conductance C.
        convection: ∫ (β·∇u) v, and the terms of SUPG.
        symmetric: The paper's a = diffusion + exchange − throughflow + absorption.
        operator: The paper's 𝒜 = a + convection.
        mass: ∫ capacity u v, the operator on ∂u/∂t; SUPG adds to it, and upwinding lumps it.
        gram: ∫ u v, the L² product.
    """

    problem: Problem
    broken: BrokenSpace
    forms: Forms
    anchored: Mask
    diffusion: Operator
    upwinding: Operator
    exchange: Operator
    throughflow: Operator
    decay: Operator
    absorption: Operator
    convection: Operator
    symmetric: Operator
    operator: Operator
    mass: Operator
    gram: Operator

    @property
    def grid(self) -> Grid:
        """The fine grid."""
        return self.problem.grid

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""
        return self.problem.comm

    @property
    def is_anchored(self) -> bool:
        """Whether any rank has an `anchored` node. All ranks must ask."""
        return bool(total(self.comm, self.anchored.sum()))

    @cached_property
    def reaction(self) -> Reaction:
        """The discrete reaction term f(u). Only a problem with a reaction may ask for it."""
        return Reaction.of(self.broken, self.forms, self.mass)

    @cached_property
    def floors(self) -> Floors | None:
        """The nonlinear term of the exchanges that have a floor, if there are any."""
        return Floors(self.broken, self.forms) if self.problem.has_floors else None

    def tangent(self, u: Floats) -> Operator:
        """The `operator`, less the conductance of exchanges where u is below their floors."""
        return self.floors.dry_part(u).taken_from(self.operator) if self.floors else self.operator


def discretize(problem: Problem, labels: Indices, owners: Indices) -> DiscreteProblem:
    """Assemble the forms of the weak problem (21), for a problem's snapshot.

        (c ∂u/∂t, v) + 𝒜(u, v) = (f, v) + (q, v)_Γ,     𝒜(u, v) = a(u, v) + ∫ (β·∇u) v,
        a(u, v) = ∫ A∇u·∇v + ∫_Γ (b − β·ν) u v + ∫ r u v.

    The capacity c and the absorption r (decay, injection, exchanges) are 1 and 0 in the paper.

    Args:
        problem: A `Problem.snapshot`.
        labels: The subdomain of each owned cell.
        owners: The rank of each subdomain.
    """
    anchored = anchors(problem)
    broken = BrokenSpace(problem.grid, labels, owners, (problem.conditions.holder >= 0) | anchored)
    return discretize_on(broken, problem, anchored)


def discretize_by_ranks(problem: Problem) -> DiscreteProblem:
    """Assemble the forms of a problem's snapshot, with each rank's cells as one subdomain."""
    labels = np.full(problem.domain.owned_cells, problem.comm.rank)
    return discretize(problem, labels, np.arange(problem.comm.size))


def discretize_on(broken: BrokenSpace, problem: Problem, anchored: Mask) -> DiscreteProblem:
    """Assemble the forms of a problem's snapshot on a broken space that fits its `anchors`."""
    conditions = problem.conditions
    forms = Forms(problem, broken.space)
    gram = Operator.of(lambda: broken.matrix(forms.gram()))

    def products(*terms: ufl.Form | None) -> sp.csr_array:
        """The matrix of terms without a derivative, which upwinding lumps."""
        return lumped(broken.matrix(*terms)) if problem.is_upwind else broken.matrix(*terms)

    diffusion, convection = broken.matrix(forms.diffusion()), broken.matrix(forms.convection())
    exchange = products(*forms.exchange(conditions.natural))
    broken.require_finite(exchange.diagonal(), "boundary: the coefficient of a condition")
    throughflow = products(forms.throughflow(conditions.natural))
    decay = products(forms.decay())
    absorption = plus(plus(products(forms.injection()), decay), broken.matrix(*forms.leakages()))
    upwinding = broken.matrix()
    if problem.is_upwind:
        upwinding = graph_laplacian(broken, plus(diffusion, convection), gram.matrix)
        diffusion = plus(diffusion, upwinding)
    reactive = plus(exchange - throughflow, absorption)
    operator = plus(plus(diffusion, reactive), convection)
    broken.require_finite(operator.diagonal(), "equation: a coefficient")

    row_sums = reactive.sum(axis=1)  # only these terms see a constant
    is_plain = isinstance(problem.capacity, Uniform) and problem.capacity.value == 1
    is_plain &= not (forms.stabilized or problem.is_upwind)
    return DiscreteProblem(
        problem,
        broken,
        forms,
        anchored=broken.read(anchored),
        diffusion=Operator.of(lambda: diffusion, np.zeros(broken.size)),
        upwinding=Operator.of(lambda: upwinding),
        exchange=Operator.of(lambda: exchange),
        throughflow=Operator.of(lambda: throughflow),
        decay=Operator.of(lambda: decay),
        absorption=Operator.of(lambda: absorption),
        convection=Operator.of(lambda: convection),
        symmetric=Operator.of(lambda: plus(diffusion, reactive), row_sums),
        operator=Operator.of(lambda: operator, row_sums),
        mass=gram if is_plain else Operator.of(lambda: products(forms.mass())),
        gram=gram,
    )
