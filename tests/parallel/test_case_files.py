"""Users' files in a case, from the command line to the flux between u = 1 and u = 0."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from test_case_runs import TIME, Bench

from cem_dolfinx import AccuracyWarning, Domain, SolveError, box_mesh
from cem_dolfinx.case import recorder, restart
from cem_dolfinx.readers.raster import read_raster
from cem_dolfinx.storage import checkpoint

INPUTS = Path(__file__).parents[1] / "inputs"
EXACT = "multiscale={coarse=2, modes=2, tolerance=1e-9}", "output.probes=[]"
ENDS = "boundary[0].on=inlet", "boundary[1].on=outlet"
TAGS = "boundary[0].on=11", "boundary[1].on=12"


@pytest.fixture
def bench(comm, shared_path, capsys):
    bench = Bench(comm, shared_path, capsys)
    bench.once(lambda: shutil.copytree(INPUTS, shared_path, dirs_exist_ok=True))
    return bench


def flux(bench, *sets):
    return [*bench.run(*EXACT, *sets)["flux"].values()][1]


def diffusion(file, options=""):
    return f"equation.diffusion={{file='{file}'{', ' * bool(options)}{options}}}"


def test_run_and_check_describe_each_field(bench):
    sets = diffusion("esri.asc", "scale=2, flip='x'"), "mesh.size=[3,2]"
    line = (
        "esri.asc: ESRI ASCII, 3×2 cells, the first row is the north one, "
        "then flipped along x, 2 to 60\n"
    )
    for subcommand in ("run", "check"):
        assert bench.command(subcommand, *EXACT, *sets) == 0
        assert bench.stdout.count(line) == bench.stdout.count("equation.diffusion ") == 1
        assert not bench.stderr


def test_a_wrapped_list_has_as_many_values_as_cells(bench):
    sets = diffusion("wrapped.dat"), "mesh.cells=[12,4]"
    assert flux(bench, *sets) == pytest.approx(2 / 1.01)


def test_modflow_packages_in_a_case(bench):
    sets = diffusion("wrapped.npf"), "mesh.cells=[50,50]"
    assert "give `shape" in bench.refusal(*sets)
    sets = diffusion("wrapped.npf", "shape=[20,8]"), "mesh.cells=[20,8]"
    assert flux(bench, *sets) == pytest.approx(2 / 1.01)
    active = "mesh={cells=[20,4], size=[10,2], active={file='graded.dis', variable='idomain'}}"
    sides = "boundary[0].on=bottom", "boundary[1].on=top"
    assert flux(bench, active, *sides, "equation.diffusion=1") == pytest.approx(1.5)


def test_a_row_for_each_cell(bench):
    message = bench.refusal(diffusion("kx_ky_kz.csv"), "mesh.cells=[4,2]")
    assert "a row for each of the 8 cells and 3 columns" in message
    assert flux(
        bench, diffusion("kx_ky_kz.csv", "variable=1"), "mesh.cells=[4,2]"
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("sets", "words"),
    [
        (["boundary[0].value={file='time_series.csv'}"], ["boundary[0].value", "`series`"]),
        ([diffusion("zero.txt")], ["mesh.active", "floor"]),
        ([diffusion("nodata_255.tif")], ["255 at ix = 2, iy = 1", "mesh.active", "floor"]),
        ([diffusion("esri_nodata.asc"), "mesh.active=x < 0.9"], ["9999 at ix = 2, iy = 1"]),
        ([diffusion("zero.txt", "georeferenced=true")], ["no coordinates along x"]),
        ([diffusion("south_up.tif", "georeferenced=true")], ["y = 100 to 120, but the mesh at 0"]),
        (["mesh={file='parametric.msh'}"], ["Mesh.SaveParametric"]),
        (["mesh={file='saveall22.msh'}", *ENDS], ["groups of saveall22.msh are empty", "SaveAll"]),
        (["mesh={file='pair/mesh.xdmf'}", *TAGS], ["unknown boundary '11'", "`mesh.facets`"]),
        (["mesh={file='pair/mesh.xdmf', facets='pair/mesh.xdmf'}"], ["has no facets"]),
        (["mesh={file='saveall22.msh', facets='pair/mf.xdmf'}"], ["leave out `facets`"]),
        (["mesh={file='k.vtu'}"], ["the format vtu", "meshio convert"]),
        ([diffusion("inc/perm.inc")], ["give `shape", "6 values for 144 cells"]),
        (["mesh.x=[0,1]"], ["mesh.cells: cannot go with the grid lines"]),
        (["mesh={x=[0,1], y=[0,2,1]}"], ["mesh.y: the grid lines must rise"]),
    ],
    ids=lambda value: value[0][:32],
)
def test_refusals_name_the_remedy(bench, sets, words):
    bench.write("k.vtu", "<VTKFile/>")
    message = bench.refusal(*sets, subcommand="check")
    assert [word for word in words if word not in message] == []


def test_a_file_of_facets(bench):
    sets = "mesh={file='pair/mesh.xdmf', facets='pair/mf.xdmf'}", "equation.diffusion=1"
    assert flux(bench, *sets, *TAGS) == pytest.approx(0.5)


def test_empty_groups_that_nothing_uses_are_a_warning(bench):
    assert flux(bench, "mesh={file='saveall22.msh'}") == pytest.approx(1)
    assert "SaveAll" in bench.stderr


@pytest.mark.parametrize("variable", ["", ", variable='ACTNUM'"])
def test_actnum(bench, variable):
    sets = diffusion("actnum.grdecl"), "mesh.cells=[4,4,2]"
    active = f"mesh.active={{file='actnum.grdecl'{variable}}}"
    assert flux(bench, *sets, active) == pytest.approx(0.5)
    assert "ACTNUM" not in bench.stderr
    assert flux(bench, *sets) == pytest.approx(1)
    assert "ACTNUM makes 2 of its 4 cells inactive" in bench.stderr


@pytest.mark.parametrize("file", ["esri_nodata.asc", "nodata_255.tif", "zero.txt"])
def test_cells_without_data_are_left_out_as_by_a_formula(bench, file):
    sets = diffusion(file), "mesh.size=[3,2]"
    edge = 1.5 if file == "zero.txt" else 2
    by_formula = flux(bench, *sets, f"mesh.active=x < {edge} or y < 1")
    assert flux(bench, *sets, f"mesh.active={{file='{file}'}}") == pytest.approx(by_formula)
    assert flux(bench, diffusion(file, "floor=1e-7"), sets[1]) == pytest.approx(by_formula, 1e-5)


def test_the_layers_of_a_deck_keep_their_thickness(bench):
    sets = diffusion("thickness.grdecl"), "mesh={cells=[10,10], size=[10,10]}"
    assert flux(bench, *sets) == pytest.approx(10.9)
    assert not bench.stderr


def test_a_raster_in_python_keeps_them_too(comm):
    domain = Domain(box_mesh(comm, [4, 4], size=[20, 20]))
    raster = read_raster(INPUTS / "thickness.grdecl", domain, flip=["y"])
    assert raster.values.tolist() == [[100, 100], [1, 1]]
    assert [line.tolist() for line in raster.lines] == [[0, 10, 20], [0, 2, 20]]
    with pytest.warns(AccuracyWarning, match="30 × 20, has another aspect ratio than the mesh"):
        assert read_raster(INPUTS / "esri.asc", domain).lines is None


@pytest.mark.parametrize("file", ["esri_nodata.asc", "nodata_255.tif", "easting.csv"])
def test_a_georeferenced_file_is_not_stretched(bench, file):
    """The mesh covers the values 10 and 20, in series."""
    sets = diffusion(file, "georeferenced=true"), "mesh.size=[20,10]", "mesh.origin=[0,10]"
    assert flux(bench, *sets) == pytest.approx(10 / (10 / 10 + 10 / 20))
    assert not bench.stderr


def test_a_graded_box_takes_an_array_cell_for_cell(bench):
    bench.write("k.txt", "1 2 4 8\n" * 3)
    sets = "mesh={x=[0,1,3,7,15], y=[0,1,2,6]}", diffusion("k.txt")
    assert flux(bench, *sets) == pytest.approx(6 / 4)


def test_a_flow_has_the_region_and_the_active_cells_of_its_case(bench):
    graded = "mesh={x=[0,0.1,0.3,0.6,1], y=[0,0.25,0.5,1]}"
    sets = *EXACT, graded, "equation.velocity={darcy='flow.toml'}"
    bench.write("k.txt", "1 1\n0 0")
    flow = (bench.folder / "case.toml").read_text().replace("[3, 3]", "2")
    bench.write("flow.toml", flow.replace("[equation]", "active = {file = 'k.txt'}\n[equation]"))
    assert "must have the same mesh.active" in bench.refusal(*sets)
    summary = bench.run(*sets, "mesh.active={file='./k.txt'}", "boundary[1].value=1")
    assert summary["flux"]["right"] == pytest.approx(1, 1e-3)  # u = 1 at speed 2 through half


def test_a_series_of_dates_is_a_value_in_time(bench):
    """u = 1 + t everywhere."""
    bench.write("u.csv", "Date;u\n01.02.2024 00:00;0,5\n01.02.2024 12:00;0,75")
    value = "value={series='u.csv', unit='day', dates='day-first', scale=2}"
    sets = *TIME, f"boundary[0].{value}", f"boundary[1].{value}", "time.initial=1"
    assert bench.run(*sets, "equation.source=1")["probes"] == pytest.approx([1.1])
    assert "u.csv: series, 2 rows from t = 0 to 0.5, linear between them, 1 to 1.5" in bench.stdout
    assert "cannot be a series" in bench.refusal("equation.diffusion={series='u.csv'}")


def test_a_run_tells_how_a_series_was_read(bench):
    bench.write(
        "q.csv", "logger 7,on\nNo,Date,Hour,q\n1,20240101,0,2\n2,20240101,1,-1\n3,20240101,2,7"
    )
    series = "series='q.csv', unit='h', time=['Date', 'Hour'], skip=1, nodata=-1, hold=true"
    assert bench.run(*TIME, "boundary=[]", f"equation.source={{{series}}}")[
        "probes"
    ] == pytest.approx([0.2])
    line = "2 rows from t = 0 to 2, held between them, 2 to 7; q against Date + Hour, t = 0 at "
    assert f"{line}2024-01-01 00:00:00, 1 left out" in " ".join(bench.stdout.split())


def test_a_series_that_holds(bench):
    """Between closed walls, u is the integral of the source."""
    bench.write("q.csv", "t,q\n0,2\n1,7")
    sets = *TIME, "boundary=[]", "equation.source={series='q.csv', hold=true}"
    assert bench.run(*sets)["probes"] == pytest.approx([0.2])


def interrupt(bench, monkeypatch, *sets):
    """Leave a checkpoint, and return the settings of its run."""

    def measure(case, solution, original=recorder.measure):
        if solution.step == 3:
            raise SolveError("The power failed.")
        return original(case, solution)

    sets = *EXACT[1:], *TIME, "output.checkpoint=2", "multiscale={coarse=2}", *sets
    with monkeypatch.context() as patch:
        patch.setattr(recorder, "measure", measure)
        bench.refusal(*sets, status=1)
    return sets


def test_a_restart_notices_a_changed_include(bench, monkeypatch):
    sets = interrupt(bench, monkeypatch, diffusion("paths.grdecl"))
    bench.write("inc/perm.inc", "PERMX\n6*1 /")
    assert "equation changed" in bench.refusal(*sets, flags=["--restart"])
    bench.write("inc/perm.inc", (INPUTS / "inc/perm.inc").read_text())
    assert bench.command("run", *sets, flags=["--restart"]) == 0


def test_a_restart_notices_changed_arrays_of_a_mesh(bench, monkeypatch):
    def retag():
        facets = meshio.read(bench.folder / "pair/mf.xdmf")
        facets.cell_data["f"][0] = np.flip(facets.cell_data["f"][0])
        text = (bench.folder / "pair/mf.xdmf").read_text()
        facets.write(bench.folder / "pair/mf.xdmf")
        (bench.folder / "pair/mf.xdmf").write_text(text)

    mesh = "mesh={file='pair/mesh.xdmf', facets='pair/mf.xdmf'}"
    sets = interrupt(bench, monkeypatch, mesh, *TAGS)
    bench.once(retag)
    assert "mesh changed" in bench.refusal(*sets, flags=["--restart"])


def test_a_checkpoint_that_knows_no_includes_still_restarts(bench, monkeypatch):
    def write_as_released(self, solution, past):
        marks = restart.fingerprint(self._case, bench.comm, companions=False)
        checkpoint.write(self.path, self._problem, solution, {"case": marks, "past": vars(past)})

    with monkeypatch.context() as patch:
        patch.setattr(restart.Checkpoint, "write", write_as_released)
        sets = interrupt(bench, monkeypatch, diffusion("paths.grdecl"))
    assert bench.command("run", *sets, flags=["--restart"]) == 0
