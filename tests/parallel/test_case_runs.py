"""The command on small cases, in this process: its results, and how it fails."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from PIL import Image

from cem_dolfinx import SolveError, pictures
from cem_dolfinx.case import Case, build_domain, build_problem, fields, recorder
from cem_dolfinx.command import main
from cem_dolfinx.online.systems.system import System

# u = 1 − x, and the flux is 2.
CASE = """
[mesh]
cells = [12, 12]
[equation]
diffusion = 2
[[boundary]]
on = ["left"]
type = "dirichlet"
value = 1
[[boundary]]
on = ["right"]
type = "dirichlet"
[multiscale]
coarse = [3, 3]
modes = 3
layers = 2
[output]
probes = [[0.25, 0.5]]
formats = ["npz"]
"""
TIME = ("time.end=0.1", "time.steps=10")
MESH = Path(__file__).parents[1] / "data" / "triangle_22.msh"


class Bench:
    """A folder with a case in it, and the command."""

    def __init__(self, comm, folder, capsys):
        self.comm, self.folder, self.capsys = comm, folder, capsys
        self.out = folder / "out"
        self.write("case.toml", CASE)

    def once(self, action):
        self.comm.Barrier()
        if self.comm.rank == 0:
            action()
        self.comm.Barrier()

    def write(self, name, text):
        self.once(lambda: (self.folder / name).write_text(text))

    def command(self, subcommand, *sets, flags=()):
        """The exit status. What all ranks have printed is kept."""
        argv = [subcommand, str(self.folder / "case.toml"), *map(str, flags)]
        argv += ["--output", str(self.out)] * (subcommand == "run")
        self.comm.Barrier()
        status = main([*argv, *(["--set", *sets] if sets else [])], self.comm)
        self.stdout, self.stderr = map(self.comm.allreduce, self.capsys.readouterr())
        return status

    def run(self, *sets, flags=()):
        assert self.command("run", *sets, flags=flags) == 0, self.stderr
        return json.loads((self.out / "summary.json").read_text(), parse_constant=pytest.fail)

    def refusal(self, *sets, flags=(), subcommand="run", status=2):
        assert self.command(subcommand, *sets, flags=flags) == status, self.stderr
        (message,) = [line for line in self.stderr.splitlines() if not line.startswith("warning")]
        assert not self.stdout
        return message

    def table(self, name):
        with (self.out / name).open(newline="") as stream:
            header, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
        return header, np.array(rows)

    def files(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir() if path.is_file()}

    def snapshots(self, name):
        """The times and the values of a series in XDMF."""
        tree = ElementTree.parse(self.out / f"{name}.xdmf")
        times = [float(node.get("Value")) for node in tree.iter("Time")]
        paths = [node[0].text.split(":")[1] for node in tree.iter("Attribute")]
        with h5py.File(self.out / f"{name}.h5", locking=False) as file:
            return times, file["Mesh/mesh/geometry"][:], [file[path][:, 0] for path in paths]


@pytest.fixture
def bench(comm, shared_path, capsys):
    return Bench(comm, shared_path, capsys)


def test_summary_and_arrays(bench):
    summary = bench.run(
        "output.formats=[NPZ,vtx]", "output.localization=true", flags=["--reference"]
    )
    assert [*summary["probes"], *summary["reference_probes"]] == pytest.approx([0.75, 0.75])
    assert summary["flux"] == pytest.approx({"left": -2, "right": 2})
    assert summary["reference_flux"] == pytest.approx(summary["flux"])
    assert summary["unknowns"] == {"fine": 169, "coarse": 27}
    assert max(*summary["error"].values(), summary["error_estimate"]) < 1e-8
    assert (summary["iterations"], summary["warnings"]) == (0, [])
    assert summary["peclet"] == {"cell": 0, "coarse": 0}
    assert {"setup", "offline", "online", "reference", "estimate"} < summary["seconds"].keys()
    assert 50 < summary["peak_memory_mb"] < 50_000
    assert "D_a" in summary["localization"]
    settings = summary["settings"]
    assert [settings[key] for key in ("coarse", "layers", "weight")] == [[3, 3], 2, "robust"]
    assert summary["files"] == ["medium.bp", "reference.bp", "solution.bp", "solution.npz"]
    assert sorted(path.name for path in bench.out.iterdir()) == [*summary["files"], "summary.json"]
    with np.load(bench.out / "solution.npz") as arrays:
        x = arrays["points"][:, 0]
        assert x == pytest.approx(np.tile(np.linspace(0, 1, 13), 13))
        assert arrays["u"] == pytest.approx(1 - x, abs=1e-9)
        assert arrays["u_reference"] == pytest.approx(1 - x, abs=1e-9)
    assert bench.stdout.count("flux out of left") == 1
    assert not bench.stderr


def test_xdmf_of_degree_two_has_the_values_at_the_vertices(bench):
    bench.run("mesh.degree=2", "equation.source=4", "output.formats=xdmf")
    _, points, (u,) = bench.snapshots("solution")
    assert u == pytest.approx(1 - points[:, 0] ** 2, abs=1e-8)


def test_a_warning_is_told_once_even_when_quiet(bench):
    poor = "multiscale.coarse=[6,6]", "multiscale.layers=1", "multiscale.modes=1"
    summary = bench.run(*poor, "equation.velocity=[100,0]", flags=["--reference", "--quiet"])
    assert sum("Péclet" in text for text in summary["warnings"]) == 1
    assert sum("estimated" in text for text in summary["warnings"]) == 1
    assert bench.stderr.splitlines() == [f"warning: {text}" for text in summary["warnings"]]
    assert not bench.stdout


def test_tolerance_enrichment_and_petsc_options(bench):
    poor = "multiscale.coarse=[6,6]", "multiscale.layers=1", "equation.source=9"
    plain = bench.run(*poor, flags=["--reference"])
    enriched = bench.run(*poor, "multiscale.enrich=2", flags=["--reference"])
    assert enriched["error"]["energy"] < plain["error"]["energy"] / 10
    iterated = bench.run(*poor, "multiscale.tolerance=1e-7", flags=["--reference"])
    assert iterated["error"]["energy"] < 1e-7 < plain["error"]["energy"]
    assert iterated["iterations"] > 0
    starved = "petsc.fine_ksp_type=cg", "petsc.fine_pc_type=none", "petsc.fine_ksp_max_it=1"
    assert "reference" in bench.refusal(*poor, *starved, flags=["--reference"], status=1)


def test_a_saved_space_serves_other_data_but_no_other_medium(bench):
    flags = ["--space", bench.folder / "new" / "space.h5"]
    bench.run(flags=flags)
    saved = flags[1].stat().st_mtime_ns
    assert bench.run("boundary[0].value=4", flags=flags)["probes"] == pytest.approx([3])
    assert "another diffusion" in bench.refusal("equation.diffusion=3", flags=flags)
    assert "multiscale.layers = 2, not 1" in bench.refusal("multiscale.layers=1", flags=flags)
    assert flags[1].stat().st_mtime_ns == saved
    assert "--space" in bench.refusal(flags=["--space", bench.folder / "case.toml" / "space.h5"])


def test_fields_from_files(bench, monkeypatch):
    """Two layers in series, from a flat list that takes the shape of the mesh."""
    bench.write("k.txt", "\n".join((["0"] * 6 + ["1"] * 6) * 12))
    field = "{file='k.txt', levels=[1, 3], scale=%s}"
    assert bench.run("equation.diffusion=" + field % 2)["flux"]["right"] == pytest.approx(3)

    reads, read = [], fields.FieldFile.read
    monkeypatch.setattr(fields.FieldFile, "read", lambda *a: reads.append(a) or read(*a))
    bench.once(lambda: np.save(bench.folder / "v.npy", np.ones((3, 4, 2)) * [3, -4]))
    bench.once(lambda: np.save(bench.folder / "k.npy", np.ones((3, 4))))
    tensor = [{"file": "k.npy"}, {"file": "k.npy", "scale": 0.5}]
    equation = {"diffusion": tensor, "velocity": {"file": "v.npy"}}
    case = Case.of({"mesh": {"cells": [12, 12]}, "equation": equation}, bench.folder)
    problem = build_problem(case, build_domain(case, bench.comm))
    assert len(reads) == 2
    assert np.allclose(problem.velocity.cells, [3, -4])
    assert np.allclose(problem.diffusion.smallest, 0.5)


def test_a_darcy_velocity(bench):
    """The flow's velocity is (2, 0), whatever cells its own case has."""
    bench.write("flow.toml", CASE.replace("[12, 12]", "[5, 5]"))
    darcy = bench.run("equation.velocity={darcy='flow.toml', scale=3}")
    assert darcy["probes"] == pytest.approx([(np.exp(3) - np.exp(0.75)) / (np.exp(3) - 1)], 1e-3)


def test_a_mesh_file_with_materials_as_coarse_elements(bench):
    def write():
        x, y = np.meshgrid(*[np.linspace(0, 1, 7)] * 2)
        corners = np.arange(49).reshape(7, 7)[:-1, :-1].reshape(-1, 1)
        tags = [np.where(x.ravel()[corners[:, 0]] < 0.49, 1, 2)]
        mesh = meshio.Mesh(
            np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]),
            [("quad", corners + np.array([0, 1, 8, 7]))],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"clay": [1, 2], "sand": [2, 2]},
        )
        mesh.write(bench.folder / "two.msh", "gmsh22")

    bench.once(write)
    sets = "mesh={file='two.msh'}", "equation.diffusion.materials={clay=2, sand=6}"
    summary = bench.run("equation={}", *sets, "multiscale.coarse=Tags")
    assert summary["settings"]["elements"] == 2
    assert summary["flux"]["right"] == pytest.approx(3)


def test_histories_and_snapshots(bench):
    """u = 1 − x + t, which every scheme integrates exactly."""
    exact = "boundary[0].value=1+t", "boundary[1].value=t", "time.initial=1-x", "equation.source=1"
    sets = *TIME, *exact, "output.every=4", "output.formats=xdmf", "time.scheme=Euler"
    summary = bench.run(*sets, "multiscale.coarse=[2,2]", flags=["--reference-steps", 3])
    times = np.linspace(0, 0.1, 11)
    header, rows = bench.table("probes.csv")
    assert header == ["time", "u(0.25 0.5)", "reference u(0.25 0.5)"]
    assert rows == pytest.approx(np.column_stack([times, 0.75 + times, 0.75 + times]), abs=2e-3)
    header, rows = bench.table("fluxes.csv")
    assert header == ["time", "left", "right", "reference left", "reference right"]
    fluxes = [*summary["flux"].values(), *summary["reference_flux"].values()]
    assert rows[-1, 1:] == pytest.approx(fluxes)
    saved, points, values = bench.snapshots("solution")
    assert saved == pytest.approx([0, 0.04, 0.08, 0.1])
    assert np.array(values) == pytest.approx(1 - points[:, 0] + np.c_[saved], abs=5e-3)
    assert summary["reference_probes"] == pytest.approx([0.85])
    assert (summary["settings"]["scheme"], summary["settings"]["reference_steps"]) == ("euler", 3)


@pytest.mark.slow
def test_steps_without_a_snapshot_leave_the_fine_mesh_alone(bench, monkeypatch):
    (coarse,) = [kind for kind in System.__subclasses__() if kind.is_reduced]
    calls, prolong = [], coarse.prolong
    monkeypatch.setattr(coarse, "prolong", lambda *a: calls.append(0) or prolong(*a))
    bench.run("time.end=1", "time.steps=4000", "output.every=2000", "output.formats=vtx")
    assert 3 <= len(calls) < 400  # nearly all for the estimate of the run's error
    assert len(bench.table("probes.csv")[1]) == 4001


@pytest.mark.parametrize(
    "steps", [("time.times=[0.01, 0.03, 0.07]",), ("time={end=0.07, steps=3, growth=2}",)]
)
@pytest.mark.quick_cases("steps1")
def test_the_reference_is_compared_at_every_step(bench, steps):
    sets = *steps, "multiscale={coarse=[6, 6]}"
    summary = bench.run(*sets, "output.formats=png", flags=["--reference"])
    assert 1 / 3 < summary["run_error_estimate"] / max(summary["run_error"].values()) < 3
    assert max(summary["run_error"].values()) < 1e-3
    assert "run error" in bench.stdout
    times, ours, theirs = bench.table("probes.csv")[1].T
    assert times == pytest.approx([0, 0.01, 0.03, 0.07])
    assert ours == pytest.approx(theirs, abs=1e-4)
    with Image.open(bench.out / "history.png") as picture:
        assert len(picture.getcolors(2**24)) > 100
    finer = bench.run(*sets, flags=["--reference-steps", 12])
    assert finer["run_error"]["energy"] > 10 * summary["run_error"]["energy"]


def test_pictures(bench):
    summary = bench.run(*TIME, "output.every=5", "output.formats=[png,gif]")
    if any("cannot render" in text for text in summary["warnings"]):
        pytest.skip("this machine cannot render")
    with Image.open(bench.out / "solution.gif") as movie:
        assert movie.n_frames == 3
    with Image.open(bench.out / "solution.png") as picture:
        assert len(picture.getcolors(2**24)) > 100


def test_a_picture_that_cannot_be_rendered_is_a_warning(bench, monkeypatch):
    def fail(*arguments, **named):
        raise pictures.RenderError("no EGL")

    monkeypatch.setattr(pictures, "solution", fail)
    monkeypatch.setattr(pictures.Animation, "add", fail)
    summary = bench.run(*TIME, "output.formats=[png,gif,npz]")
    assert summary["files"] == ["fluxes.csv", "history.png", "probes.csv", "solution.npz"]
    assert sum("no EGL" in text for text in summary["warnings"]) == 2


def test_a_run_replaces_the_previous_one_and_nothing_else(bench):
    bench.run(*TIME, "output.formats=[vtx,xdmf]")
    for name in ("notes.txt", "solution.npz", "solution.png"):
        bench.write(f"out/{name}", "mine")
    bench.run()
    mine = {"notes.txt", "solution.npz~", "solution.png"}
    assert {path.name for path in bench.out.iterdir()} == {*mine, "solution.npz", "summary.json"}
    assert {name for name, content in bench.files().items() if content == b"mine"} == mine


def test_each_part_of_a_split_communicator_runs_its_own_case(bench):
    side, case = bench.comm.rank % 2, str(bench.folder / "case.toml")
    part, out = bench.comm.Split(side), bench.folder / str(side)
    sets = *TIME, f"time.initial={side + 1}*(1 - x)", f"boundary[0].value={side + 1}"
    assert (
        main(["run", case, "--output", str(out), "--set", *sets, "output.formats=vtx"], part) == 0
    )
    summary = json.loads((out / "summary.json").read_text())
    assert summary["probes"] == pytest.approx([0.75 * (side + 1)])
    assert summary["versions"]["ranks"] == part.size
    part.Free()


def test_a_run_that_blows_up_keeps_its_snapshots_and_the_previous_run(bench):
    bench.run()
    before = bench.files()
    sets = *TIME, "equation.reaction=log(0.055 - t)", "output.every=2", "output.formats=xdmf"
    message = bench.refusal(*sets, status=1)
    assert "time.steps" in message
    assert f"up to t = 0.05 are in {bench.out / 'unfinished'}" in message
    assert bench.files() == before
    times, _, values = bench.snapshots("unfinished/solution")
    assert times == pytest.approx([0, 0.02, 0.04])
    assert np.isfinite(values).all()
    assert len(bench.table("unfinished/probes.csv")[1]) == 6


@pytest.mark.parametrize("variant", ["equation.reaction=-u^3", "multiscale.tolerance=1e-6"])
def test_a_restart_reaches_the_same_result(variant, bench, monkeypatch):
    bench.once(lambda: np.save(bench.folder / "k.npy", [[1.0, 9.0], [4.0, 2.0]]))
    sets = *TIME, variant, "output.checkpoint=4", "output.formats=xdmf", "multiscale.layers=1"
    sets += "equation.diffusion={file='k.npy'}", "boundary[0].value=cos(20*t)"
    whole = bench.run(*sets)
    tables = {name: bench.table(name)[1] for name in ("probes.csv", "fluxes.csv")}
    assert "there is no" in bench.refusal(*sets, flags=["--restart"])

    def measure(case, solution, original=recorder.measure):
        if solution.step == 7:
            raise SolveError("The power failed.")
        return original(case, solution)

    with monkeypatch.context() as patch:
        patch.setattr(recorder, "measure", measure)
        bench.refusal(*sets, status=1)
    assert "time changed" in bench.refusal(*sets, "time.end=1", flags=["--restart"])
    bench.once(lambda: np.save(bench.folder / "k.npy", [[1.0, 9.0], [4.0, 3.0]]))
    assert "equation changed" in bench.refusal(*sets, flags=["--restart"])
    bench.once(lambda: np.save(bench.folder / "k.npy", [[1.0, 9.0], [4.0, 2.0]]))

    resumed = bench.run(*sets, flags=["--restart"])
    for key in ("probes", "flux", "iterations", "range"):
        assert resumed[key] == pytest.approx(whole[key], rel=1e-7)
    assert resumed["budget"]["out"] == pytest.approx(whole["budget"]["out"], rel=1e-6)
    assert resumed["budget"]["stored"] == pytest.approx(whole["budget"]["stored"], rel=1e-6)
    assert resumed["error_estimate"] == pytest.approx(whole["error_estimate"], rel=1e-2)
    for name, rows in tables.items():
        assert bench.table(name)[1] == pytest.approx(rows, rel=1e-7)
    assert bench.snapshots("solution")[0] == pytest.approx(np.arange(5) / 100)
    assert bench.snapshots("solution_from_4")[0] == pytest.approx(np.arange(5, 11) / 100)
    assert not (bench.out / "unfinished").exists()


def test_a_checkpoint_without_a_budget_restarts(bench, monkeypatch):
    """As early ones do, it also lacks the flux of a piece of the boundary."""
    sets = *TIME, "output.checkpoint=4", "boundary[0].where=y < 0.5"

    def as_released(past):
        fluxes = [row[:3] for row in past.rows["fluxes"]]
        return {"rows": past.rows | {"fluxes": fluxes}, "warnings": [], "iterations": 0}

    def fail(*arguments):
        raise SolveError("The power failed.")

    with monkeypatch.context() as patch:
        patch.setattr("cem_dolfinx.case.restart.asdict", as_released)
        patch.setattr(recorder.Recorder, "finish", fail)
        bench.refusal(*sets, status=1)
    summary = bench.run(*sets, flags=["--restart"])
    assert summary["budget"] is None and "kept no budget" in bench.stderr
    piece = bench.table("fluxes.csv")[1][:, 3]
    assert np.isnan(piece[:9]).all() and (piece[9:] < 0).all()


FAULTS = [
    ("multiscale.layer=3", "multiscale.layer: unknown key (did you mean 'layers'?)"),
    ("mesh.cells=many", "mesh.cells: must be a list"),
    ("mesh.size=[1,1,1]", "mesh.size: needs 2 numbers"),
    ("mesh.cell_type=hexahedron", "mesh.cell_type: must be one of 'quadrilateral', 'triangle'"),
    ("mesh.cells=[1000000,1000000]", "mesh.cells: the mesh does not fit in memory"),
    ("mesh={file='cut.msh'}", "mesh.file: "),
    ("equation.diffusion={file='absent.npy'}", "absent.npy: no such file"),
    ("equation.diffusion={file='cut.npy'}", "cut.npy: "),
    ("equation.diffusion={file='nan.csv'}", "nan at ix = 1, iy = 0"),
    ("equation.diffusion={file='flat.txt'}", "give `shape`"),
    ("equation.diffusion=0", "equation.diffusion: must be positive, but is 0"),
    ("equation.diffusion=where(x > 11/12 and y > 11/12, -1, 1)", "-1 at (0.958333, 0.958333)"),
    ("equation.diffusion=[[1,2],[2,1]]", "positive definite"),
    ("equation.source=9**9**9**9", "equation.source: "),
    ("equation.source=__import__('os').getpid()", "equation.source: "),
    ("equation.source=t", "equation.source: depends on t"),
    ("boundary[0].value=log(x - 1)", "boundary[0].value: must be finite"),
    ("boundary[1].on=rigth", "boundary[1].on: unknown boundary 'rigth' (did you mean 'right'?)"),
    ("boundary=[]", "unique"),
    ("output.probes=[[0.5,2]]", "output.probes: the point [0.5, 2.0] is outside the mesh"),
    ("multiscale.modes=26", "multiscale.modes: 26"),
    ("multiscale.coarse=[20,20]", "multiscale.coarse: "),
    ("multiscale.preset=paper", "multiscale.weight: "),
    ("time={end=1,steps=2,initial='log(x - 0.4)'}", "time.initial: must be finite"),
    ("time={end=1,steps=1e15}", "time.steps: "),
]


@pytest.mark.parametrize(("change", "cause"), FAULTS, ids=[change for change, _ in FAULTS])
def test_bad_input_gets_one_message_from_run_and_check(change, cause, bench):
    def damage():
        np.save(bench.folder / "cut.npy", np.ones((12, 12)))
        (bench.folder / "cut.npy").write_bytes((bench.folder / "cut.npy").read_bytes()[:-100])
        (bench.folder / "cut.msh").write_bytes(MESH.read_bytes()[:600])
        (bench.folder / "nan.csv").write_text("1,nan\n1,1\n")
        (bench.folder / "flat.txt").write_text("1\n2\n3\n")

    bench.once(damage)
    assert cause in bench.refusal(change)
    assert cause in bench.refusal(change, subcommand="check")
    assert not bench.out.exists()


def test_a_coarse_system_that_cannot_fit_is_refused(bench):
    sets = "mesh.cells=[100,100]", "multiscale={coarse=[100,100], modes=400, layers=90}"
    assert "does not fit in memory" in bench.refusal(*sets)


def test_an_output_that_cannot_be_written_is_refused(bench):
    bench.write("out", "a file")
    assert "--output: cannot write" in bench.refusal()


def test_check_gives_sizes_and_writes_nothing(bench):
    assert bench.command("check") == 0
    assert bench.stdout.count("169 fine, 27 coarse") == bench.stdout.count(" MB on ") == 1
    assert [path.name for path in bench.folder.iterdir()] == ["case.toml"]


PUMP = "well=[{name='=pump', at=[0.5, 0.5], rate='-20*t'}]", "equation.capacity=2"


def test_a_fine_run_writes_the_same_results(bench):
    sets = *TIME, *PUMP, "output.formats=[npz, xdmf]", "multiscale.layers=auto"
    ours = bench.run(*sets, flags=["--reference"])
    fine = bench.run(*sets, flags=["--fine"])
    assert fine["probes"] == pytest.approx(ours["reference_probes"], abs=1e-12)
    assert fine["files"] == [name for name in ours["files"] if "reference" not in name]
    assert set(ours) - set(fine) == {"error", "run_error", "reference_probes", "reference_flux"}
    assert fine["unknowns"] == {"fine": 169, "coarse": None}
    assert fine["budget"]["out"]["=pump"] == pytest.approx(0.1)
    assert fine["budget"]["imbalance"] < 1e-10
    assert bench.table("fluxes.csv")[0] == ["time", "left", "right", "'=pump"]
    assert "total out of =pump" in bench.stdout and "range of u" in bench.stdout
    assert "no multiscale space" in bench.refusal(flags=["--fine", "--space", bench.folder / "s"])


def test_a_steady_run_has_a_budget_and_the_flux_of_a_piece(bench):
    summary = bench.run("boundary[0].where=y < 2", "equation.source=4", flags=["--fine"])
    assert summary["flux"] == pytest.approx(
        {"left": 0, "right": 4, "left where y < 2": 0}, abs=1e-9
    )
    assert summary["range"] == pytest.approx({"min": 0, "max": 1})
    assert summary["budget"]["sources"] == pytest.approx(4)
    assert list(summary["budget"]["out"]) == ["left where y < 2", "right"]


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        (["well=[{rate=1}]"], "well[0].name: is missing"),
        (["well={at=[0, 0], rate=1}"], "[[well]], with double brackets"),
        (["well=[{at=[0, 0], rate='x'}]"], "well[0].rate"),
        (["well=[{at=[0, 3], rate=1}]"], "lies outside the mesh"),
        (["output.fluxes=[plane]"], "output.fluxes: unknown boundary 'plane'"),
        (["equation.capacity=0"], "equation.capacity: must be positive"),
    ],
)
def test_check_refuses_bad_wells_and_fluxes(bench, sets, cause):
    assert cause in bench.refusal(*sets, subcommand="check")


def test_check_says_which_run_is_likely_faster(bench, monkeypatch):
    def verdict(*sets):
        assert bench.command("check", *sets) == 0
        return bench.stdout.partition("likely faster")[2].splitlines()[0]

    assert "(run --fine)" in verdict()
    assert "with a tolerance" in verdict("time.end=1", "time.steps=1000000")
    assert "(run --fine)" in verdict("time.end=1", "time.steps=1000000", "equation.reaction=u")
    monkeypatch.setattr("cem_dolfinx.online.systems.fine_cost.ROOM", 0)  # no factors fit
    assert "the multiscale run" in verdict("time.end=1", "time.steps=1000", "mesh.cells=[96,96]")
