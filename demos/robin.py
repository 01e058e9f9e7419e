"""Robin conditions, with every choice left to the solver: the paper's Example 2.

    −∇·(κ∇u) + β·∇u = 1       in the unit square,
    u = x² + exp(xy)          on the top,
    b u + ν·(κ∇u − βu) = q    on the other sides.

b = κ, and q is −1 on the left, 1 on the right and on the right half of the bottom, and 0 on the
rest. β is a field of small eddies.

The space chooses its coarse grid, modes and layers for an energy error below 10⁻³. The error
estimate needs no fine solution; here one is computed to check it.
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
    boundary=[
        cem.Boundary("top", "dirichlet", "x**2 + exp(x*y)"),
        cem.Boundary("left", "robin", -1, coefficient="diffusion"),
        cem.Boundary("right", "robin", 1, coefficient="diffusion"),
        cem.Boundary("bottom", "robin", 0, coefficient="diffusion"),
        cem.Boundary("bottom", "robin", 1, coefficient="diffusion", where="x > 0.5"),
    ],
)
space = cem.MultiscaleSpace(problem)
solution = space.solve()

reference = cem.FineSpace(problem).solve()
error, estimate = solution.error(reference), solution.error_estimate
if mesh.comm.rank == 0:
    chosen = space.settings
    print(
        f"coarse grid {chosen['coarse']}, {chosen['layers']} layers, {space.size} basis functions"
    )
    print(
        f"error {error['energy']:.1e} in energy (estimated {estimate:.1e}), {error['l2']:.1e} in L2"
    )
pictures.solution("results/robin/solution.png", space, solution, reference)
