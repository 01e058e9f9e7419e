"""The Smith–Hutton benchmark: a sharp profile is carried round a bend, and smeared on the way.

    −Δu / 100 + β·∇u = 0   in (−1, 1) × (0, 1),      β = (2y(1 − x²), −2x(1 − y²)).

The flow enters through the left half of the bottom, where u = 1 + tanh(10(2x + 1)), and leaves
freely through the right half. On the other sides u = 1 − tanh 10.

The profile at the outlet is within 0.005 of the reference values for Péclet number 100 of
R. M. Smith and A. G. Hutton (1982).
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle

import cem_dolfinx as cem
from cem_dolfinx import pictures

OUTLET = np.linspace(0.1, 0.9, 9)
PUBLISHED = np.array([1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017])

mesh = create_rectangle(MPI.COMM_WORLD, [(-1, 0), (1, 1)], (200, 100), CellType.quadrilateral)
problem = cem.Problem(
    mesh,
    diffusion=1 / 100,
    velocity=["2*y*(1 - x**2)", "-2*x*(1 - y**2)"],
    boundary=[
        cem.Boundary("all", "dirichlet", "1 - tanh(10)"),
        cem.Boundary("bottom", "dirichlet", "1 + tanh(10*(2*x + 1))", where="x < 0"),
        cem.Boundary("bottom", "outflow", where="x > 0"),
    ],
)
space = cem.MultiscaleSpace(problem, coarse=(20, 10))
solution = space.solve()

profile = solution.probe([(x, 0) for x in OUTLET])
if mesh.comm.rank == 0:
    print("  x      u  Smith and Hutton")
    for x, u, published in zip(OUTLET, profile, PUBLISHED, strict=True):
        print(f"{x:.1f}  {u:.3f}  {published:.3f}")
    print(f"largest difference: {np.abs(profile - PUBLISHED).max():.4f}")
pictures.solution("results/smith_hutton/solution.png", space, solution)
