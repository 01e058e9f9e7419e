"""Wells, closed flows, and the conservative velocity of a pressure."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import cylinder
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx import Boundary, Well

pytestmark = pytest.mark.filterwarnings("error", "ignore:The time steps are too long")
CELLS = {"quadrilateral": 2, "triangle": 2, "hexahedron": 3, "tetrahedron": 3}
PAIR = [Well("in", [0.07, 0.09], 2.0), Well("out", [0.93, 0.9], -2.0)]


def integral(form, comm):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def divergences(velocity):
    """The net outflow of each owned cell."""
    mesh = velocity.function_space.mesh
    space = fem.functionspace(mesh, ("DG", 0))
    vector = fem.assemble_vector(fem.form(ufl.div(velocity) * ufl.TestFunction(space) * ufl.dx))
    return vector.array[
        space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local, 0]
    ]


def through(problem, velocity, name, function=lambda flux: flux):
    normal, facets = ufl.FacetNormal(problem.grid.mesh), problem.domain.facets(name)
    return integral(function(ufl.dot(velocity, normal)) * problem.grid.ds(facets), problem.comm)


def largest(comm, values):
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def distorted(comm, cell_type):
    mesh = cem.box_mesh(comm, [16, 16] if CELLS[cell_type] == 2 else [6] * 3, cell_type=cell_type)
    x = mesh.geometry.x[:, : CELLS[cell_type]]
    x += 0.03 * np.sin(2 * np.pi * x).prod(axis=1, keepdims=True)
    return mesh


def five_spot(comm, **given):
    medium = cem.channel_medium((32, 32), roughness=0.3)
    return cem.Problem(cem.box_mesh(comm, (32, 32)), **{"diffusion": medium, "wells": PAIR} | given)


@pytest.mark.parametrize("cell_type", CELLS)
def test_a_linear_pressure_gives_its_own_velocity(comm, cell_type):
    dim = CELLS[cell_type]
    tensor = (np.eye(dim) * 2 + 0.5).tolist()
    mesh = cem.box_mesh(comm, [4] * dim, size=[3, 2, 1][:dim], cell_type=cell_type)
    problem = cem.Problem(
        mesh, diffusion=tensor, boundary=[Boundary("all", "dirichlet", "x - 2*y")]
    )
    error = cem.FineSpace(problem).solve().darcy_velocity(0.5) + ufl.as_vector(
        (0.5 * np.array(tensor) @ [1, -2, 0][:dim]).tolist()
    )
    assert integral(ufl.dot(error, error) * ufl.dx, comm) < 1e-20


@pytest.mark.parametrize("cell_type", CELLS)
@pytest.mark.quick_cases("quadrilateral")
def test_a_tracer_that_is_fed_at_its_own_value_keeps_it(comm, cell_type):
    mesh, rest = distorted(comm, cell_type), [0.45] * (CELLS[cell_type] - 2)
    wells = [Well(well.name, [*well.at, *rest], well.rate) for well in PAIR]
    flow = cem.Problem(mesh, diffusion=lambda x: 10 ** (3 * np.sin(9 * x[0] * x[1])), wells=wells)
    velocity = cem.FineSpace(flow).solve().darcy_velocity()
    assert through(flow, velocity, "all", abs) < 1e-14
    net = divergences(velocity)
    assert comm.allreduce(np.sum(np.abs(net) > 1e-12)) == 2
    assert comm.allreduce(np.abs(net).sum()) == pytest.approx(4, abs=1e-10)

    given = {"diffusion": 0, "velocity": velocity, "stabilization": "upwind", "capacity": 0.2}
    given["wells"] = [Well("in", value=1)]
    full = cem.FineSpace(cem.Problem(mesh, **given, time=cem.Time(1, 3, 1.0))).solve()
    assert list(full.range.values()) == pytest.approx([1, 1], abs=1e-10)
    run = list(cem.FineSpace(cem.Problem(mesh, **given, time=cem.Time(0.1, 10))).steps())
    assert all(s.range["min"] >= -1e-12 and s.range["max"] <= 1 + 1e-12 for s in run)
    budget = cem.run_budget(run)
    assert budget.out["in"] == pytest.approx(-0.2) and budget.out["out"] > 0.01
    assert budget.imbalance < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.quick_cases("1")
def test_the_velocity_has_the_source_and_the_fluxes_of_the_pressure(comm, degree):
    boundary = [
        Boundary("left", "dirichlet", "y"),
        Boundary("right", "robin", 2.0, coefficient=30.0),
        Boundary("top", "neumann", "x"),
    ]
    flow = five_spot(comm, wells=PAIR[:1], source="1 + x", boundary=boundary, degree=degree)
    pressure = cem.FineSpace(flow).solve()
    velocity = pressure.darcy_velocity()
    for name in ("left", "right", "top", "bottom"):
        assert through(flow, velocity, name) == pytest.approx(pressure.flux(name), abs=1e-4)
    x = flow.domain.midpoints[: flow.domain.owned_cells]
    in_well = np.abs(x[:, :2] - 0.07).max(axis=1) < 1 / 64
    assert largest(comm, divergences(velocity) - (1 + x[:, 0]) / 32**2 - 2 * in_well) < 1e-12


def test_the_velocity_converges(comm):
    errors = []
    for cells in (16, 32):
        mesh = dmesh.create_unit_square(comm, cells, cells, ghost_mode=dmesh.GhostMode.none)
        x, y = ufl.SpatialCoordinate(mesh)
        flux = -(1 + x) * ufl.grad(ufl.cos(ufl.pi * x) * ufl.cos(ufl.pi * y))
        problem = cem.Problem(mesh, diffusion=1 + x, source=ufl.div(flux))
        error = cem.FineSpace(problem).solve().darcy_velocity() - flux
        errors.append(np.sqrt(integral(ufl.dot(error, error) * ufl.dx(degree=4), comm)))
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.1)


def test_the_velocity_of_a_run_counts_the_storage(comm):
    problem = five_spot(comm, wells=PAIR[:1], capacity=3.0, time=cem.Time(1, 2, scheme="euler"))
    space = cem.FineSpace(problem)
    start, _, after = space.steps(wells={"in": "t"})
    velocity = after.darcy_velocity()
    assert comm.allreduce(velocity.wells["in"].amounts.sum()) == pytest.approx(1)
    assert comm.allreduce(velocity.recharge.amounts.sum()) == pytest.approx(-1)
    assert largest(comm, divergences(velocity)) == pytest.approx(1, abs=0.02)
    with pytest.raises(cem.InputError, match="after a step"):
        start.darcy_velocity()


def test_a_rough_multiscale_pressure_gives_a_conservative_velocity(comm):
    flow = cylinder(comm)
    space = cem.MultiscaleSpace(flow, coarse=40, layers=1, localization="stable")
    velocity = space.solve(estimate=False).darcy_velocity()
    passing = through(flow, velocity, "outlet")
    assert passing == pytest.approx(cem.FineSpace(flow).solve().flux("outlet"), rel=0.01)
    assert largest(comm, divergences(velocity)) < 1e-12 * passing
    assert through(flow, velocity, "all", abs) == pytest.approx(2 * passing)


@pytest.mark.parametrize("build", [cem.FineSpace, cem.MultiscaleSpace])
def test_a_closed_flow_has_mean_zero(comm, build):
    problem = five_spot(comm)
    space = build(problem)
    solution = space.solve()
    assert abs(integral(solution.u * ufl.dx, comm)) < 1e-12
    assert (solution.flux("in"), solution.flux("out")) == pytest.approx((-2, 2))
    assert solution.error(cem.FineSpace(problem).solve())["energy"] < 1e-3
    both = space.solve_many([cem.Load(wells={"in": k, "out": -k}) for k in (2.0, 4.0)])
    assert both.probe([0.5, 0.2])[:, 0] == pytest.approx(solution.probe([0.5, 0.2]) * [1, 2])
    velocity = both.combine([1, 1])[0].darcy_velocity()
    assert comm.allreduce(np.abs(divergences(velocity)).sum()) == pytest.approx(12)
    with pytest.raises(cem.InputError, match=r"do not balance: they sum to 0\.5"):
        space.solve(wells={"out": -1.5})
    with pytest.raises(cem.InputError, match=r"no unique solution.*do not balance"):
        build(five_spot(comm, wells=PAIR[:1]))


@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("place", [(0.3, 0.4), (0.5, 0.5), (0.0, 0.25)])
def test_a_segment_shares_its_rate_as_the_layers_conduct(comm, place, cell_type):
    mesh = cem.box_mesh(comm, (4, 4, 4), cell_type=cell_type)
    well = Well("w", [*place, -1], 1.0, to=[*place, 0.625])
    layers = np.array([1.0, 2.0, 6.0, 9.0])[:, None, None]
    problem = cem.Problem(mesh, diffusion=[layers, layers, 0.1], wells=[well], decay=1.0)
    cells, shares = problem.wells["w"].fed
    by_layer = np.bincount((4 * problem.domain.midpoints[cells, 2]).astype(int), shares, 4)
    assert comm.allreduce(by_layer) == pytest.approx(np.array([1, 2, 3, 0]) / 6)


def test_a_point_is_shared_by_the_cells_that_hold_it(comm):
    problem = five_spot(comm, wells=[Well("w", [0.5, 0.25], 1.0)], decay=1.0)
    assert comm.allreduce(problem.wells["w"].fed.amounts.tolist()) == [0.25] * 4


def test_recharge_is_clean_and_dilutes(comm):
    mesh, outlet = cem.box_mesh(comm, (20, 2)), Boundary("right", "dirichlet", 0)
    flow = cem.Problem(mesh, diffusion=1.0, source=1.0, boundary=[outlet])
    velocity = cem.FineSpace(flow).solve().darcy_velocity()
    leaving = [Boundary("right", "outflow")]
    tracer = cem.Problem(mesh, diffusion=0.1, velocity=velocity, source=3.0, boundary=leaving)
    assert list(cem.FineSpace(tracer).solve().range.values()) == pytest.approx([3, 3])


@pytest.mark.parametrize(
    ("well", "cause"),
    [
        (Well("w", [2, 0.5], 1), r"well\[1\].at: the well at \[2.0, 0.5\] lies outside the mesh"),
        (Well("w", [2, 0], 1, to=[2, 1]), "lies outside the mesh"),
        (Well("w", [0.5], 1), "a point with 2 finite coordinates"),
        (Well("w", [0.5, 0.5]), r"well\[1\].rate: is missing"),
        (Well("w", [0.5, 0.5], "x"), r"well\[1\].rate: .*x"),
        (Well("w", [0.5, 0.5], [1, 2]), "a number, a formula in t or a series"),
        (Well("w", value=1), "its wells are: in, out"),
        (Well("in", [0.5, 0.5], 1), "is a well of the flow"),
        (Well("out", value=1), "injects nothing"),
        (Well("first", [0.5, 0.5], 1), "the name of another well"),
        (Well("left", [0.5, 0.5], 1), "the name of a boundary"),
    ],
)
def test_a_bad_well_is_refused(comm, well, cause):
    mesh = cem.box_mesh(comm, (4, 4))
    flow = cem.FineSpace(cem.Problem(mesh, diffusion=1, wells=PAIR)).solve()
    given = {"velocity": flow.darcy_velocity(), "wells": [Well("first", [0.5, 0.5], 1), well]}
    with pytest.raises(cem.InputError, match=cause):
        cem.FineSpace(cem.Problem(mesh, diffusion=10, **given)).solve()


def test_a_velocity_with_divergence_draws_a_warning(comm):
    given = {"diffusion": 0.1, "velocity": ["x*(1 - x)", 0], "time": cem.Time(2, 10, 1.0)}
    problem = cem.Problem(cem.box_mesh(comm, (20, 20)), **given)
    with pytest.warns(cem.AccuracyWarning, match=r"divergence \(∫\|∇·β\| = 0\.49.*darcy_velocity"):
        cem.FineSpace(problem)


def test_the_gradient_of_a_pressure_draws_a_warning(comm):
    flow = five_spot(comm, wells=[], boundary=[Boundary(["left", "right"], "dirichlet", "1 - x")])
    pressure = cem.FineSpace(flow).solve()
    given = {"diffusion": 1e4, "boundary": [Boundary(["left", "right"], "dirichlet", 1)]}
    velocity = -flow.diffusion.expression * ufl.grad(pressure.u)
    with pytest.warns(cem.AccuracyWarning, match="not −k∇p"):
        cem.FineSpace(cem.Problem(flow.domain, velocity=velocity, **given))
    tracer = cem.Problem(flow.domain, velocity=pressure.darcy_velocity(), **given)
    assert list(cem.FineSpace(tracer).solve().range.values()) == pytest.approx([1, 1])
