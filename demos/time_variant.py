"""Boundary data that changes in time, and the order of the two schemes.

    ∂u/∂t − ∇·(κ∇u) + β·∇u = 0   in the unit square, for 0 < t ≤ 1,

with u = (x² + exp(xy)) exp(−t) on the boundary and at t = 0. β is a field of small eddies.

The solver sees that the data is one shape in space times a weight in time, so a few responses to
that shape serve all steps, whatever their number. One space serves all the runs below. Against
a fine solution with 80 steps, halving the step halves the L² error of backward Euler. The default
scheme, sdirk2, is of second order: with 10 steps it is more accurate than Euler with 20.
"""

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
g = "(x**2 + exp(x*y))*exp(-t)"
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    velocity=["cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"],
    boundary=[cem.Boundary("all", "dirichlet", g)],
    time=cem.Time(end=1, steps=80, initial=g),
)
space = cem.MultiscaleSpace(problem)
reference = cem.FineSpace(problem).solve()

errors = {}
for scheme in ("euler", "sdirk2"):
    for steps in (5, 10, 20):
        time = cem.Time(end=1, steps=steps, initial=g, scheme=scheme)
        solution = space.solve(time, estimate=False)  # it would warn that so few steps are too long
        errors[scheme, steps] = solution.error(reference)

if mesh.comm.rank == 0:
    print("scheme  steps   energy       L2")
    for (scheme, steps), error in errors.items():
        print(f"{scheme:6}  {steps:5}  {error['energy']:.1e}  {error['l2']:.1e}")
pictures.solution("results/time_variant/solution.png", space, solution, reference)
