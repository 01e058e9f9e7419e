"""Online enrichment: the residual says where the space is poor, and mends it there.

    −∇·(κ∇u) + β·∇u = 1   in the unit square,      u = x² + exp(xy)   on its boundary.

Without a corrector for the source, the error is of the order of H however many layers there are.
The indicators share the estimated error out among the coarse elements. A round of enrichment adds
one basis function, driven by the residual, on each of the patches with the largest indicators.
Two rounds cut the error more than a hundredfold.
"""

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    velocity=["cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"],
    source=1,
    boundary=[cem.Boundary("all", "dirichlet", "x**2 + exp(x*y)")],
)
space = cem.MultiscaleSpace(
    problem, coarse=(12, 12), modes=3, layers=4, patch_group=1, source_corrector=False
)
reference = cem.FineSpace(problem).solve()

history = []
for rounds in range(3):
    solution = space.enrich() if rounds else space.solve()
    history.append((space.size, solution.error_estimate, solution.error(reference)["energy"]))
    pictures.indicators(f"results/enrichment/round_{rounds}.png", space, solution)

if mesh.comm.rank == 0:
    print("round  functions  estimate    error")
    for rounds, (size, estimate, error) in enumerate(history):
        print(f"{rounds:5}  {size:9}   {estimate:.1e}  {error:.1e}")
