"""A mesh file, with its named boundaries and materials."""

from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.readers.blocks import Share, build_domain
from cem_dolfinx.readers.guards import reading
from cem_dolfinx.readers.msh import read_msh
from cem_dolfinx.readers.xdmf import read_xdmf


def read_mesh(path: Path | str, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh or XDMF mesh and spread it over the ranks.

    Args:
        path: A ``.msh`` file, which the first rank reads, or a ``.xdmf`` file, which all read.
        comm: The ranks. All of them must make the call.

    Returns:
        The domain. Its boundaries and materials have every physical name and every tag as a key.

    Raises:
        InputError: On every rank, if the file is not a valid mesh of one supported cell type.
    """
    path = Path(path)
    with collective(comm), reading(path):
        match path.suffix.lower():
            case ".msh" | ".msh2" | ".msh4":
                share = read_msh(path) if comm.rank == 0 else Share()
            case ".xdmf" | ".xmf":
                share = read_xdmf(path, comm)
            case _:
                raise InputError("a mesh must be a Gmsh (.msh) or XDMF (.xdmf) file")
    try:
        return build_domain(comm, share)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
