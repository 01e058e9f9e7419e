"""A reaction, by Strang splitting: the paper's nonlinear example.

    ∂u/∂t − ∇·(κ∇u) + β·∇u = u − u³   in the unit square, for 0 < t ≤ 0.1,

with u = x² + exp(xy) on the boundary and at t = 0. β is a field of small eddies plus ¼(½ − x, y).

A step is half a step of the reaction at each node, a step of the linear problem by the multiscale
solver, and the other half of the reaction. The term f(uⁿ), for f(u) = u − u³, is moved from the
reaction to the linear problem, so that u is not pulled away from its boundary values. With 20
steps, the error against a fine solution with 100 is below 10⁻² in energy and 10⁻³ in L².
"""

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
g = "x**2 + exp(x*y)"
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    velocity=[
        "cos(18*pi*y)*sin(18*pi*x) + 0.25*(0.5 - x)",
        "-cos(18*pi*x)*sin(18*pi*y) + 0.25*y",
    ],
    reaction="u - u**3",
    boundary=[cem.Boundary("all", "dirichlet", g)],
    time=cem.Time(end=0.1, steps=20, initial=g),
)
space = cem.MultiscaleSpace(problem)
for solution in space.steps():
    if solution.step % 4 == 0:
        [centre] = solution.probe([(0.5, 0.5)])
        if mesh.comm.rank == 0:
            print(f"t = {solution.time:.2f}: u = {centre:.5f} at the centre")

*_, reference = cem.FineSpace(problem).steps(cem.Time(end=0.1, steps=100, initial=g))
error = solution.error(reference)
if mesh.comm.rank == 0:
    print(f"error {error['energy']:.1e} in energy, {error['l2']:.1e} in L2")
pictures.solution("results/nonlinear/solution.png", space, solution, reference)
