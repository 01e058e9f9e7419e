"""The picture of a tracer in a Darcy flow, and the names and units of all pictures."""

import numpy as np
import pytest
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx import pictures
from cem_dolfinx.case import Case, check_case, run_case
from cem_dolfinx.command.report import peclet_facts
from cem_dolfinx.parallel import collective
from cem_dolfinx.pictures import Labels, flows, spreads, stills
from cem_dolfinx.pictures.history import history_panels
from cem_dolfinx.pictures.views import view_of

pytestmark = pytest.mark.filterwarnings("ignore:The time steps are too long")
ENDS = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
FLOW = """
mesh = { cells = [10, 10], size = [10, 10] }
equation = { diffusion = 1 }
well = [{ name = "in", at = [0.5, 0.5], rate = 1 }, { name = "out", at = [9.5, 9.5], rate = -1 }]
names = { u = "head", diffusion = 'cost $\\nosuchsymbol$' }
units = { u = "m" }
"""
TRACER = {
    "mesh": {"cells": [10, 10], "size": [10, 10]},
    "equation": {"diffusion": 0, "velocity": {"darcy": "flow.toml"}, "stabilization": "upwind"},
    "well": [{"name": "in", "value": "t <= 20"}],
    "time": {"end": 400, "steps": 40},
    "output": {"formats": ["png"]},
    "names": {"u": "salt"},
    "units": {"u": "$/L", "time": "$", "length": "$\\frac$"},
}


def traced(mesh, **flow):
    """The streamlines of a flow, on all ranks."""
    flow = cem.Problem(mesh, **flow)
    velocity = cem.FineSpace(flow).solve().darcy_velocity()
    tracer = cem.Problem(flow.domain, diffusion=1, decay=1, velocity=velocity, stabilization="supg")
    panel, lines = flows.head_panel(tracer, tracer.velocity.flow, Labels()), None
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            from cem_dolfinx.pictures.streamlines import streamlines

            lines = streamlines(panel.velocity, view_of(panel))
    return mesh.comm.bcast(lines)


@pytest.mark.parametrize(
    "cell",
    [
        "quadrilateral",
        *(
            pytest.param(c, marks=pytest.mark.slow)
            for c in ("triangle", "hexahedron", "tetrahedron")
        ),
    ],
)
def test_streamlines_share_the_inflow_equally(comm, cell):
    dim, corner = 3 if "hedron" in cell else 2, np.array([5e5, 6e6, 0])
    mesh = cem.box_mesh(
        comm, [8, 4, 3][:dim], size=[800, 40, 9][:dim], origin=corner[:dim], cell_type=cell
    )
    halves = cem.Raster(np.reshape([3, 1], (1, 2, 1)[-dim:]))  # 3 below the middle of y
    lines = traced(mesh, diffusion=halves, boundary=ENDS)
    first, last = (np.array([line[end] for line in lines]) - corner[:2] for end in (0, -1))
    np.testing.assert_allclose(first[:, 0], 0, atol=0.1)
    np.testing.assert_allclose(last[:, 0], 800, atol=15)
    np.testing.assert_allclose(last[:, 1], first[:, 1], atol=0.05)
    heights = np.interp((np.arange(24) + 0.5) / 24, [0, 0.75, 1], [0, 20, 40])
    np.testing.assert_allclose(np.sort(first[:, 1]), heights, atol=0.05)


def test_streamlines_lead_from_well_to_well_through_channels(comm):
    wells = [cem.Well("in", (0.21, 0.51), 1), cem.Well("out", (0.91, 0.31), -1)]
    medium = cem.channel_medium((40, 40), contrast=1e4)
    lines = traced(cem.box_mesh(comm, (40, 40)), diffusion=medium, wells=wells)
    assert len(lines) == 24
    for end, well in zip((0, -1), wells, strict=True):
        np.testing.assert_allclose([line[end] - well.at for line in lines], 0, atol=1 / 40)


def test_still_water_has_no_streamlines(comm):
    level = [cem.Boundary("left", "dirichlet", 0)]
    assert traced(cem.box_mesh(comm, (4, 4)), diffusion=1, boundary=level) == []


@pytest.fixture
def case(comm, shared_path):
    with collective(comm):
        if comm.rank == 0:
            (shared_path / "flow.toml").write_text(FLOW)
    return Case.of(TRACER, shared_path, comm=comm)


@pytest.mark.slow
def test_a_case_shows_its_wells_its_words_and_the_plume(comm, shared_path, case, monkeypatch):
    shown, write = [], stills.write_png

    def spy(comm, path, panels, labels):
        shown.extend(panels())
        write(comm, path, panels, labels)

    monkeypatch.setattr(stills, "write_png", spy)
    summary = run_case(case, shared_path / "out", comm, fine=True)
    assert {"solution.png", "history.png"} <= set(summary["files"])
    assert summary["peclet"]["cell"] is None
    medium, head, tracer, chart = shown
    assert medium.title == r"Cost \$\nosuchsymbol\$"
    assert head.title == "Head (m) and streamlines"
    assert tracer.title == rf"Salt (\$/L), $t$ = {chart.marked:g} \$"
    marks = [(name, *point, injects) for name, point, injects in tracer.wells]
    assert marks == [("in", 0.5, 0.5, True), ("out", 9.5, 9.5, False)]
    gone = np.cumsum(10 * chart.curves["out"]) / 20  # the share of the tracer, after each step
    step = round(chart.marked / 10)
    assert gone[step] < 0.11 and gone[step + 2] > 0.1 and gone[-1] > 0.95
    if comm.rank == 0:
        assert len(head.levels) > 5
        assert tracer.field.values.max() > 0.2


@pytest.mark.parametrize(
    ("changes", "cell"),
    [({}, np.inf), ({"diffusion": [0, 1]}, np.inf), ({"dispersivity": [2, 1]}, 1 / 4)],
)
@pytest.mark.filterwarnings("ignore:Flow .* through closed facets")
def test_the_peclet_number_without_diffusion(comm, changes, cell):
    equation = {"diffusion": 0, "velocity": [3, 0], "decay": 1, "stabilization": "upwind"}
    tables = {"mesh": TRACER["mesh"], "equation": equation | changes, "solver": {"method": "fine"}}
    numbers = check_case(Case.of(tables, comm=comm), comm)["peclet"]
    assert numbers["cell"] == pytest.approx(cell)
    assert peclet_facts(numbers)[0][1].startswith("infinite" if cell == np.inf else "cell 0.25")


def test_an_injector_has_its_own_panel_in_the_history():
    rows = {"in": np.array([[9e9, -800, 0]]), "out": np.array([[np.nan, 0, 1], [0, 0, 2]])}
    labels = Labels({"flux": "salt"}, {"flux": "kg/d"})
    panels = history_panels({"fluxes": (np.arange(3.0), rows)}, labels)
    assert {title: list(curves) for title, (_, curves) in panels.items()} == {
        "inward salt (kg/d)": ["in"],
        "outward salt (kg/d)": ["out"],
    }
    assert panels["inward salt (kg/d)"][1]["in"][0, 1] == 800


def test_the_titles_of_outputs():
    assert spreads.titles(["u(1, 2)"], ["left"], Labels()) == ["u(1, 2)", "flux out of left"]
    labels = Labels({"u": "pH", "flux": "{load}"}, {"flux": "g/d"})
    assert spreads.titles(["u(1, 2)"], ["left"], labels) == [
        "pH at (1, 2)",
        "{load} out of left (g/d)",
    ]
    assert labels.title("u", "$u$") == "pH"


def test_bad_names_and_units_are_refused():
    with pytest.raises(cem.InputError, match=r"names\.time: unknown key; the keys here: u, "):
        pictures.Labels({"time": "days"})
    with pytest.raises(cem.InputError, match=r"units\.u: must be a text"):
        pictures.Labels(units={"u": 1})
    tables = {"mesh": {"cells": [2, 2]}, "equation": {"diffusion": 1}, "units": {"source": "m/d"}}
    with pytest.raises(cem.InputError, match=r"units\.source: unknown key; the keys here: u, "):
        Case.of(tables, comm=MPI.COMM_SELF)
