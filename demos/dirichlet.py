"""Inhomogeneous Dirichlet data in a medium with channels: the paper's Example 1.

    −∇·(κ∇u) + β·∇u = f   in the unit square,      u = g = x² + exp(xy)   on its boundary.

κ is 10⁴ in the channels and 1 around them, β is a field of small eddies, and f is 1 on a cross.

Each of the 12 × 12 coarse elements keeps 3 modes φ of a local spectral problem. Each mode gives a
basis function ψ, from solves on patches of a few layers of elements. The boundary data enter
through a corrector, which is computed on the same patches. With 432 unknowns in place of 14,641,
the error against the fine solution is below 10⁻³ in the energy norm.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures


def cross(x: np.ndarray) -> np.ndarray:
    """The source: 1 on a cross in the middle of the square, and 0 around it."""
    distances = np.abs(x[:2] - 0.5)
    return (distances.min(axis=0) < 1 / 8) & (distances.max(axis=0) < 3 / 8)


mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    velocity=["cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"],
    source=cross,
    boundary=[cem.Boundary("all", "dirichlet", "x**2 + exp(x*y)")],
)
space = cem.MultiscaleSpace(problem, coarse=(12, 12), modes=3, patch_group=1)
solution = space.solve()

reference = cem.FineSpace(problem).solve()
error, estimate = solution.error(reference), solution.error_estimate
if mesh.comm.rank == 0:
    print(f"{space.size} basis functions")
    print(
        f"error {error['energy']:.1e} in energy (estimated {estimate:.1e}), {error['l2']:.1e} in L2"
    )

element = space.element_at((0.55, 0.55))
pictures.solution("results/dirichlet/solution.png", space, solution, reference)
pictures.medium("results/dirichlet/patch.png", space, element)
pictures.eigenfunctions("results/dirichlet/eigenfunctions.png", space, element)
pictures.basis_function("results/dirichlet/basis_function.png", space, element)
