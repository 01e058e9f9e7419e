"""Gmsh meshes. meshio reads the nodes and elements.

The physical groups are read here, because meshio keeps only the first group of an entity and one
group of a name, and refuses a file in which some entities have no group.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.encoding import HEAD_BYTES, read_text
from cem_dolfinx.readers.meshes.to_domain import Block, Share

_PARAMETRIC = (
    "its nodes have parametric coordinates, which are not read; "
    "save it from Gmsh with Mesh.SaveParametric = 0"
)


def read_msh(path: Path) -> Share:
    """Read a whole mesh in the format 2.2 or 4.1, ASCII or binary."""
    data = path.read_bytes()
    binary = re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:HEAD_BYTES]) is not None
    if not binary:
        data = read_text(path, numeric=True).encode()
    if re.search(rb"\$ParametricNodes\s", data):
        raise InputError(_PARAMETRIC)
    sections = {name: _section(data, name) for name in ("MeshFormat", "Nodes", "Elements")}
    for name, section in sections.items():
        if not section:
            raise InputError(f"it has no ${name} section, so it is not a Gmsh mesh or is cut short")
    version, _, size = sections["MeshFormat"].split()[:3]
    if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        raise InputError(f"the Gmsh format {version.decode()} is not read; save it as 4.1 or 2.2")
    if _section(data, "PartitionedEntities"):
        raise InputError("it is partitioned; save it from Gmsh without partitions")

    mesh = _nodes_and_elements(sections)
    blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
    if version == b"4.1":
        groups = _entity_groups(_section(data, "Entities"), binary, int(size))
        tagged = [
            Block(block.shape, block.nodes, {"": np.full(len(block.nodes), abs(tag))})
            for block, entity in zip(blocks, mesh.cell_data["gmsh:geometrical"], strict=True)
            for tag in groups.get((block.dim, entity[0]), [])
        ]
    else:
        tagged = [
            Block(block.shape, block.nodes[tags != 0], {"": tags[tags != 0]})
            for block, tags in zip(blocks, mesh.cell_data.get("gmsh:physical", []), strict=False)
        ]
    names = re.findall(rb'(\d)\s+(\d+)\s+"(.*)"', _section(data, "PhysicalNames"))
    named = {(int(dim), int(tag)): n.decode(errors="replace") for dim, tag, n in names if n}
    return Share(mesh.points, blocks + tagged, named)


def _section(data: bytes, name: str) -> bytes:
    """The content of a section, or nothing if it is absent."""
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), data)
    if start is None:
        return b""
    end = data.find(b"$End%b" % name.encode(), start.end())
    if end < 0:
        raise InputError(f"${name} has no $End{name}; the file is cut short")
    return data[start.end() : end]


def _nodes_and_elements(sections: dict[str, bytes]) -> meshio.Mesh:
    with tempfile.NamedTemporaryFile() as file, contextlib.redirect_stderr(io.StringIO()):
        for name, section in sections.items():
            file.writelines([f"${name}\n".encode(), section, f"$End{name}\n".encode()])
        file.flush()
        try:
            return meshio.gmsh.read(file.name)  # meshio.read would exit on an error
        except meshio.ReadError as error:
            if "parametric" in str(error):
                raise InputError(_PARAMETRIC) from None
            raise


def _entity_groups(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each geometrical entity, by its dimension and tag."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(dtype: str, count: int) -> list[int]:
        if binary:
            return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype).tolist()
        return [np.dtype(dtype).type(next(words)).item() for _ in range(count)]

    groups = {}
    for dim, entities in enumerate(take(f"u{size}", 4) if section else []):
        for _ in range(entities):
            (tag,) = take("i4", 1)
            take("f8", 6 if dim else 3)  # its bounding box
            groups[dim, tag] = take("i4", *take(f"u{size}", 1))
            if dim:
                take("i4", *take(f"u{size}", 1))  # its boundary
    return groups
