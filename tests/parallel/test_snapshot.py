"""A space has the coefficients of the moment at which it was built."""

from functools import partial

import numpy as np
import pytest
from dolfinx import fem
from models import POINTS

import cem_dolfinx as cem

SPACES = {"fine": cem.FineSpace, "multiscale": partial(cem.MultiscaleSpace, coarse=(6, 6))}


@pytest.fixture(params=SPACES)
def space_of(request):
    return SPACES[request.param]


@pytest.fixture
def mesh(comm):
    return cem.box_mesh(comm, (24, 24))


def test_a_robin_constant_that_changes_later(mesh, space_of):
    b = fem.Constant(mesh, 1.0)
    boundary = [cem.Boundary("right", "robin", coefficient=b)]
    problem = cem.Problem(mesh, diffusion=1.0, source=1.0, boundary=boundary)
    earlier = space_of(problem)
    b.value = 10.0
    for space, value in ((earlier, 1.0), (space_of(problem), 0.1)):
        solution = space.solve()
        assert solution.flux("right") == pytest.approx(1, rel=1e-4)
        assert solution.probe([[1, 0.5]])[0] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("form", ["scalar", "tensor", "materials"])
def test_a_diffusion_that_changes_before_and_after(mesh, space_of, form):
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    domain = cem.Domain(mesh, materials={"rock": np.arange(len(k.x.array))})
    ends = [
        cem.Boundary("left", "dirichlet", 1),
        cem.Boundary("right", "robin", "-diffusion", coefficient="diffusion"),
    ]
    diffusion = {"scalar": k, "tensor": [k, 0.5], "materials": {"rock": k}}[form]
    problem = cem.Problem(domain, diffusion=diffusion, boundary=ends)
    k.x.array[:] = 3
    space = space_of(problem)
    k.x.array[:] = 7
    solution = space.solve()  # u = 1 − x
    np.testing.assert_allclose([solution.flux("left"), solution.flux("right")], [-3, 3], rtol=1e-3)
    np.testing.assert_allclose(space.medium.x.array, 3)
    k.x.array[:] = -1
    with pytest.raises(cem.InputError, match="diffusion: must be positive"):
        space_of(problem)


def test_a_velocity_that_is_filled_after_the_problem(mesh, space_of):
    def column(velocity, **options):
        ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 1)]
        return cem.Problem(mesh, diffusion=2e-3, velocity=velocity, boundary=ends, **options)

    flow = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    plain, stabilized = column(flow), column(flow, stabilization="supg")
    flow.x.array[::2] = 1
    with pytest.warns(cem.AccuracyWarning, match="Péclet number is 10.4"):
        cem.FineSpace(plain)
    space = space_of(stabilized)
    flow.x.array[:] = 0
    assert space.cell_peclet == stabilized.cell_peclet == pytest.approx(1 / 24 / 4e-3)
    np.testing.assert_allclose(space.solve().probe(POINTS), 0, atol=1e-3)


def test_a_flux_counts_storage_wherever_the_time_is_given(mesh, space_of):
    given = {"diffusion": 1.0, "source": 1.0, "boundary": [cem.Boundary("all", "dirichlet", "t")]}
    time = cem.Time(1, 4)  # u = t, so that the source is all stored
    owned = space_of(cem.Problem(mesh, **given, time=time)).solve()
    steady = space_of(cem.Problem(mesh, **given | {"boundary": [cem.Boundary("all", "dirichlet")]}))
    assert steady.solve().flux("all") == pytest.approx(1, rel=1e-3)
    passed = steady.solve(time, values=["t"])
    np.testing.assert_allclose([owned.flux("all"), passed.flux("all")], 0, atol=1e-3)
