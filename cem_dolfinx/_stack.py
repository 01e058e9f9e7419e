"""Load MPI before DOLFINx and PETSc, as their binaries need, or say how to get them."""

import warnings
from importlib import import_module
from importlib.util import find_spec

_TRIED = (0, 11)  #: The only release of DOLFINx that the package has been tried with.
_REMEDIES = """\
Get them in one of these ways:
  pip install '.[binary]'    in the project's folder (Linux x86-64, one machine)
  conda install -c conda-forge fenics-dolfinx=0.11 petsc4py slepc4py
  spack install --add py-fenics-dolfinx@0.11+petsc4py+slepc4py ^petsc+mumps
  docker run -it dolfinx/dolfinx:v0.11.0"""


def _refusal(cause: str) -> ImportError:
    needs = "cem_dolfinx needs DOLFINx 0.11 with real-valued petsc4py and slepc4py"
    return ImportError(f"{needs}; {cause}.\n{_REMEDIES}")


def _load() -> None:
    names = ("dolfinx", "mpi4py", "petsc4py", "slepc4py")
    if missing := [name for name in names if not find_spec(name)]:
        raise _refusal(f"missing: {', '.join(missing)}")
    import_module("mpi4py.MPI")
    dolfinx = import_module("dolfinx")
    if (release := tuple(map(int, dolfinx.__version__.split(".")[:2]))) < _TRIED:
        raise _refusal(f"found DOLFINx {dolfinx.__version__}")
    if release > _TRIED:
        warnings.warn(
            f"cem_dolfinx has been tried with DOLFINx 0.11 alone, and uses some of its private "
            f"classes; found {dolfinx.__version__}. Run the tests before you trust a result, or "
            "install 0.11.",
            RuntimeWarning,
            stacklevel=2,
        )
    if (scalar := dolfinx.default_scalar_type.__name__) != "float64":
        raise _refusal(f"found a {scalar} build, not float64")


_load()
