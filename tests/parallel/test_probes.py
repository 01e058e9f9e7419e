"""Probes give the value at their point, whatever the units and the shape of the cells."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh

import cem_dolfinx as cem


def linear(mesh, formula="x", **given):
    boundary = [cem.Boundary("all", "dirichlet", formula)]
    return cem.FineSpace(cem.Problem(mesh, diffusion=1.0, boundary=boundary, **given))


def test_points_that_print_alike_are_told_apart(comm):
    solution = linear(cem.box_mesh(comm, (4, 4))).solve()
    with np.printoptions(precision=2):
        for x in (0.496, 0.504):
            assert solution.probe([np.array([x, 0.5])])[0] == pytest.approx(x)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("size", "origin"), [(1e-6, 0), (1e-9, 0), (1e7, 0), (10, 5e6)])
def test_no_tolerance_has_units(comm, cell_type, size, origin):
    dim = 2 + ("hedron" in cell_type)
    mesh = cem.box_mesh(
        comm, [3] * dim, size=[size] * dim, origin=[origin] * dim, cell_type=cell_type
    )
    solution = linear(mesh, lambda x: (x[0] - origin) / size).solve()
    unit = np.vstack([np.random.default_rng(0).random((20, dim)), np.eye(dim), np.ones(dim) / 3])
    assert solution.probe(origin + size * unit) == pytest.approx(unit[:, 0], abs=1e-8)
    with pytest.raises(cem.InputError, match="outside the mesh"):
        solution.probe(origin + size * np.append([0.5] * (dim - 1), 1.0001))


def ring(comm, degree):
    """Between the radii 1 and 2, in 2 × 12 quadrilaterals with straight or curved sides."""
    element = basix.ufl.element("Lagrange", "quadrilateral", degree, shape=(2,))
    steps = np.rint(element.basix_element.points * degree).astype(int)
    radial, around = (degree * np.indices((2, 12)).reshape(2, -1, 1)) + steps.T[:, None]
    cells = radial * 12 * degree + around % (12 * degree)
    turns = np.exp(2j * np.pi * np.arange(12 * degree) / (12 * degree))
    z = np.outer(np.linspace(1, 2, 2 * degree + 1), turns).ravel()
    mine = slice(None if comm.rank == 0 else 0)
    return dmesh.create_mesh(comm, cells[mine], ufl.Mesh(element), np.c_[z.real, z.imag][mine])


@pytest.mark.parametrize("degree", [1, 2])
def test_points_just_inside_a_curved_boundary(comm, degree):
    solution = linear(ring(comm, degree), degree=degree).solve()
    angles = np.linspace(0, 2 * np.pi, 101)
    for radius in (1.001, 1.99, 2):
        points = radius * np.c_[np.cos(angles), np.sin(angles)]
        assert solution.probe(points) == pytest.approx(points[:, 0], abs=1e-6)
    for radius in (0.95, 2.2):
        with pytest.raises(cem.InputError, match="outside the mesh"):
            solution.probe(radius * np.array([np.cos(0.2), np.sin(0.2)]))


def test_a_curved_mesh_keeps_its_shape_when_restricted(comm):
    whole = cem.Domain(ring(comm, 2))
    chequered = whole.restricted("(hypot(x, y) > 1.5) == (x*y > 0)")
    assert chequered.pieces.count == 4
    assert chequered.volume == pytest.approx(whole.volume / 2)
    solution = linear(chequered, degree=2).solve()
    with pytest.raises(cem.InputError, match="outside the mesh"):
        solution.probe([1.0, 1.0])
