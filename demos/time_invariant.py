"""Boundary data that is constant in time: the paper's CD-approach against its D-approach.

    ∂u/∂t − ∇·(κ∇u) + β·∇u = 0   in the unit square, for 0 < t ≤ 1,

with u = x² + exp(xy) on the boundary and at t = 0. β is a field of small eddies plus 4(½ − x, y).

Both approaches take ten backward Euler steps in the same space. The CD-approach treats convection
implicitly and keeps it in the correctors. The D-approach takes it from the previous step and leaves
it out of the correctors. Against the fine solution with the same steps, the CD-approach is within
10⁻³ in the energy norm at the final time, and is the more accurate of the two.
"""

from dataclasses import replace

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
g = "x**2 + exp(x*y)"
time = cem.Time(end=1, steps=10, initial=g, scheme="euler")
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    velocity=[
        "cos(18*pi*y)*sin(18*pi*x) + 4*(0.5 - x)",
        "-cos(18*pi*x)*sin(18*pi*y) + 4*y",
    ],
    boundary=[cem.Boundary("all", "dirichlet", g)],
    time=time,
)
space = cem.MultiscaleSpace(problem, coarse=(12, 12), modes=3, layers=4)
reference = cem.FineSpace(problem).solve()

errors = {}
for approach, convection in (("CD", "implicit"), ("D", "explicit")):
    *_, solution = space.steps(replace(time, convection=convection), estimate=False)
    error = errors[approach] = solution.error(reference)
    if mesh.comm.rank == 0:
        print(f"{approach:>2}: error {error['energy']:.1e} in energy, {error['l2']:.1e} in L2")
    pictures.solution(f"results/time_invariant/{approach}.png", space, solution, reference)
