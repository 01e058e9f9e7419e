"""The first stage of the method: the problem's forms as matrices, element by element."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from cem_dolfinx.parallel import Indices
from cem_dolfinx.problem.broken import BrokenSpace
from cem_dolfinx.problem.forms import Forms
from cem_dolfinx.problem.grid import Grid
from cem_dolfinx.problem.operators import Operator
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import plus


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """A problem's operators on a broken space. Nothing that a user changes later reaches them.

    Attributes:
        problem: A snapshot of the problem.
        broken: The space, with a copy of the fine nodes for each subdomain.
        forms: The forms on it.
        diffusion: ∫ A∇u·∇v.
        exchange: ∫_Γ b u v.
        throughflow: ∫_Γ (β·ν) u v.
        convection: ∫ (β·∇u) v, and the terms of SUPG.
        symmetric: The paper's a.
        operator: The paper's 𝒜.
        mass: That of the time derivative and of the reaction.
        gram: That of the L² norm.
    """

    problem: Problem
    broken: BrokenSpace
    forms: Forms
    diffusion: Operator
    exchange: Operator
    throughflow: Operator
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
        """The ranks."""
        return self.problem.comm


def discretize(problem: Problem, labels: Indices, owners: Indices) -> DiscreteProblem:
    """Assemble the forms of the weak problem (21), with the coefficients as they are now.

        (∂u/∂t, v) + 𝒜(u, v) = (f, v) + (q, v)_Γ,     𝒜(u, v) = a(u, v) + ∫ (β·∇u) v,
        a(u, v) = ∫ A∇u·∇v + ∫_Γ (b − β·ν) u v.

    Args:
        problem: The problem.
        labels: The subdomain of each owned cell.
        owners: The rank of each subdomain.
    """
    problem = problem.snapshot()
    conditions = problem.conditions
    broken = BrokenSpace(problem.grid, labels, owners, conditions.holder >= 0)
    forms = Forms(problem, broken.space)

    diffusion = broken.matrix(forms.diffusion())
    exchange = broken.matrix(*forms.exchange(conditions.natural))
    broken.require_finite(exchange.diagonal(), "boundary: the coefficient of a condition")
    throughflow = broken.matrix(forms.throughflow(conditions.natural))
    convection = broken.matrix(forms.convection())
    boundary = exchange - throughflow
    operator = plus(plus(diffusion, boundary), convection)
    broken.require_finite(operator.diagonal(), "equation: a coefficient")

    row_sums = boundary.sum(axis=1)  # only the boundary terms see a constant
    gram = Operator.of(lambda: broken.matrix(forms.mass(stabilized=False)))
    return DiscreteProblem(
        problem,
        broken,
        forms,
        diffusion=Operator.of(lambda: diffusion, np.zeros(broken.size)),
        exchange=Operator.of(lambda: exchange),
        throughflow=Operator.of(lambda: throughflow),
        convection=Operator.of(lambda: convection),
        symmetric=Operator.of(lambda: plus(diffusion, boundary), row_sums),
        operator=Operator.of(lambda: operator, row_sums),
        mass=Operator.of(lambda: broken.matrix(forms.mass())) if forms.stabilized else gram,
        gram=gram,
    )
