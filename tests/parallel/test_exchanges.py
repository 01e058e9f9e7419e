"""Open boundaries and exchanges, against formulas and MODFLOW 6; small fluxes in the velocity."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case

MODFLOW = json.loads((Path(__file__).parents[1] / "data/modflow6.json").read_text())
SPACES = pytest.mark.parametrize("Space", [cem.FineSpace, cem.MultiscaleSpace])
ENDS = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")


def strip(comm, cells=80, **given):
    mesh = cem.box_mesh(comm, (cells, 8), size=(1, 0.1))
    return cem.Problem(mesh, **{"diffusion": 1.0} | given)


def along(solution, x):
    return solution.probe([(each, 0.05) for each in x])


def integral(comm, form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def toth(comm, kind, value=0.0, cells=(100, 25)):
    mesh = cem.box_mesh(comm, cells, size=(1000, 250))
    top = cem.Boundary("top", "dirichlet", "0.002*x + sin(2*pi*x/250)")
    velocity = cem.FineSpace(cem.Problem(mesh, diffusion=10, boundary=[top])).solve()
    return cem.Problem(
        mesh,
        diffusion=0,
        capacity=0.2,
        dispersivity=[5, 0.5],
        velocity=velocity.darcy_velocity(),
        stabilization="upwind",
        boundary=[cem.Boundary("top", kind, value)],
        time=cem.Time(20000, 40, 1.0),
    )


@SPACES
def test_an_open_side_flushes_the_basin_of_toth(comm, Space):
    budget = cem.run_budget(Space(toth(comm, "open")).steps(estimate=False))
    assert budget.held == pytest.approx(2527, rel=2e-3)
    assert budget.out["top"] == pytest.approx(50000 - budget.held, rel=1e-4)


@pytest.mark.parametrize("kind", ["outflow", "neumann", "robin"])
def test_other_types_warn_where_water_enters_and_leaves(comm, kind):
    with pytest.warns(cem.AccuracyWarning, match=rf'boundary\[0\].*"{kind}".*type = "open"'):
        cem.FineSpace(toth(comm, kind, cells=(40, 10)))


@SPACES
@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_open_ends_give_the_reactor_of_danckwerts(comm, Space, stabilization):
    sides = [cem.Boundary("all", "open", "3 + 7*x")]  # only the value at the inlet counts
    given = {"diffusion": 0.1, "velocity": [1, 0], "decay": 2, "stabilization": stabilization}
    solution, x = Space(strip(comm, boundary=sides, **given)).solve(), np.linspace(0, 1, 5)
    rates = np.roots([0.1, -1, -2])
    factors = np.linalg.solve([1 - 0.1 * rates, rates * np.exp(rates)], [3, 0])
    assert along(solution, x) == pytest.approx(np.exp(np.outer(x, rates)) @ factors, rel=1e-3)
    assert solution.flux("left") == pytest.approx(-0.3)
    assert solution.budget().imbalance < 1e-5


@SPACES
@pytest.mark.parametrize("degree", [1, 2])
def test_a_leaky_layer_gives_the_formula_of_mazure(comm, Space, degree):
    layer = cem.Exchange("layer", level=102.0, conductance=25.0)
    canal = cem.Boundary("left", "dirichlet", 100.0)
    solution = Space(strip(comm, exchanges=[layer], boundary=[canal], degree=degree)).solve()
    x = np.linspace(0, 1, 6)
    assert along(solution, x) == pytest.approx(102 - 2 * np.cosh(5 - 5 * x) / np.cosh(5), abs=1e-3)
    assert solution.flux("layer") == pytest.approx(-np.tanh(5), rel=1e-3)
    assert solution.budget().out == pytest.approx({"left": np.tanh(5), "layer": -np.tanh(5)}, 1e-3)


@SPACES
@pytest.mark.parametrize("stabilization", ["none", "upwind"])
def test_a_river_falls_dry_near_a_low_head(comm, Space, stabilization):
    river = cem.Exchange("river", "all", 2.0, conductance=25.0, floor=1.5)
    canal = cem.Boundary("left", "dirichlet", 0.0)
    problem = strip(comm, exchanges=[river], boundary=[canal], stabilization=stabilization)
    solution = Space(problem).solve()
    # Up to x = a it leaks 12.5, and beyond it 25 (2 − u). The slope is continuous there.
    a = brentq(lambda a: 2.5 * np.tanh(5 - 5 * a) * a + 6.25 * a**2 - 1.5, 0, 1)
    slope, x = 2.5 * np.tanh(5 - 5 * a) + 12.5 * a, np.linspace(0, 1, 11)
    wet = 2 - 0.5 * np.cosh(5 - 5 * x) / np.cosh(5 - 5 * a)
    assert along(solution, x) == pytest.approx(
        np.where(x < a, slope * x - 6.25 * x**2, wet), abs=1e-3
    )
    assert solution.flux("river") == pytest.approx(-0.1 * slope, rel=1e-3)
    assert solution.flux("left") == pytest.approx(0.1 * slope, rel=1e-3)
    assert solution.budget().sources == pytest.approx(0, abs=1e-12)


@SPACES
@pytest.mark.quick_cases("FineSpace")
def test_a_stiff_drain_makes_a_seepage_face(comm, Space):
    drain = cem.Exchange("drain", level=1.0, conductance=1e6, floor=1.0)
    canal = cem.Boundary("left", "dirichlet", 0.0)
    solution = Space(strip(comm, source=8.0, exchanges=[drain], boundary=[canal])).solve()
    x = np.linspace(0, 1, 11)  # u = 1 − 4 (½ − x)², up to ½
    assert along(solution, x) == pytest.approx(1 - 4 * (0.5 - x).clip(min=0) ** 2, abs=2e-3)
    assert solution.flux("drain") == pytest.approx(0.4, rel=2e-3)


def test_a_floor_that_is_never_reached_changes_nothing(comm):
    solutions = [
        cem.FineSpace(strip(comm, boundary=ENDS, exchanges=[each])).solve()
        for floor in (None, -5.0)
        for each in [cem.Exchange("river", "x > 0.3", "1 + x", conductance="9*x", floor=floor)]
    ]
    assert solutions[1].flux("river") == pytest.approx(solutions[0].flux("river"), rel=1e-12)


@SPACES
def test_pumping_more_than_a_river_gives_is_reported(comm, Space):
    river = cem.Exchange("river", "x < 0.5", 2.0, conductance=10.0, floor=1.0)  # at most 0.5
    space = Space(strip(comm, exchanges=[river], wells=[cem.Well("well", (0.9, 0.05), -0.4)]))
    assert space.solve().flux("river") == pytest.approx(-0.4, rel=1e-3)
    with pytest.raises(cem.SolveError, match=r"did not converge.*'river'.*no steady state"):
        space.solve(wells={"well": -0.6})


@SPACES
def test_a_level_that_falls_in_time_drains_down_to_the_floor(comm, Space):
    drain = cem.Exchange("bed", level="-t", conductance=2.0, floor=0.25)
    run = list(Space(strip(comm, 16, exchanges=[drain], time=cem.Time(1.0, 40, 1.0))).steps())
    # u′ = −2 (t + max(u, ¼)), so u = ½ − t + ½ e^(−2t) until it reaches the floor.
    when = brentq(lambda t: 0.25 - t + np.exp(-2 * t) / 2, 0, 1)
    exact = 0.25 - (1 - when**2) - (1 - when) / 2
    assert along(run[-1], [0.3]) == pytest.approx(exact, abs=1e-3)
    assert run[-1].flux("bed") == pytest.approx(0.25, rel=1e-3)
    budget = cem.run_budget(run)
    assert budget.out["bed"] == pytest.approx(0.1 * (1 - exact), rel=1e-3)
    assert budget.imbalance < 1e-5


@SPACES
@pytest.mark.parametrize("scheme", ["euler", "sdirk2"])
def test_a_step_that_ends_with_every_point_at_its_floor(comm, Space, scheme):
    drain = cem.Exchange("drain", "x < 0.5", 0.3, conductance=50.0, floor=0.3)
    time = cem.Time(0.06, 6, scheme=scheme)
    mesh = cem.box_mesh(comm, (16, 16))
    problem = cem.Problem(mesh, diffusion=1.0, source=5, exchanges=[drain], time=time)
    # u = 5t until it reaches the drain, so rounding alone says which points are dry at the end.
    solution = Space(problem).solve(estimate=False)
    assert solution.probe([(0.2, 0.5), (0.8, 0.5)]) == pytest.approx([0.3, 0.3])


@SPACES
def test_a_floor_goes_with_a_reaction(comm, Space):
    river = cem.Exchange("river", level="max(2 + x, 2.5) + (2 + x)**2", conductance=1.0, floor=2.5)
    ends = cem.Boundary(["left", "right"], "dirichlet", "2 + x")
    problem = strip(comm, 32, exchanges=[river], reaction="-u*abs(u)", boundary=[ends])
    assert along(Space(problem).solve(), [0.25, 0.75]) == pytest.approx([2.25, 2.75], rel=1e-4)


@SPACES
def test_fixed_cells_hold_their_value_and_report_their_flux(comm, Space):
    levels = np.where(np.arange(80) < 40, np.nan, 3.0) * np.ones((8, 1))  # no data off the lake
    lake = cem.Exchange("lake", levels, levels)
    space = Space(strip(comm, source=2.0, exchanges=[lake], boundary=ENDS[:1]))
    solution = space.solve()
    assert along(solution, [0.25, 0.5, 0.8]) == pytest.approx([2.0625, 3, 3], rel=1e-4)
    assert solution.budget().out == pytest.approx({"left": 0.45, "lake": -0.25}, rel=1e-3)
    assert along(space.solve(levels={"lake": 5.0}), [0.25]) == pytest.approx(3.0625, rel=1e-4)


def aquifer(comm, run, cells=(80, 60)):
    return cem.Problem(
        cem.box_mesh(comm, cells, size=(400, 300)),
        diffusion="where(150 < x < 250 and y > 100, 10, 50)",
        capacity=0.01,
        source=f"1e-3 + {run['rate']}/400*(abs(x - 330) < 10 and abs(y - 250) < 10)",
        exchanges=[
            cem.Exchange(
                "RIV", "100 < x < 120", "9 + y/150", conductance=0.05, floor="8.85 + y/150"
            ),
            cem.Exchange(
                "DRN",
                "x > 260 and y < 60",
                bottom := "9 + (x - 260)/200",
                conductance=0.1,
                floor=bottom,
            ),
            cem.Exchange("GHB", "x < 20", 10.5, conductance=0.02),
        ],
        time=cem.Time(run["days"], 20, 10.0, growth=1.1) if run["days"] else None,
    )


@SPACES
@pytest.mark.parametrize("run", MODFLOW["runs"], ids=["steady", "run"])
@pytest.mark.quick_cases("steady")
def test_rivers_drains_and_general_heads_are_those_of_modflow(comm, Space, run):
    assert all(0.05 < share < 0.95 for share in run["dry"].values())
    solution = Space(aquifer(comm, run)).solve()
    assert solution.probe(MODFLOW["probes"]) == pytest.approx(run["heads"], abs=3e-3)
    assert {name: solution.flux(name) for name in run["out"]} == pytest.approx(run["out"], rel=5e-3)


@SPACES
def test_the_water_of_exchanges_is_in_the_velocity_and_carries_a_tracer(comm, Space):
    exchanges = [
        cem.Exchange("river", "0.1 < x < 0.2", "1 + y", conductance=300.0, floor="0.9 + y"),
        cem.Exchange("lake", "x > 0.8 and y < 0.3", 0.0),
        cem.Exchange("drain", "y > 0.9", 0.8, conductance=50.0, floor=0.8),
    ]
    mesh = cem.box_mesh(comm, (30, 30))
    flow = cem.Problem(mesh, diffusion="1 + x", exchanges=exchanges)
    head = cem.FineSpace(flow).solve()
    velocity, x = Space(flow).solve().darcy_velocity(), ufl.SpatialCoordinate(mesh)
    in_lake = ufl.conditional(ufl.And(x[0] > 0.8, x[1] < 0.3), 1, 0)
    assert integral(comm, in_lake * ufl.div(velocity) * ufl.dx) == pytest.approx(-head.flux("lake"))
    given = {"diffusion": 1e-3, "velocity": velocity, "stabilization": "upwind"}
    tracer = cem.Problem(mesh, exchanges=[cem.Exchange("river", value=2.0)], **given)
    solution = Space(tracer).solve(tolerance=1e-8)
    assert solution.range == pytest.approx({"min": 2, "max": 2})
    out = {each.name: 2 * head.flux(each.name) for each in exchanges}
    assert solution.budget().out == pytest.approx(out)
    partly = cem.FineSpace(tracer).solve(wells={"river": "2*(y < 5)*(x < 0.5)"})
    assert partly.flux("lake") == pytest.approx(out["lake"])
    with pytest.raises(cem.InputError, match=r"exchange\[0\].level: 'river' is an exchange of the"):
        cem.Problem(mesh, exchanges=[cem.Exchange("river", level=2.0)], **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"where": "x > 2", "level": 1}, r"where: selects no cell"),
        ({"where": "river", "level": 1}, r"where: .*material"),
        ({"where": "x > 0.5"}, "level: is missing"),
        ({"level": 1}, "where: is missing"),
        ({"where": "x > 0.5", "level": 1, "floor": 0}, "floor: needs a conductance"),
        ({"level": 1, "conductance": "x - 0.5"}, "conductance: cannot be negative"),
        ({"level": 1, "conductance": 1, "floor": "t"}, "floor: cannot depend on t"),
        ({"value": 1}, "value: 'a' must be an exchange of a darcy velocity"),
        ({"name": "Left", "level": 1, "conductance": 1}, "name: 'Left' names a boundary"),
    ],
)
def test_bad_exchanges_are_refused(comm, given, message):
    with pytest.raises(cem.InputError, match=rf"exchange\[0\].{message}"):
        strip(comm, exchanges=[cem.Exchange(**{"name": "a"} | given)])


def test_a_space_follows_the_conductance_in_updates_and_files(comm, shared_path):
    def problem(conductance):
        river = cem.Exchange("river", "0.4 < x < 0.5", 2.0, conductance=conductance)
        return strip(comm, boundary=ENDS, exchanges=[river])

    space = cem.MultiscaleSpace(problem(10.0))
    space.save(shared_path / "space.h5")
    with pytest.raises(cem.InputError, match="or exchange"):
        cem.MultiscaleSpace.load(shared_path / "space.h5", problem(500.0))
    exact = cem.FineSpace(problem(500.0)).solve().flux("river")
    assert space.updated(problem(500.0)).solve().flux("river") == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("time", [None, cem.Time(0.2, 8, 100.5)], ids=["steady", "run"])
@pytest.mark.parametrize("method", ["multiscale", "fine"])
@pytest.mark.quick_cases("fine-steady", "multiscale-steady")
def test_a_family_multiplies_conductances(comm, method, time):
    mesh, medium = cem.box_mesh(comm, (40, 40)), cem.channel_medium((40, 40), contrast=100)

    def problem(values):
        bed = f"200*where(y < 0.5, {values[0]}, {values[1]})"
        exchanges = [
            cem.Exchange("river", "0.3 < x < 0.35", "101 + y", conductance=bed),
            cem.Exchange("layer", level=100.0, conductance=3 * values[2]),
            cem.Exchange("lake", "x > 0.9 and y > 0.8", 99.0),
        ]
        return cem.Problem(mesh, diffusion=medium * values[3], exchanges=exchanges, time=time)

    def read(values):
        solution = cem.FineSpace(problem(values)).solve(estimate=False)
        return np.append(solution.probe(asked["probes"]), [*map(solution.flux, asked["fluxes"])])

    asked = {"probes": [(0.1, 0.2), (0.7, 0.6)], "fluxes": ["river", "layer", "lake"]}
    parameters = [
        cem.Parameter("river", zones="y > 0.5"),
        *map(cem.Parameter, ["layer", "diffusion"]),
    ]
    family, values = (
        cem.Family(problem(np.ones(4)), parameters, method=method),
        np.array([4, 0.3, 2, 0.7]),
    )
    slack, found = 1e-8 if method == "fine" else 5e-3, family.evaluate([values], **asked)[0]
    levels = np.array([100, 100, 0, 0, 0])
    assert (found[-1] if time else found) - levels == pytest.approx(
        read(values) - levels, rel=slack
    )
    slopes = np.array([read(values + h) - read(values - h) for h in 1e-4 * np.eye(4)]).T / 2e-4
    gaps = np.abs(family.solve(values).sensitivity(**asked) - slopes).max(axis=1)
    assert (gaps <= max(4 * slack, 1e-5) * np.abs(slopes).max(axis=1)).all()


def test_a_family_with_a_floor_is_solved_finely(comm):
    river = cem.Exchange("river", level=2.0, conductance=25.0, floor=1.9)
    problem = strip(comm, exchanges=[river], boundary=ENDS)
    with pytest.warns(cem.AccuracyWarning, match="exchange.floor.*fine mesh"):
        family = cem.Family(problem, [cem.Parameter("river")])
    member = family.solve([2.0])  # it is dry everywhere, and leaks 50 × 0.1
    assert (family.method, member.flux("river")) == ("fine", pytest.approx(-0.5))
    assert member.sensitivity(fluxes="river") == pytest.approx(-0.25, rel=1e-5)


def test_a_family_has_open_boundaries(comm):
    def problem(m):
        sides = [cem.Boundary("all", "open", "y")]
        mesh = cem.box_mesh(comm, (40, 40))
        return cem.Problem(
            mesh, diffusion=0.1 * m, decay=1, velocity=["y - 0.5", 0], boundary=sides
        )

    exact = cem.FineSpace(problem(2.0)).solve()
    member = cem.Family(problem(1.0), [cem.Parameter("diffusion")]).solve([2.0])
    assert member.flux("left") == pytest.approx(exact.flux("left"), rel=2e-3)


def test_a_case_has_exchanges_in_its_flow_and_its_tracer(comm, shared_path):
    flow = """
        mesh.cells = [20, 4]
        equation.diffusion = 2
        exchange = [
            { name = "river", where = "x < 0.1", level = 1, conductance = 1e9, floor = 0 },
            { name = "lake", where = "x > 0.9", level = 0.2 },
        ]"""
    if comm.rank == 0:
        (shared_path / "flow.toml").write_text(flow)
    comm.barrier()
    tables = {
        "mesh": {"cells": [20, 4]},
        "equation": {"diffusion": 0, "velocity": {"darcy": "flow.toml"}, "stabilization": "upwind"},
        "exchange": [{"name": "river", "value": 3}],
        "output": {"formats": []},
    }
    summary = run_case(
        Case.of(tables, shared_path, comm=comm), shared_path / "out", comm, fine=True
    )
    assert summary["flux"] == pytest.approx({"river": -6, "lake": 6}, rel=1e-4)


@pytest.mark.parametrize("time", [None, cem.Time(0.01, 3, "1 - x")], ids=["steady", "run"])
@pytest.mark.parametrize("clay", [1e-5, 1e-9])
def test_the_leak_through_an_aquitard_is_right_relative_to_itself(comm, clay, time):
    mesh, medium = (
        cem.box_mesh(comm, (48, 48)),
        cem.channel_medium((48, 48), contrast=100, roughness=0.3),
    )
    medium[20:28] = clay
    capacity = np.where(medium == clay, clay, 1.0)
    problem = cem.Problem(mesh, diffusion=medium, capacity=capacity, boundary=ENDS, time=time)
    band = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[1] - 0.5) < 3 / 48, 8.0, 0.0)
    head = cem.FineSpace(problem).solve(estimate=False).u
    velocity = cem.MultiscaleSpace(problem).solve(estimate=False).darcy_velocity()
    leak = integral(comm, band * velocity[1] * ufl.dx(degree=2))
    assert leak == pytest.approx(
        integral(comm, -clay * band * head.dx(1) * ufl.dx(degree=2)), rel=0.1, abs=0
    )


@SPACES
@pytest.mark.parametrize("in_sand", [2e-12, 0.0])
def test_a_given_diffusion_stays_beside_a_large_dispersion(comm, Space, in_sand):
    mesh, is_clay = cem.box_mesh(comm, (40, 40), size=(20, 20)), np.indices((40, 40))[0] < 20
    top, well = cem.Boundary("top", "dirichlet", 0), cem.Well("well", (10.2, 15.2), -1e-2)
    flow = cem.Problem(mesh, diffusion=np.where(is_clay, 1e-17, 1e-3), wells=[well], boundary=[top])
    problem = cem.Problem(
        mesh,
        diffusion=np.where(is_clay, 2e-12, in_sand),
        dispersivity=[10, 1],
        velocity=cem.FineSpace(flow).solve().darcy_velocity(),
        stabilization="supg",
        boundary=[top, cem.Boundary("bottom", "dirichlet", 1)],
    )
    with warnings.catch_warnings(action="ignore"):
        flux = Space(problem).solve().flux("bottom")
    assert flux == pytest.approx(-4e-12, rel=0.02, abs=0)


@pytest.mark.parametrize(
    ("speed", "cause"), [(1, "dispersivity is 0.*upwind"), (0, "Nothing flows")]
)
def test_a_refusal_says_why_nothing_disperses(comm, speed, cause):
    with pytest.raises(cem.InputError, match=cause):
        strip(comm, diffusion=0, dispersivity=[0, 0], velocity=[speed, 0])
