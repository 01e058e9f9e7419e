"""What the method is measured against: plain DOLFINx, and one sparse LU for each patch."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from scipy.sparse.linalg import splu

import cem_dolfinx as cem
from benchmarks.clock import timed
from cem_dolfinx.discrete.forms import Forms
from cem_dolfinx.fields.scalar import as_field
from cem_dolfinx.offline.basis.global_correctors import bordered
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.online.systems import fine_multigrid
from cem_dolfinx.solvers import MESH_MUMPS, Options

#: Its back-substitution is the fastest that we know of on one rank.
PETSC_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}


def tunings(problem: cem.Problem) -> list[dict[str, Any]]:
    """GAMG as one who has read its manual would run it. The best counts on each problem."""
    ends, is_symmetric = {"ksp_rtol": 1e-8, "ksp_max_it": 150}, not problem.velocity.top_speed
    return [each | ends for each in fine_multigrid.tunings(is_symmetric)]


def linear_problem(problem: cem.Problem) -> LinearProblem:
    """A problem with Dirichlet and closed boundaries as DOLFINx users state it, ready to solve."""
    grid, forms = problem.grid, Forms(problem, problem.function_space)
    g = fem.Function(problem.function_space)
    for index, condition in enumerate(problem.boundary):
        nodes = np.flatnonzero(problem.conditions.holder == index)
        g.x.array[nodes] = as_field(grid, "g", condition.value).at_nodes(nodes)
    fixed = np.flatnonzero(problem.conditions.holder >= 0).astype(np.int32)
    return LinearProblem(
        sum(form for form in (forms.diffusion(), forms.convection()) if form is not None),
        forms.source(as_field(grid, "f", problem.load.source or 0.0).expression),
        bcs=[fem.dirichletbc(g, fixed)],
        petsc_options_prefix="baseline_",
    )


def solve(
    problem: cem.Problem, options: dict[str, Any] | None = None
) -> tuple[LinearProblem, float]:
    """Assemble and solve, by default with MUMPS. Return the solved problem and the seconds."""
    options = options or MESH_MUMPS[problem.grid.dim]

    def work() -> LinearProblem:
        linear = linear_problem(problem)
        with Options("baseline_", options).applied():  # and gone before the next solve
            linear.solver.setFromOptions()
            linear.solve()
        return linear

    return timed(work)


def best_tuning(problem: cem.Problem) -> int | None:
    """Which of the `tunings` converges fastest, if any does."""
    seconds = {}
    for index, options in enumerate(tunings(problem)):
        linear, taken = solve(problem, options)
        if linear.solver.getConvergedReason() > 0:
            seconds[index] = taken
    return min(seconds, key=seconds.__getitem__, default=None)


def back_substitution(problem: cem.Problem) -> float:
    """The seconds of one with PETSc's LU, at the best of ten."""
    linear = solve(problem, PETSC_LU)[0]
    return min(timed(lambda: linear.solver.solve(linear.b, linear.x))[1] for _ in range(10))


def stages(problem: cem.Problem, count: int) -> None:
    """The least that so many implicit stages take: PETSc's LU, then a product and a solve each."""
    linear = solve(problem, PETSC_LU)[0]
    mass = assemble_matrix(fem.form(Forms(problem, problem.function_space).mass()))
    mass.assemble()
    load = linear.b.copy()
    for _ in range(count):
        mass.multAdd(linear.x, linear.b, load)
        linear.solver.solve(load, linear.x)


def patch_by_patch(space: cem.MultiscaleSpace, samples: int = 16) -> float:
    """The seconds of one uncondensed LU for each element's patch, from a random sample of them.

    This is the usual way at its best: P Pᵀ is kept sparse by bordering, SuperLU has a symmetric
    ordering, and neither the spectral problems nor the coarse matrix are counted.
    """
    offline = space._offline
    broken, elements = offline.discrete.broken, offline.partition
    local = bordered(offline.auxiliary, offline.discrete.operator)
    nodes, modes = broken.grid.nodes.size_global, local.shape[0] - broken.size
    numbers = np.append(broken.numbers, nodes + np.arange(modes))
    merge = sp.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))
    matrix, holders = sp.csr_array(merge @ local @ merge.T), np.bincount(numbers)
    sizes = broken.bounds[:, 3] - broken.bounds[:, 0]
    owner = np.append(
        np.repeat(broken.owned, sizes), np.repeat(broken.owned, offline.auxiliary.counts)
    )
    free = np.append(~broken.fixed, np.ones(modes, bool))
    cover = Cover(elements, elements.groups(1), offline.cover.layers)

    def one(element: int) -> None:
        inside = np.isin(owner, cover.patch(element)) & free
        unknowns = np.flatnonzero(np.bincount(numbers[inside], minlength=len(holders)) == holders)
        patch = matrix[unknowns][:, unknowns].tocsc()
        factors = splu(patch, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        factors.solve(np.ones((len(unknowns), offline.auxiliary.counts[element] + 1)))

    chosen = np.random.default_rng(0).permutation(elements.count)[:samples]
    return timed(lambda: [one(element) for element in chosen])[1] * elements.count / len(chosen)
