"""A mesh file, with its named boundaries and materials."""

from pathlib import Path

import meshio
from mpi4py import MPI

from cem_dolfinx.errors import InputError, naming, warn
from cem_dolfinx.parallel import collective, total
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.readers.common.checks import reading
from cem_dolfinx.readers.meshes.gmsh import read_msh
from cem_dolfinx.readers.meshes.to_domain import EMBED, LOOSE, Share, build_domain
from cem_dolfinx.readers.meshes.xdmf import read_xdmf, xdmf_companions

_GMSH, _XDMF = (".msh", ".msh2", ".msh4"), (".xdmf", ".xmf")
_SAVE_ALL = (
    "Gmsh's Mesh.SaveAll leaves the groups empty in the format 2.2; "
    "save the mesh without it, or in the format 4.1"
)


def read_mesh(
    path: Path | str, comm: MPI.Comm = MPI.COMM_WORLD, *, facets: Path | str | None = None
) -> Domain:
    """Read a Gmsh or XDMF mesh and spread it over the ranks.

    Args:
        path: A ``.msh`` file, which the first rank reads, or a ``.xdmf`` file, which all read.
        comm: The ranks. All of them must make the call.
        facets: The XDMF file with the facet tags of an XDMF mesh, if they have their own.

    Returns:
        The domain. Its boundaries and materials have every physical name and every tag as a key.

    Raises:
        InputError: On every rank, if the file is not a valid mesh of one supported cell type.
    """
    path = Path(path)
    with collective(comm), reading(path):
        share = _read_share(path, comm, None if facets is None else Path(facets))
    with naming(str(path)):
        domain = build_domain(comm, share, lambda text: warn(f"{path}: {text}"))
    if facets is not None and not domain.boundaries:
        raise InputError(f"{facets}: it has no facets with whole numbers as their tags")
    if _has_only_empty_groups(domain):
        warn(f"{path}: its physical groups are empty. {_SAVE_ALL}.")
    return domain


def require_boundary(path: Path, domain: Domain, name: str) -> None:
    """Refuse a name that the mesh of a file has no facets for, with the likely cause."""
    try:
        domain.facets(name)
    except InputError as error:
        if path.suffix.lower() in _XDMF and not domain.boundaries:
            hint = f"{path.name} has no facet tags; name the file that has them as `mesh.facets`"
            raise InputError(f"{error}. {hint}") from None
        raise
    groups = [facets for key, facets in domain.boundaries.items() if key.lower() == name.lower()]
    if groups and _has_only_empty_groups(domain):
        raise InputError(f"{name!r} and the other groups of {path.name} are empty. {_SAVE_ALL}")
    if groups and not total(domain.comm, sum(map(len, groups))):
        cause = f"its {LOOSE[domain.dim - 1]}, or it has none"
        raise InputError(f"{name!r} has no facet in {path.name}: {cause}. {EMBED}")


def mesh_companions(path: Path, facets: Path | None = None) -> list[Path]:
    """The files beside ``path`` that a mesh is read from: XDMF's facets and HDF5 arrays."""
    return xdmf_companions(path, facets) if path.suffix.lower() in _XDMF else []


def _read_share(path: Path, comm: MPI.Comm, facets: Path | None) -> Share:
    suffix = path.suffix.lower()
    if suffix in _XDMF:
        return read_xdmf(path, comm, facets)
    if suffix not in _GMSH:
        fault = "a mesh must be a Gmsh (.msh) or XDMF (.xdmf) file"
        if formats := meshio.extension_to_filetypes.get(suffix):
            command = f"meshio convert {path.name} {path.stem}.xdmf"
            fault += f", not one in the format {' or '.join(formats)}; try `{command}`"
        raise InputError(fault)
    if facets is not None:
        raise InputError("a Gmsh file holds its own facet tags; leave out `facets`")
    return read_msh(path) if comm.rank == 0 else Share()


def _has_only_empty_groups(domain: Domain) -> bool:
    groups = [*domain.boundaries.values(), *domain.materials.values()]
    return bool(groups) and not total(domain.comm, sum(map(len, groups)))
