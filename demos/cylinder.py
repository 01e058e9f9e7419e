"""Heat carried away from a cylinder: a Gmsh mesh with a hole, strong convection and SUPG.

    −10⁻³ Δu + β·∇u = 0   in the channel (−1, 4) × (−1, 1), outside a cylinder of radius R = 1/4,

with u = 0 at the inlet, u = 1 on the cylinder, closed walls and free outflow. The velocity is
β = (∂ψ/∂y, −∂ψ/∂x) for the stream function

    ψ = y − R² y (1 − y²) / D,   D = x² + (1 − R²) y²,

which is constant on the cylinder and on each wall. So β is free of divergence and crosses neither.

The cell Péclet number is far above 1, so the fine forms need SUPG. A graph partitioner makes the
coarse elements. Basis functions decay slowly downstream, so the space adds layers until the
multiscale solution is within 10⁻³ of the fine one in energy.
"""

from importlib.resources import files

from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx import pictures

# make_cylinder_mesh.py made this mesh.
domain = cem.read_mesh(str(files("cem_dolfinx") / "examples" / "cylinder.msh"), MPI.COMM_WORLD)

D = "(x**2 + 15/16*y**2)"
problem = cem.Problem(
    domain,
    diffusion=1e-3,
    velocity=[
        f"1 - (1 - 3*y**2)/(16*{D}) + 15*y**2*(1 - y**2)/(128*{D}**2)",
        f"-x*y*(1 - y**2)/(8*{D}**2)",
    ],
    boundary=[
        cem.Boundary("inlet", "dirichlet", 0),
        cem.Boundary("cylinder", "dirichlet", 1),
        cem.Boundary("outlet", "outflow"),
    ],
    stabilization="supg",
)
space = cem.MultiscaleSpace(problem, coarse=150)
solution = space.solve()
reference = cem.FineSpace(problem).solve()

error = solution.error(reference)
released, carried_out = -solution.flux("cylinder"), solution.flux("outlet")
peclet = space.coarse_peclet
if MPI.COMM_WORLD.rank == 0:
    print(f"Péclet numbers: {problem.cell_peclet:.0f} on the cells, {peclet:.0f} on the elements")
    print(f"{space.size} basis functions: error {error['l2']:.1e} in L2")
    print(f"heat from the cylinder {released:.5f}, through the outlet {carried_out:.5f}")
pictures.solution("results/cylinder/solution.png", space, solution, reference)
