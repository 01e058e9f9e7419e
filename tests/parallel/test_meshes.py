"""Gmsh and XDMF files. tests/data/make_meshes.py describes the Gmsh fixtures."""

import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx import Boundary, FineSpace, Problem
from cem_dolfinx.errors import AccuracyWarning, InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.readers.meshes.read import read_mesh, require_boundary

FIXTURES = Path(__file__).parents[1] / "data"
INPUTS = FIXTURES.parent / "inputs"
CELLS = {"triangle": 16, "quadrilateral": 8, "tetrahedron": 12, "hexahedron": 2}
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]], float)


def on_first_rank(comm, action):
    with collective(comm):
        if comm.rank == 0:
            action()


def count(domain, dim, entities):
    owned = domain.mesh.topology.index_map(dim).size_local
    return domain.comm.allreduce(np.count_nonzero(entities < owned))


def assert_group(domain, dim, entities, condition):
    """The entities, ghosts included, are those whose vertices meet the condition."""
    assert count(domain, dim, entities) > 0
    np.testing.assert_array_equal(entities, dmesh.locate_entities(domain.mesh, dim, condition))


def assert_affine(mesh):
    """Every node is where an affine map puts it, which fails if the nodes are out of order."""
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    basis = np.column_stack([np.ones(len(reference)), reference])
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    np.testing.assert_allclose(basis @ np.linalg.pinv(basis) @ x, x, atol=1e-9)


def assert_two_blocks(domain):
    dim = domain.dim
    assert set(domain.materials) == {"sand", "clay", "1", "2", "7"}
    assert set(domain.boundaries) == {"inlet", "outlet", "ends", "sand", "11", "12", "13", "14"}
    for key in ("sand", "1"):
        assert_group(domain, dim, domain.materials[key], lambda x: x[0] < 1.01)
    assert_group(domain, dim, domain.materials["clay"], lambda x: x[0] > 0.99)
    np.testing.assert_array_equal(domain.materials["7"], domain.cells)
    for key, condition in {
        "inlet": lambda x: x[0] < 0.01,
        "12": lambda x: x[0] > 1.99,
        "ends": lambda x: abs(x[0] - 1) > 0.99,
        "sand": lambda x: (x[1] < 0.01) & (x[0] < 1.01),
    }.items():
        assert_group(domain, dim - 1, domain.boundaries[key], condition)
    np.testing.assert_allclose(domain.upper, [2, 1, 1][:dim])


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*_[24][21]*.msh")), ids=lambda p: p.stem)
def test_gmsh(path, capfd):
    shape, nodes = re.match(r"([a-z]+)(\d*)", path.stem).groups()
    domain = read_mesh(path)
    assert domain.mesh.topology.cell_name() == shape
    assert domain.mesh.geometry.cmaps[0].degree == (2 if nodes else 1)
    assert count(domain, domain.dim, domain.cells) == CELLS[shape]
    assert_affine(domain.mesh)
    assert_two_blocks(domain)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gmsh_saved_on_windows(comm, shared_path, encoding):
    text, path = (FIXTURES / "quadrilateral_41.msh").read_text(), shared_path / "MESH.MSH"
    on_first_rank(comm, lambda: path.write_text(text, encoding, newline="\r\n"))
    assert_two_blocks(read_mesh(path))


def test_each_communicator_reads_its_own_mesh(comm):
    domain = read_mesh(FIXTURES / "triangle_22.msh", MPI.COMM_SELF)
    assert domain.owned_cells == 16


@pytest.mark.parametrize(
    "name", ["triangle_22", "quadrilateral9_22_binary", "tetrahedron10_41", "hexahedron27_22"]
)
def test_xdmf_of_dolfinx(comm, shared_path, name):
    mesh = read_mesh(FIXTURES / f"{name}.msh").mesh
    dim = mesh.topology.dim
    with io.XDMFFile(comm, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for d, limit in ((dim, 1.01), (dim - 1, 0.01)):
            entities = dmesh.locate_entities(mesh, d, lambda x, limit=limit: x[0] < limit)
            tags = dmesh.meshtags(mesh, d, entities, 5)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
    domain = read_mesh(shared_path / "mesh.xdmf")
    assert count(domain, dim, domain.cells) == CELLS[mesh.topology.cell_name()]
    assert list(domain.materials) == list(domain.boundaries) == ["5"]
    assert_group(domain, dim, domain.materials["5"], lambda x: x[0] < 1.01)
    assert_group(domain, dim - 1, domain.boundaries["5"], lambda x: x[0] < 0.01)
    assert_affine(domain.mesh)


@pytest.mark.parametrize("storage", ["HDF", "XML"])
@pytest.mark.parametrize("files", [{"m": "triangle", "m_facets": "line"}, {"m": "line triangle"}])
def test_xdmf_of_meshio(comm, shared_path, storage, files):
    def convert():
        mesh = meshio.gmsh.read(FIXTURES / "triangle_22.msh")
        points = np.vstack([np.full((20, 3), 9.0), mesh.points])  # unused, and off the plane
        for name, kinds in files.items():
            cells = [(kind, mesh.get_cells_type(kind) + 20) for kind in kinds.split()]
            tags = {k: [mesh.get_cell_data(k, kind) for kind, _ in cells] for k in mesh.cell_data}
            converted = meshio.Mesh(points, cells, cell_data=tags)
            converted.write(shared_path / f"{name}.xdmf", data_format=storage)

    on_first_rank(comm, convert)
    domain = read_mesh(shared_path / "m.xdmf")
    assert domain.mesh.geometry.index_map().size_global == 15
    assert count(domain, 2, domain.cells) == 16
    assert set(domain.materials) == {"1", "2", "7"}
    assert_group(domain, 2, domain.materials["2"], lambda x: x[0] > 0.99)
    assert_group(domain, 1, domain.boundaries["13"], lambda x: abs(x[0] - 1) > 0.99)


def test_two_sets_of_tags_are_kept_apart(comm, shared_path):
    tags = {"rock": [[1, 2]], "zone": [[3, 1]]}
    mesh = meshio.Mesh(SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=tags)
    on_first_rank(comm, lambda: mesh.write(shared_path / "m.xdmf"))
    domain = read_mesh(shared_path / "m.xdmf")
    assert set(domain.materials) == {"rock:1", "rock:2", "zone:1", "zone:3", "2", "3"}
    assert_group(domain, 2, domain.materials["zone:1"], lambda x: x[1] >= x[0])


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}, "quadrilateral.* and triangle"),
        (SQUARE, {"pyramid": [[0, 1, 2, 3, 4]]}, "pyramid .* not supported"),
        (SQUARE, {"quad8": [[0, 1, 2, 3, 0, 1, 2, 3]]}, r"\(8 nodes\) is not supported"),
        (SQUARE, {"line": [[0, 1]]}, "no 2-D or 3-D cells"),
        (SQUARE, {"triangle": [[0, 1, 5]]}, "names a point"),
        (SQUARE, {"triangle": [[0, 1, 1]]}, "same vertex twice"),
        (SQUARE[:, [0, 1, 1]], {"triangle": [[0, 1, 2]]}, "plane z = constant"),
        (SQUARE * np.nan, {"triangle": [[0, 1, 2]]}, "NaN"),
    ],
)
def test_unusable_meshes_are_refused(comm, shared_path, points, cells, message):
    on_first_rank(comm, lambda: meshio.Mesh(points, cells).write(shared_path / "m.xdmf"))
    with pytest.raises(InputError, match=f"m.xdmf: .*{message}"):
        read_mesh(shared_path / "m.xdmf")


def test_tagged_lines_that_are_no_edges_draw_a_warning():
    with pytest.warns(AccuracyWarning, match="'fracture', 1 of the 2 lines are not edges of cells"):
        domain = read_mesh(INPUTS / "partly_loose.msh")
    assert count(domain, 1, domain.boundaries["fracture"]) == 1
    with pytest.warns(AccuracyWarning, match="1 of the 1 lines"):
        domain = read_mesh(path := INPUTS / "loose_fracture.msh")
    with pytest.raises(InputError, match="its lines are not edges of cells"):
        require_boundary(path, domain, "fracture")
    with pytest.raises(InputError, match="not edges or faces of cells"):
        FineSpace(Problem(domain, diffusion=1, boundary=[Boundary("fracture", "dirichlet", 0)]))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([("quad", [[0, 1, 3, 2]]), ("line", [[0, 3], [0, 1], [1, 0]])], "1 of the 2 lines"),
        ([("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]]), ("triangle", [[0, 1, 3]])], "not faces"),
        ([("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]]), ("line", [[0, 4]])], "tagged curves .*: 1"),
    ],
)
def test_a_diagonal_is_no_facet(comm, shared_path, cells, message):
    tags = {"tags": [[1] * len(nodes) for _, nodes in cells]}
    mesh = meshio.Mesh(np.array([*np.ndindex(2, 2, 2)], float)[:, ::-1], cells, cell_data=tags)
    on_first_rank(comm, lambda: mesh.write(shared_path / "m.xdmf"))
    with pytest.warns(AccuracyWarning, match=message):
        read_mesh(shared_path / "m.xdmf")


def test_a_vertical_section_is_a_plane_mesh(comm, shared_path):
    with pytest.warns(AccuracyWarning, match="x–z plane"):
        assert read_mesh(INPUTS / "section_xz.msh").upper.tolist() == [1, 1]
    mesh = meshio.Mesh(SQUARE[:, [2, 0, 1]] * [1, 2, 3], {"quad": [[0, 1, 2, 3]]})
    on_first_rank(comm, lambda: mesh.write(shared_path / "m.xdmf"))
    with pytest.warns(AccuracyWarning, match="y–z plane"):
        assert read_mesh(shared_path / "m.xdmf").upper.tolist() == [2, 3]


def test_the_first_step_of_opengeosys(comm, shared_path):
    domain = read_mesh(INPUTS / "collection.xdmf")
    assert (domain.mesh.topology.cell_name(), count(domain, 2, domain.cells)) == (
        "quadrilateral",
        1,
    )

    def write():
        with h5py.File(shared_path / "m.h5", "w") as file:
            file["x"], file["cells"] = [SQUARE, 2 * SQUARE], [[4, 0, 1, 2, 4, 0, 2, 3]]
            file["tags"] = [[3, 4]]
        item = '<DataItem Format="HDF">m.h5:/{}</DataItem>'.format
        steps = "".join(
            f"<Grid><Geometry>{item(f'x|{step} 0 0:1 1 1:1 5 3:2 5 3')}</Geometry>"
            f'<Topology Type="Mixed">{item("cells|0 0:1 1:1 8:1 8")}</Topology>'
            f'<Attribute Center="Cell">{item("tags|0 0:1 1:1 2:1 2")}</Attribute></Grid>'
            for step in (0, 1)
        )
        text = f'<Xdmf><Domain><Grid CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
        (shared_path / "m.xdmf").write_text(text)

    on_first_rank(comm, write)
    domain = read_mesh(shared_path / "m.xdmf")
    assert domain.upper.tolist() == [1, 1]
    assert_group(domain, 2, domain.materials["4"], lambda x: x[1] >= x[0])


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "m.h5").unlink(), "m.h5: no such file"),
        (lambda folder: cut(folder / "m.h5"), "m.h5: damaged"),
        (lambda folder: cut(folder / "m.xdmf"), "m.xdmf: damaged"),
        (
            lambda folder: meshio.Mesh(2 * SQUARE, {"line": [[0, 1]]}).write(
                folder / "m_facets.xdmf"
            ),
            "m_facets.xdmf: its points are not those of m.xdmf",
        ),
    ],
)
def test_damaged_xdmf_is_refused_quietly(comm, shared_path, capfd, damage, message):
    mesh = meshio.Mesh(SQUARE, {"quad": [[0, 1, 2, 3]]})
    on_first_rank(comm, lambda: (mesh.write(shared_path / "m.xdmf"), damage(shared_path)))
    with pytest.raises(InputError, match=message):
        read_mesh(shared_path / "m.xdmf")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-50], "cut short"),
        (lambda data: b"", "empty"),
        (lambda data: b"Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (lambda data: data.replace(b"4.1 ", b"4 ", 1), "format 4 is not read"),
        (lambda data: data.replace(b"$Nodes\n", b"$Nodes\nxxx"), "damaged|memory"),
    ],
)
@pytest.mark.parametrize("name", ["quadrilateral_41.msh", "hexahedron_41_binary.msh"])
def test_damaged_gmsh_is_refused_quietly(comm, shared_path, capfd, name, damage, message):
    path = shared_path / name
    on_first_rank(comm, lambda: path.write_bytes(damage((FIXTURES / name).read_bytes())))
    with pytest.raises(InputError, match=message):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


def test_missing_file_and_unknown_format(shared_path):
    with pytest.raises(InputError, match="no such file"):
        read_mesh(shared_path / "absent.msh")
    with pytest.raises(InputError, match="must be a Gmsh"):
        read_mesh(Path(__file__))


def test_public_triangles(data):
    domain = read_mesh(data / "oriented_squares.msh")
    assert count(domain, 2, domain.cells) == 266
    assert count(domain, 2, domain.materials["background"]) == 250
    assert_group(domain, 2, domain.materials["poly_box"], lambda x: abs(x[:2] - 0.3).max(0) < 0.101)
    assert count(domain, 1, domain.boundaries["poly_exterior"]) == 8


def test_public_tetrahedra(data):
    domain = read_mesh(data / "box.msh")
    assert count(domain, 3, domain.cells) == 1105
    assert_group(domain, 2, domain.boundaries["front"], lambda x: x[2] > 0.999)
    assert_group(domain, 2, domain.boundaries["back"], lambda x: x[2] < 0.001)
    assert_group(domain, 2, domain.boundaries["top"], lambda x: x[1] > 0.999)
