import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from models import POINTS, channels, fixed
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.discrete.discrete_problem import discretize
from cem_dolfinx.offline.partition.explicit import partition


def kappa(x):
    return np.where(x[0] + x[1] > 0.9, 1e3, 1.0)


def test_an_elements_matrices_are_those_of_its_submesh(comm):
    mesh = cem.box_mesh(comm, (12, 12))
    boundary = [cem.Boundary("all", "dirichlet", 0.0)]
    problem = cem.Problem(mesh, diffusion=kappa, velocity=[1.0, 2.0], boundary=boundary)
    elements = partition(problem.grid, [3, 2])
    discrete = discretize(problem.snapshot(), elements.labels, elements.owners)
    broken = discrete.broken
    sizes = elements.sizes[elements.labels]
    weight = broken.matrix(discrete.forms.weight("kappa", sizes, problem.diffusion.largest))

    whole = cem.box_mesh(MPI.COMM_SELF, (12, 12))
    for index, (start, *_, end) in zip(broken.owned, broken.bounds, strict=True):
        centre = (np.array([index % 3, index // 3]) + 0.5) / [3, 2]
        cells = dmesh.locate_entities(
            whole, 2, lambda x, c=centre: (abs(x[:2].T - c) * [3, 2] < 0.501).all(axis=1)
        )
        submesh = dmesh.create_submesh(whole, 2, cells)[0]
        space = fem.functionspace(submesh, ("Lagrange", 1))
        k = fem.Function(fem.functionspace(submesh, ("DG", 0)))
        k.interpolate(kappa)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + 2 * u.dx(1)) * v
        theirs = np.lexsort(space.tabulate_dof_coordinates().round(9).T)
        ours = start + np.argsort(broken.keys[start:end])
        for matrix, form in ((discrete.operator.matrix, a), (weight, 24 * 6 * k * u * v)):
            expected = fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()
            np.testing.assert_allclose(
                matrix[ours][:, ours].toarray(), expected[np.ix_(theirs, theirs)], atol=1e-10
            )
    assert comm.allreduce(len(broken.owned)) == 6


def test_every_form_of_a_field_gives_the_same_solution(comm):
    mesh = cem.box_mesh(comm, (8, 8))
    x = ufl.SpatialCoordinate(mesh)
    step = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    step.interpolate(lambda x: np.where(x[0] > 0.5, 9.0, 1.0))
    flow = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    flow.interpolate(lambda x: (x[1], -x[0]))
    right = dmesh.locate_entities(mesh, 2, lambda x: x[0] > 0.499)
    everywhere = np.arange(len(step.x.array))
    domain = cem.Domain(mesh, materials={"clay": everywhere, "sand": right})
    variants = [
        ("where(x > 0.5, 9, 1)", ["y", "-x"], "x*y"),
        (lambda x: np.where(x[0] > 0.5, 9, 1), lambda x: (x[1], -x[0]), lambda x: x[0] * x[1]),
        (np.array([[1, 9]]), flow, x[0] * x[1]),
        (step, ufl.as_vector([x[1], -x[0]]), "x*y"),
        ({"clay": 1, "sand": 9}, flow, "x*y"),
        ([step.x.array, step.x.array], flow, "x*y"),
    ]
    boundary = [cem.Boundary("all", "dirichlet", "x")]
    values = [
        cem.FineSpace(cem.Problem(domain, diffusion=a, velocity=b, source=f, boundary=boundary))
        .solve()
        .probe(POINTS)
        for a, b, f in variants
    ]
    np.testing.assert_allclose(values, [values[0]] * len(values), rtol=1e-11)


@pytest.fixture(scope="module")
def serial():
    return fixed(channels(MPI.COMM_SELF), coarse=20, layers=2, patch_group=1).solve(estimate=False)


def test_a_mesh_whose_cells_are_dealt_to_the_ranks_at_random(comm, serial):
    def deal(comm, parts, dual, ghosting):
        ranks = np.random.default_rng(comm.rank).integers(parts, size=(dual.num_nodes, 1))
        return graph.adjacencylist(ranks.astype(np.int32))._cpp_object

    dealer = dmesh.create_cell_partitioner(deal, dmesh.GhostMode.none, 2)
    kind = dmesh.CellType.quadrilateral
    mesh = dmesh.create_unit_square(comm, 48, 48, kind, partitioner=dealer)
    space = fixed(channels(comm, mesh=mesh), coarse=20, layers=2, patch_group=1)
    np.testing.assert_allclose(
        space.solve(estimate=False).probe(POINTS), serial.probe(POINTS), 1e-8
    )


def test_the_communicator_comes_from_the_mesh(comm, serial):
    half = comm.Split(comm.rank % 2)
    space = fixed(channels(half), coarse=20, layers=2, patch_group=1)
    for _ in range(1 + comm.rank % 2):  # the halves do different work, and must not wait
        solution = space.solve(estimate=False)
    np.testing.assert_allclose(solution.probe(POINTS), serial.probe(POINTS), rtol=1e-8)
    assert solution.error_estimate == pytest.approx(serial.error_estimate, rel=1e-4)
