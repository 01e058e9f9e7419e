"""The multiscale space as a preconditioner in a plain DOLFINx program.

    −∇·(κ∇u) + β·∇u = 1   in the unit square,      u = 0   on its boundary.

GMRES solves the fine system. The preconditioner is a two-level Schwarz method: solves on the
overlapping coarse elements, then one in the multiscale space. It takes at most 30 iterations
whatever the contrast of κ. So does PETSc's GAMG, once it has a threshold. GAMG needs no offline
stage, so it is the better choice for one such solve, unless convection is strong.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary

import cem_dolfinx as cem
from cem_dolfinx import pictures

GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_max_it": 500, "ksp_gmres_restart": 100}

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
sides = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
beta = fem.Constant(mesh, (10.0, 5.0))

iterations, differences = {}, {}
for contrast in (1e2, 1e4, 1e6):
    problem = cem.Problem(
        mesh,
        diffusion=cem.channel_medium((120, 120), contrast=contrast),
        velocity=beta,
        source=1,
        boundary=[cem.Boundary("all", "dirichlet", 0)],
    )
    space = cem.MultiscaleSpace(problem, coarse=(12, 12), layers=1, localization="stable")

    V, kappa = problem.function_space, problem.diffusion.expression
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(beta, ufl.grad(u)) * v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides), V)]

    gamg = LinearProblem(
        a,
        v * ufl.dx,
        bcs=bcs,
        petsc_options_prefix="gamg_",
        petsc_options=GMRES | {"pc_type": "gamg", "pc_gamg_threshold": 0.05},
    )
    gamg.solve()

    ours = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="ours_", petsc_options=GMRES)
    space.preconditioner(ours.solver.getPC())
    solution = ours.solve()

    iterations[contrast] = ours.solver.getIterationNumber(), gamg.solver.getIterationNumber()
    differences[contrast] = cem.FineSpace(problem).solve().error(solution)["energy"]

if mesh.comm.rank == 0:
    print("contrast  multiscale  GAMG  multiscale against a direct solve")
    for contrast, (two_level, multigrid) in iterations.items():
        print(f"{contrast:8.0e}  {two_level:10}  {multigrid:4}  {differences[contrast]:.1e}")
pictures.slices(
    "results/preconditioner/solution.png", solution, title="Solution at contrast $10^6$"
)
