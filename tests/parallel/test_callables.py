"""Callables and UFL expressions are evaluated where and when they are meant to be."""

from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import nodal_error

import cem_dolfinx as cem
from cem_dolfinx import Boundary

pytestmark = pytest.mark.filterwarnings("error")
HELD = Boundary("right", "dirichlet", 0)


def solved(comm, *boundary, mesh=None, **given):
    mesh = mesh or cem.box_mesh(comm, (4, 4))
    problem = cem.Problem(mesh, boundary=boundary, **{"diffusion": 1.0} | given)
    return cem.FineSpace(problem).solve()


@pytest.mark.parametrize(
    "value", [lambda x: np.isclose(x[0], 0), lambda x: x[0] == 0, "floor(1-x)"]
)
def test_a_flux_is_evaluated_on_the_facets(comm, value):
    solution = solved(comm, Boundary("all", "neumann", value), HELD)
    assert solution.flux("right") == pytest.approx(1)
    assert solution.flux("top") == 0
    assert nodal_error(solution, lambda x: 1 - x[0]) < 1e-12


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_callables_on_facets_match_their_formulas(comm, cell_type):
    mesh = cem.box_mesh(comm, (3, 2, 2)[: 2 + ("hedron" in cell_type)], cell_type=cell_type)
    written = Boundary("all", "robin", "x*y + 3*z**2", coefficient="1 + x + 2*y*z")
    called = Boundary(
        "all",
        "robin",
        lambda x: x[0] * x[1] + 3 * x[2] ** 2,
        coefficient=lambda x: 1 + x[0] + 2 * x[1] * x[2],
    )
    first, second = (solved(comm, condition, mesh=mesh) for condition in (written, called))
    assert second.error(first.u)["energy"] < 1e-12


@pytest.mark.parametrize("kind", ["callable", "floor", "normal"])
def test_a_robin_coefficient_is_evaluated_on_the_facets(comm, kind):
    mesh = cem.box_mesh(comm, (8, 8))
    coefficient = {
        "callable": lambda x: np.where(x[0] == 1, 3, np.nan),
        "floor": "3*floor(x)",
        "normal": 3 * ufl.FacetNormal(mesh)[0],
    }[kind]
    ends = [Boundary("left", "dirichlet", 1), Boundary("right", "robin", coefficient=coefficient)]
    problem = cem.Problem(mesh, diffusion=1.0, boundary=ends)
    for space in (cem.FineSpace(problem), cem.MultiscaleSpace(problem, coarse=(2, 2))):
        assert space.solve().flux("right") == pytest.approx(0.75)


def test_fields_without_a_value_where_it_is_needed_are_refused(comm):
    mesh = cem.box_mesh(comm, (4, 4))
    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=4)
    ones = fem.Function(fem.functionspace(mesh, element))
    ones.x.array[:] = 1
    assert solved(comm, HELD, mesh=mesh, source=ones).flux("right") == pytest.approx(1)
    for given in ({"diffusion": ones}, {"velocity": [2 * ones, 0]}):
        with pytest.raises(cem.InputError, match=r"Quadrature element.*project"):
            solved(comm, HELD, mesh=mesh, **given)
    with pytest.raises(cem.InputError, match=r"value: .*Quadrature"):
        solved(comm, Boundary("left", "neumann", ones), HELD, mesh=mesh)
    with pytest.raises(cem.InputError, match="source: FacetNormal"):
        solved(comm, HELD, mesh=mesh, source=ufl.FacetNormal(mesh)[0])
    with pytest.raises(cem.InputError, match=r"coefficient.*must be finite"):
        solved(comm, Boundary("left", "robin", coefficient=lambda x: np.nan), mesh=mesh)


def ramp(x, t=0.0):
    return 1 + 2 * t + 0 * x[0]


@pytest.mark.parametrize(
    ("source", "gain"),
    [
        (ramp, 2),
        (lambda x, scale=2, *, time=0: scale * time, 1),
        (lambda x, i=3: i, 3),
        (partial(ramp, t=2), 5),
    ],
)
def test_a_time_with_a_default_is_given(comm, source, gain):
    solution = solved(comm, source=source, time=cem.Time(end=1, steps=4))
    assert solution.probe([0.5, 0.5])[0] == pytest.approx(gain)


def test_boundary_values_get_a_time_with_a_default(comm):
    fed, held = Boundary("left", "neumann", ramp), Boundary("right", "dirichlet", ramp)
    solution = solved(comm, fed, held, time=cem.Time(end=1, steps=4))
    assert solution.flux("left") == pytest.approx(-3)
    assert solution.probe([1, 0.5])[0] == pytest.approx(3)


def test_a_default_time_holds_where_there_is_no_other(comm):
    assert solved(comm, HELD, diffusion=ramp, source=ramp).flux("right") == pytest.approx(1)
    time = cem.Time(end=1, steps=1, initial=ramp)
    steady = solved(comm, diffusion=lambda x, t=0: 1 + x[0], time=time)
    assert steady.probe([0, 0])[0] == pytest.approx(1)
    for given in ({"diffusion": ramp}, {"velocity": lambda x, t=0: [0 * x[0], t * x[0]]}):
        with pytest.warns(cem.AccuracyWarning, match="keeps its default time"):
            cem.Problem(cem.box_mesh(comm, (4, 4)), time=time, **{"diffusion": 1.0} | given)
