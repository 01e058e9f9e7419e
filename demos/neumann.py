"""Prescribed fluxes where the flow enters: the paper's Example 3.

    −∇·(κ∇u) + β·∇u = 1    in the unit square,
    u = x² + exp(xy)       on the top,
    ν·(κ∇u − βu) = q       on the other sides.

q is the total flux inwards, by diffusion and convection: −1 on the left, 1 on the right and on the
right half of the bottom, and 0 on the rest. β is a field of small eddies plus 2(½ − x, y), which
enters through the left and right sides and leaves through the top.

q enters the solution through its corrector N q. Cutting that off at the patches costs an error N_a
which falls exponentially with the layers, as does the error of the solution. The fluxes balance:
what the source and q bring in, 1 + ½, leaves through the top.
"""

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e3),
    velocity=[
        "cos(18*pi*y)*sin(18*pi*x) + 2*(0.5 - x)",
        "-cos(18*pi*x)*sin(18*pi*y) + 2*y",
    ],
    source=1,
    boundary=[
        cem.Boundary("top", "dirichlet", "x**2 + exp(x*y)"),
        cem.Boundary("left", "neumann", -1),
        cem.Boundary("right", "neumann", 1),
        cem.Boundary("bottom", "neumann", 1, where="x > 0.5"),
    ],
)
reference = cem.FineSpace(problem).solve()

errors = {}
for layers in (3, 4, 5):
    space = cem.MultiscaleSpace(problem, coarse=(12, 12), modes=3, layers=layers, patch_group=1)
    solution = space.solve()
    errors[layers] = solution.error(reference) | space.localization_errors()
outflux = solution.flux("top")

if mesh.comm.rank == 0:
    print("layers      N_a   energy       L2")
    for layers, error in errors.items():
        print(f"{layers:6}  {error['N_a']:.1e}  {error['energy']:.1e}  {error['l2']:.1e}")
    print(f"flux through the top: {outflux:.5f}")
pictures.solution("results/neumann/solution.png", space, solution, reference)
pictures.correctors("results/neumann/correctors.png", space)
