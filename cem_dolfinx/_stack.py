"""Load MPI and then DOLFINx, the order that their binaries need, or say how to get them."""

from importlib.util import find_spec

_missing = [name for name in ("dolfinx", "mpi4py", "petsc4py", "slepc4py") if not find_spec(name)]
if _missing:
    raise ImportError(
        f"cem_dolfinx needs DOLFINx 0.11 with petsc4py and slepc4py; missing: {', '.join(_missing)}.\n"
        "Get them in one of these ways:\n"
        "  pip install '.[binary]'    in the project's folder (Linux x86-64, one machine)\n"
        "  conda install -c conda-forge fenics-dolfinx=0.11 slepc4py\n"
        "  spack install py-fenics-dolfinx+petsc4py+slepc4py\n"
        "  docker run -it dolfinx/dolfinx:v0.11.0"
    )

from mpi4py import MPI  # noqa: E402, F401
