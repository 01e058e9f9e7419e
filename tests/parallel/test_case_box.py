import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx.mesh.box import box_mesh


def cells_of(mesh):
    """Every cell as the set of its corners."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]].round(12)
    return sorted(mesh.comm.allreduce([sorted(cell) for cell in corners.tolist()]))


@pytest.mark.parametrize(
    ("cell_type", "cells"),
    [
        ("quadrilateral", [5, 3]),
        ("quadrilateral", [7, 1]),
        ("quadrilateral", [1, 1]),
        ("triangle", [4, 2]),
        ("hexahedron", [2, 3, 4]),
        ("tetrahedron", [3, 2, 1]),
    ],
)
def test_same_cells_as_dolfinx(cell_type, cells, comm):
    origin, size = np.array([[-1, 2, 0.5], [2, 0.5, 3]])[:, : len(cells)]
    create = dmesh.create_rectangle if len(cells) == 2 else dmesh.create_box
    theirs = create(MPI.COMM_SELF, [origin, origin + size], cells, dmesh.to_type(cell_type))
    ours = box_mesh(comm, cells, size=size, origin=origin, cell_type=cell_type)
    assert cells_of(ours) == cells_of(theirs)
    assert ours.topology.index_map(0).size_global == np.prod(np.add(cells, 1))


def test_no_rank_makes_more_than_its_share(comm, monkeypatch):
    monkeypatch.setattr(dmesh, "create_mesh", lambda comm, cells, element, x, _: (cells, x))
    cells, points = box_mesh(comm, [30, 20])
    assert (len(cells), len(points)) == pytest.approx((600 / comm.size, 651 / comm.size), abs=1)
