"""XDMF meshes of DOLFINx, meshio and OpenGeoSys. Each rank reads its own rows of the arrays."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import translate_mixed_cells
from mpi4py import MPI
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import check_size, reading
from cem_dolfinx.readers.meshes.to_domain import Block, Share

_FACET_FILES = ("{}_facets", "{}_facet", "{}_boundaries", "facet_{}")
_NOT_TAGS = ("gmsh:geometrical", "gmsh:bounding_entities")


def read_xdmf(path: Path, comm: MPI.Comm, facets: Path | None = None) -> Share:
    """Read this rank's share of a mesh, and of its file of facets. No communication.

    Without ``facets``, facets come from the files beside the mesh with a name in `_FACET_FILES`.
    """
    share = _read_file(path, comm)
    for file in [facets] if facets else _facet_files(path):
        with reading(file):
            more = _read_file(file, comm)
            if not np.array_equal(more.points, share.points):
                raise InputError(f"its points are not those of {path.name}; write both anew")
        share.blocks += more.blocks
    return share


def xdmf_companions(path: Path, facets: Path | None = None) -> list[Path]:
    """The files of facets and of HDF5 arrays that `read_xdmf` reads beside ``path``."""
    others = [facets] if facets else _facet_files(path)
    arrays = []
    for file in (path, *others):
        with reading(file):
            items = ElementTree.parse(file).iterfind(".//DataItem[@Format='HDF']")
        arrays += [file.parent / _address(item)[0] for item in items]
    return list(dict.fromkeys(others + arrays))


def _facet_files(path: Path) -> list[Path]:
    usual = (path.with_stem(pattern.format(path.stem)) for pattern in _FACET_FILES)
    return [file for file in usual if file.exists()]


def _read_file(path: Path, comm: MPI.Comm) -> Share:
    root = ElementTree.parse(path)
    steps = root.findall("Domain//Grid[@CollectionType='Temporal']/Grid[Topology]")
    grids = (
        root.findall("Domain/Grid[Topology]") or steps[:1] or root.findall("Domain//Grid[Topology]")
    )
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    if len({geometry.findtext("DataItem") for geometry in geometries}) != 1:
        raise InputError(f"it holds {len(geometries)} meshes, not one")
    points = _rows(geometries[0], path, comm).astype(np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("its points must have 2 or 3 coordinates (GeometryType XY or XYZ)")
    blocks = [block for grid in grids for block in _blocks(grid, path, comm)]
    return Share(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks)


def _blocks(grid: Element, path: Path, comm: MPI.Comm) -> list[Block]:
    topology = grid.findall("Topology")[0]
    shape = topology.get("TopologyType") or topology.get("Type", "")
    if shape == "Mixed":  # its rows differ in length, so one rank has to read them all
        if comm.rank:
            return []
        comm = MPI.COMM_SELF
    nodes = _rows(topology, path, comm)
    attributes = grid.findall("Attribute[@Center='Cell']")
    tags = {each.get("Name", ""): _rows(each, path, comm) for each in attributes}
    if shape != "Mixed":
        return [_block(shape, nodes, tags)]
    runs = translate_mixed_cells(nodes.ravel())
    ends = np.cumsum([len(run.data) for run in runs])[:-1]
    parts = {name: np.split(values, ends) for name, values in tags.items()}
    return [_block(r.type, r.data, {n: p[i] for n, p in parts.items()}) for i, r in enumerate(runs)]


def _block(shape: str, nodes: NDArray[Any], data: dict[str, NDArray[Any]]) -> Block:
    """Keep as tags the data that is one whole number for each entity."""
    tags = {
        name: values.ravel().astype(np.int64)
        for name, values in data.items()
        if values.dtype.kind in "iu" and values.shape[1:] in ((), (1,)) and name not in _NOT_TAGS
    }
    if nodes.ndim != 2 or any(len(values) != len(nodes) for values in tags.values()):
        raise InputError(f"its {shape} entities must have one row of nodes and one tag each")
    return Block(shape, nodes, tags)


def _rows(parent: Element, path: Path, comm: MPI.Comm) -> NDArray[Any]:
    """This rank's rows of the array under an element."""

    def own(array: Any, *step: int) -> NDArray[Any]:
        length, *rest = array.shape[len(step) :]
        start, stop = (length * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        check_size([stop - start, *rest])
        return array[*step, start:stop]

    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        kind = item.get("NumberType") or item.get("DataType")
        whole = kind in ("Int", "UInt") or (kind is None and parent.tag != "Geometry")
        shape = [int(length) for length in item.get("Dimensions", "").split()]
        array = np.array(text.split(), np.float64).reshape(shape)
        return own(array.astype(np.int64) if whole and (array % 1 == 0).all() else array)
    if storage != "HDF":
        raise InputError(f"data in the format {storage!r} is not read; write it as HDF or XML")
    name, dataset, step = _address(item)
    with reading(path.parent / name), h5py.File(path.parent / name, "r", locking=False) as file:
        return own(file[dataset], *step)


def _address(item: Element) -> tuple[str, str, list[int]]:
    """The HDF5 file and array of an item, and the time step that OpenGeoSys puts after a bar."""
    address, _, slab = (item.text or "").strip().partition("|")
    starts, _, counts, lengths = (part.split() for part in (slab or ":::").split(":"))
    if slab and counts != ["1", *lengths[1:]]:
        raise InputError(f"only a part of {address} is its mesh; write the mesh anew, on its own")
    name, _, dataset = address.rpartition(":")
    return name, dataset, [int(start) for start in starts[:1]]
