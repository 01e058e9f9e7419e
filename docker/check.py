"""Check an installation: ``mpirun -n 2 python docker/check.py [PICTURE.png]``.

It compiles a form, solves with MUMPS on all ranks, starts SLEPc and renders without a screen.
"""

import cem_dolfinx  # noqa: F401  (loads MPI before PETSc)

# isort: split
import sys

import dolfinx
import numpy as np
import pyvista
import ufl
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from slepc4py import SLEPc

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 16, 16)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
projection = LinearProblem(
    u * v * ufl.dx,
    x[0] * v * ufl.dx,
    petsc_options_prefix="check_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
).solve()
np.testing.assert_allclose(projection.x.array, V.tabulate_dof_coordinates()[:, 0], atol=1e-10)
SLEPc.EPS().create(MPI.COMM_SELF).destroy()

if comm.rank == 0:
    print(f"DOLFINx {dolfinx.__version__} with MUMPS and SLEPc works on {comm.size} ranks")
    print(f"MPI: {MPI.get_vendor()[0]}", flush=True)
    plotter = pyvista.Plotter(off_screen=True)
    grid = pyvista.UnstructuredGrid(*dolfinx.plot.vtk_mesh(V))
    plotter.add_mesh(grid, scalars=projection.x.array, show_edges=True)
    if plotter.screenshot(sys.argv[1] if len(sys.argv) > 1 else None).std() == 0:
        sys.exit("The picture is blank: install Mesa's EGL or OSMesa")
    print(f"PyVista {pyvista.__version__} renders without a screen")
