"""The commands ensemble and calibrate on small cases, in this process."""

import csv
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.case import Journal, build_domain, build_problem, read_case
from cem_dolfinx.command import main
from cem_dolfinx.errors import warn
from cem_dolfinx.family.members.fine_members import FineMembers
from cem_dolfinx.family.models.reduced_model import ReducedModel
from cem_dolfinx.results.interruption import on_interruption
from cem_dolfinx.uncertainty import ensemble
from cem_dolfinx.uncertainty.calibration import run_calibration
from cem_dolfinx.uncertainty.tally import Tally

DATA = Path(__file__).parents[1] / "data"
METHODS = ("multiscale", "fine")
# With the multipliers a and b of the halves, the flux is 4ab/(a + b), and u(½) = a/(a + b).
CASE = """
mesh.cells = [12, 12]
equation.diffusion = 2
boundary = [
    { on = "left", type = "dirichlet", value = 1 },
    { on = "right", type = "dirichlet", name = "=out$^$" },
]
multiscale = { coarse = [4, 4], modes = 3 }
output = { probes = [[0.5, 0.5]], formats = ["npz"] }
parameter = [{ of = "diffusion", zones = "x > 0.5", spread = 0.5 }]
calibration = { observations = "heads.csv", sigma = 1e-4 }
"""
HEADS = "name,x,y,value\n=A1,0.5,0.5,0.25\n$^$,0.25,0.25,0.625\nright,,,3\n"  # a = 1, b = 3
TIME = ("time.end=0.1", "time.steps=3")


class Stopped(Exception):
    pass


class Bench:
    """A folder with a case in it, and the command."""

    def __init__(self, comm, folder, capsys):
        self.comm, self.folder, self.capsys = comm, folder, capsys
        self.case, self.out = folder / "case.toml", folder / "out"
        self.write("case.toml", CASE)
        self.write("heads.csv", HEADS)

    def once(self, action):
        self.comm.Barrier()
        if self.comm.rank == 0:
            action()
        self.comm.Barrier()

    def write(self, name, text):
        self.once(lambda: (self.folder / name).write_text(text))

    def status(self, words, *sets, out="out", comm=None):
        """The exit status. What all ranks have printed is kept."""
        name, *flags = words.split()
        flags += ["--output", str(self.folder / out)] * (name != "check")
        comm = comm or self.comm
        status = main([name, str(self.case), *flags, *(["--set", *sets] if sets else [])], comm)
        self.stdout, self.stderr = map(comm.allreduce, self.capsys.readouterr())
        return status

    def summary(self, words, *sets, out="out"):
        assert self.status(words, *sets, out=out) == 0, self.stderr
        return json.loads((self.folder / out / "summary.json").read_text())

    def refusal(self, words, *sets):
        assert self.status(words, *sets) == 2
        return self.stderr

    def table(self, name, out="out"):
        """The columns of a CSV file: texts, or arrays with NaN for empty cells."""
        with (self.folder / out / name).open() as stream:
            header, *rows = csv.reader(stream)
        return {
            key: list(cells) if key == "name" else np.array([float(x or "nan") for x in cells])
            for key, cells in zip(header, zip(*rows, strict=True), strict=True)
        }

    def assert_same_ensemble(self, other):
        for name in ("members.csv", "outputs.csv"):
            ours, theirs = self.table(name), self.table(name, other)
            np.testing.assert_allclose([*ours.values()], [*theirs.values()], 1e-7, 1e-9)
        ours, theirs = (np.load(self.folder / out / "ensemble.npz") for out in ("out", other))
        for name in ("mean", "deviation"):
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-8)


@pytest.fixture
def bench(comm, shared_path, capsys):
    return Bench(comm, shared_path, capsys)


def assert_moments_at_the_probe(bench, values):
    fields = np.load(bench.out / "ensemble.npz")
    middle = np.isclose(fields["points"], 0.5).all(axis=1)
    assert fields["mean"][middle] == pytest.approx([np.nanmean(values)])
    assert fields["deviation"][middle] == pytest.approx([np.nanstd(values, ddof=1)])


@pytest.mark.parametrize("method", METHODS)
def test_an_ensemble_has_the_known_answers(bench, method):
    summary = bench.summary(f"ensemble --members 7 --seed 3 --method {method}")
    _, a, b = bench.table("members.csv").values()
    outputs, quantiles = bench.table("outputs.csv"), bench.table("quantiles.csv")
    error = 1e-9 if method == "fine" else 0.05
    assert outputs["u(0.5 0.5)"] == pytest.approx(a / (a + b), abs=error)
    assert outputs["'=out$^$"] == pytest.approx(4 * a * b / (a + b), rel=error)
    assert quantiles["name"] == ["u(0.5 0.5)", "left", "right", "'=out$^$"]
    assert quantiles["q50"][2] == np.median(outputs["right"]) == summary["outputs"][2]["q50"]
    assert_moments_at_the_probe(bench, outputs["u(0.5 0.5)"])
    assert (summary["method"], summary["seed"], summary["failed"]) == (method, 3, [])
    if method == "multiscale":
        assert len(summary["check"]["members"]) == 3
        errors = np.abs(outputs["u(0.5 0.5)"] - a / (a + b))[summary["check"]["members"]]
        assert summary["check"]["errors"][0] == pytest.approx(errors.max())


def test_an_ensemble_in_time_is_that_of_the_library_with_the_recorded_seed(bench):
    seed = bench.summary("ensemble --members 3 --method fine", *TIME)["seed"]
    case = read_case(bench.case, {"time": {"end": 0.1, "steps": 3}}, bench.comm)
    problem = build_problem(case, build_domain(case, bench.comm))
    family = cem.Family(problem, [cem.Parameter(**case["parameter"][0])], method="fine")
    expected = family.evaluate(family.samples(3, seed=seed), fluxes="right")[..., 0]
    outputs = bench.table("outputs.csv")
    assert outputs["right"] == pytest.approx(expected.T.ravel())
    assert outputs["time"] == pytest.approx(np.linspace(0, 0.1, 4).repeat(3))
    assert_moments_at_the_probe(bench, outputs["u(0.5 0.5)"][-3:])


@pytest.mark.parametrize(
    ("method", "owner", "name"),
    [("multiscale", ReducedModel, "solved"), ("fine", FineMembers, "solutions")],
)
def test_a_failed_member_loses_no_other(bench, monkeypatch, method, owner, name):
    original = getattr(owner, name)

    def failing(self, values):
        if 1 < values[0] < 9:  # the family's trial has 1 and 10
            raise cem.SolveError("too large")
        return original(self, values)

    monkeypatch.setattr(owner, name, failing)
    summary = bench.summary(f"ensemble --members 8 --seed 3 --method {method}")
    fails = bench.table("members.csv")["diffusion in zone 0"] > 1
    probes = bench.table("outputs.csv")["u(0.5 0.5)"]
    assert 0 < fails.sum() < 7 and (np.isnan(probes) == fails).all()
    assert summary["failed"] == [{"member": i, "reason": "too large"} for i in np.where(fails)[0]]
    assert "members failed" in bench.stderr
    assert_moments_at_the_probe(bench, probes)
    assert not summary["check"] or not fails[summary["check"]["members"]].any()
    assert bench.status(f"ensemble --method {method} --members 2", "parameter[0].bounds=[2,3]") == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_signal_loses_no_member_and_a_restart_gives_the_same(bench, monkeypatch, method):
    add, case = Tally.add, read_case(bench.case, {"solver.method": method}, bench.comm)

    def signalling(self, outcome):
        add(self, outcome)
        if self.done == 5:
            signal.raise_signal(signal.SIGTERM)

    def stop(number, frame):
        raise Stopped

    with monkeypatch.context() as patch, on_interruption(stop), pytest.raises(Stopped):
        patch.setattr(Tally, "add", signalling)
        patch.setattr(ensemble, "WORK_PER_SAVE", np.inf)
        ensemble.run_ensemble(case, bench.out, bench.comm, members=10, seed=1)
    restart = f"ensemble --restart --check 0 --method {method}"
    summary = bench.summary(restart)
    assert 5 <= summary["kept"] <= 6 and summary["members"] == 10

    def on_one_rank():
        assert bench.status(f"{restart} --members 12", comm=MPI.COMM_SELF) == 0

    bench.once(on_one_rank)
    assert json.loads((bench.out / "summary.json").read_text())["kept"] == 10
    bench.summary(f"ensemble --members 12 --seed 1 --check 0 --method {method}", out="whole")
    bench.assert_same_ensemble("whole")


def test_the_members_of_version_1_go_on_but_not_in_another_case(bench):
    restart = "ensemble --method fine --restart"
    assert "start anew" in bench.refusal(restart)
    bench.once(lambda: bench.out.mkdir(exist_ok=True))
    bench.once(lambda: shutil.copy(DATA / "members-v1.h5", bench.out / "members.h5"))
    assert "--seed 1, not 2" in bench.refusal(f"{restart} --seed 2")
    assert "3 members already" in bench.refusal(f"{restart} --members 2")
    assert "parameter changed" in bench.refusal(restart, "parameter[0].spread=1")
    assert "equation changed" in bench.refusal(restart, "equation.diffusion=3")
    assert "solver.method changed" in bench.refusal("ensemble --restart")
    assert bench.summary(f"{restart} --members 5")["kept"] == 3
    bench.summary("ensemble --method fine --members 5 --seed 1", out="whole")
    bench.assert_same_ensemble("whole")


@pytest.mark.parametrize("method", METHODS)
def test_a_calibration_finds_the_known_answer(bench, method):
    summary = bench.summary(f"calibrate --samples 400 --seed 1 --method {method}")
    parameters, residuals = bench.table("parameters.csv"), bench.table("residuals.csv")
    assert parameters["multiplier"] == pytest.approx([1, 3], rel=1e-3)
    assert parameters["coefficient"] == pytest.approx([2, 6], rel=1e-3)
    assert not parameters["undetermined"].any() and not parameters["at_bound"].any()
    assert residuals["name"] == ["'=A1", "$^$", "right"]
    assert residuals["computed"] == pytest.approx(residuals["observed"], abs=1e-4)
    _, *samples = bench.table("samples.csv").values()
    assert np.std(samples, axis=1) == pytest.approx(parameters["standard_error"], rel=0.15)
    _, *covariance = bench.table("covariance.csv").values()
    assert np.diagonal(covariance) == pytest.approx(parameters["log_deviation"] ** 2)
    deviations = np.load(bench.out / "fitted.npz")["diffusion_deviation"]
    assert deviations[[0, -1]] == pytest.approx(parameters["log_deviation"])
    forecast = summary["forecasts"][2]  # the flux, which only its own observation determines
    assert (forecast["value"], forecast["deviation"]) == pytest.approx((3, 1e-4), rel=2e-2)
    assert bench.table("iterations.csv")["misfit"][-1] == summary["misfit"]
    assert " ± " in bench.stdout and "(multiplier " in bench.stdout


@pytest.mark.parametrize(
    "sets",
    [
        ["mesh={x=[0,0.1,0.25,0.5,0.6,1], y=[0,0.3,0.6,1]}"],
        ["mesh.cell_type=triangle", 'mesh.active="abs(max(abs(x-.75), abs(y-.75)) - .125) > .04"'],
        ["equation.diffusion=[2,1]"],
    ],
    ids=["graded", "triangles with a pocket", "tensor"],
)
def test_a_run_with_the_fitted_field_gives_the_forecasts(bench, sets):
    sets = [*sets, 'parameter=[{of="diffusion", pilots=[3,2]}]', "calibration.sigma=0.02"]
    summary = bench.summary("calibrate --method fine", *sets)
    tables = [
        "{" + ", ".join(f'{k}="{"out/" * (k != "variable")}{v}"' for k, v in field.items()) + "}"
        for field in summary["fitted"].values()
    ]
    field = tables[0] if len(tables) == 1 else f"[{', '.join(tables)}]"
    run = bench.summary("run --method fine", *sets, f"equation.diffusion={field}", out="run")
    forecasts = [each["value"] for each in summary["forecasts"]]
    assert [*run["probes"], *run["flux"].values()] == pytest.approx(forecasts, rel=1e-9)


def test_a_fitted_conductance_is_among_the_results(bench):
    river = 'exchange=[{name="river", where="x > 0.5", level=0, conductance=2}]'
    summary = bench.summary("calibrate --method fine", river, 'parameter=[{of="river"}]')
    name = summary["fitted"]["conductance_0"]["file"]
    assert name in summary["files"] and not (bench.out / "unfinished").exists()
    fitted = summary["parameters"][0]["coefficient"]
    assert np.load(bench.out / name)[:, 6:] == pytest.approx(fitted)


def test_a_stopped_calibration_goes_on_from_its_last_iteration(bench):
    def progress(label, done, count):
        if (label, done) == ("iterations", 3):
            raise Stopped

    case = read_case(bench.case, {"solver.method": "fine"}, bench.comm)
    with pytest.raises(Stopped):
        run_calibration(case, bench.out, bench.comm, journal=Journal(progress))
    before, restart = bench.table("unfinished/iterations.csv"), "calibrate --method fine --restart"
    bench.write("heads.csv", HEADS.replace("0.625", "0.6"))
    assert "calibration changed" in bench.refusal(restart)
    bench.write("heads.csv", HEADS)
    summary = bench.summary(restart, "output.probes=[]")
    assert summary["kept"] == 2 and (summary["parameters"][1]["multiplier"]) == pytest.approx(3)
    misfits = bench.table("iterations.csv")["misfit"]
    assert misfits[:3] == pytest.approx(before["misfit"]) and (np.diff(misfits) < 0).all()


def test_series_with_dates_calibrate_a_well_up_to_its_bound(bench):
    bench.write(
        "log.csv", "date;other;mm\n02/03/2024;1;-2000\n03/03/2024;1;-9\n13/03/2024;1;-24000"
    )
    bench.write(
        "case.toml",
        """
        mesh.cells = [4, 4]
        equation.diffusion = 1e6
        well = [{ name = "pump", at = [0.5, 0.5], rate = -1 }]  # u = -t
        time = { end = 12, steps = 4 }
        solver.method = "fine"
        output.formats = []
        parameter = [{ of = "pump", spread = inf, bounds = [0, inf] }]
        calibration = { unit = "days", start = 2024-03-01, nodata = -9, sigma = 0.01 }
        observation = [{ name = "a", at = [0, 0], series = "log.csv", variable = 3, scale = 1e-3 }]
        """,
    )
    assert bench.summary("calibrate")["parameters"][0]["coefficient"] == pytest.approx(-2, 1e-4)
    assert "3 rows, 1 site, 1 gap skipped; date from 1 to 12; values from -24 to -2" in bench.stdout
    assert bench.table("residuals.csv")["time"].tolist() == [1, 12]
    assert bench.summary("calibrate", "parameter[0].bounds=[0,1.5]")["parameters"][0]["at_bound"]


@pytest.mark.parametrize("sets", [(), TIME], ids=["steady", "in time"])
@pytest.mark.quick_cases("in time")
def test_the_pictures_take_any_name(bench, sets):
    if sets:
        bench.write("heads.csv", "name,x,y,t,value\n$^$,0.25,0.25,0.1,0.6\n=out$^$,,,0.1,2\n")
    for words, drawn in {"ensemble --members 3": "outputs", "calibrate": "residuals"}.items():
        summary = bench.summary(f"{words} --method fine", *sets, "output.formats=[png,xdmf,vtx]")
        assert f"{drawn}.png" in summary["files"]
    assert {"fitted.xdmf", "fitted.bp", "parameters.png"} <= set(summary["files"])
    assert not (bench.out / "outputs.png").exists()


@pytest.mark.slow
def test_every_picture_has_the_names_and_units_of_the_case(bench, monkeypatch):
    drawn, draw, texts = {}, Text.draw, set()

    def noting(self, renderer):
        texts.add(self.get_text())
        draw(self, renderer)

    def replace(self, target, replace=Path.replace):
        if target.suffix == ".png":
            drawn[target.stem] = " ".join(texts).lower()
            texts.clear()
        return replace(self, target)

    monkeypatch.setattr(Text, "draw", noting)
    monkeypatch.setattr(Path, "replace", replace)
    bench.write("heads.csv", "name,x,y,t,value\nA,0.25,0.25,0.1,0.6\nright,,,0.1,2\n")
    words = 'names={u="head", diffusion="clay"}', 'units={time="yr", length="ft"}'
    for command in ("run", "ensemble --members 3", "calibrate"):
        bench.summary(f"{command} --method fine", *TIME, *words, "output.formats=[png]")
    drawn = bench.comm.bcast(drawn)
    for name in ("history", "outputs", "residuals", "forecasts"):
        assert "head" in drawn[name] and "time (yr)" in drawn[name]
    assert "inward flux" in drawn["history"]
    assert "mean of head, $t$ = 0.1 yr" in drawn["ensemble"]
    assert "clay" in drawn["multiplier"] and "(ft)" in drawn["multiplier"]


def test_a_run_tells_an_infinite_peclet_number(bench):
    equation = 'equation={diffusion=0, velocity=[1, 0], stabilization="upwind"}'
    bench.summary("run --method fine", equation)
    assert "infinite, as nothing diffuses" in bench.stdout


def test_a_warning_of_one_rank_is_printed_once(bench, monkeypatch):
    def warning(self, snapshot=cem.Problem.snapshot):
        if bench.comm.rank == bench.comm.size - 1:
            warn("only the last rank knows")
        return snapshot(self)

    monkeypatch.setattr(cem.Problem, "snapshot", warning)
    bench.summary("run --method fine")
    assert bench.stderr.count("only the last rank knows") == 1


def test_a_family_says_that_its_convection_is_implicit(bench):
    sets = *TIME, "equation.velocity=[1,0]", "time.convection=explicit"
    summary = bench.summary("ensemble --members 1 --method fine", *sets)
    assert any(text.startswith("time.convection: a family") for text in summary["warnings"])


def test_an_automatic_family_says_that_it_drops_the_tolerance(bench):
    summary = bench.summary("ensemble --members 1 --check 0 --method auto", "solver.tolerance=1e-6")
    assert summary["method"] == "multiscale" and "not held to 1e-06" in bench.stderr


def test_an_automatic_family_is_fine_if_one_space_cannot_serve_it(bench):
    moving = *TIME, "equation.source=exp(-50*(x - 9*t)**2)", "parameter[0].of=source"
    assert "no sum of shapes" in bench.refusal("ensemble --members 1", *moving)
    assert bench.summary("ensemble --members 1 --method auto", *moving)["method"] == "fine"


def test_run_and_check_take_the_tables_and_the_method(bench):
    summary = bench.summary("run", "solver.method=fine")
    assert (summary["method"], summary["flux"]["right"]) == ("fine", pytest.approx(2))
    for method in METHODS:
        assert bench.status(f"check --method {method}") == 0
        assert "multipliers" in bench.stdout and ("coarse" in bench.stdout) == (method != "fine")
    assert "solver.method" in bench.refusal("study --vary mesh.degree=1,2", "solver.method=fine")


@pytest.mark.parametrize(
    ("words", "change", "cause"),
    [
        ("ensemble", "parameter=[]", "parameter: is missing"),
        ("ensemble", "parameter[0].spread=inf", "no prior to draw from"),
        ("ensemble", "multiscale.enrich=1", "multiscale.enrich"),
        ("ensemble", "multiscale.tolerance=1e-3", "multiscale.tolerance"),
        ("ensemble --members 0", "mesh.degree=1", "--members: must be a whole number from 1"),
        ("ensemble --members 1e15", "mesh.degree=1", "--members: the results"),
        ("calibrate", "calibration={}", "calibration.observations: is missing"),
        ("calibrate", "equation.reaction=-u", "equation.reaction"),
        ("check", "parameter[0].of=porosity", "parameter[0].of"),
        ("check", "parameter[0].pilots=2", "parameter[0].pilots"),
        ("check", "parameter[0].zones=materials", "no materials"),
        ("check", "mesh.origin=[0.3,0.3]", "heads.csv, line 3"),
        ("run", 'equation.diffusion={nearest="heads.csv", variable="k"}', "not a .npz file"),
        ("run --fine --method multiscale", "mesh.degree=1", "--fine"),
    ],
)
def test_faults_are_named(bench, words, change, cause):
    assert cause in bench.refusal(words, change)


def test_a_parameter_of_a_tracers_flow_is_refused(bench):
    bench.write("flow.toml", CASE)
    tracer = 'equation.velocity={darcy="flow.toml"}', "solver.method=fine"
    for words in ("ensemble", "calibrate", "check"):
        assert "flow.toml has a [[parameter]] of diffusion" in bench.refusal(words, *tracer)
    assert bench.status("run", *tracer) == 0


@pytest.mark.parametrize("method", METHODS)
def test_oude_korendijk(bench, data, method):
    """Metres and minutes, in a quarter of the plane. The known answers are those of TTim."""
    lines, tests = [0.0, *np.geomspace(1, 2e4, 60).tolist()], data / "pumping_tests"
    bench.write(
        "case.toml",
        f"""
        mesh = {{ x = {lines}, y = {lines} }}
        equation = {{ diffusion = 0.1, capacity = 1e-4 }}
        well = [{{ name = "pump", at = [0, 0], rate = {-788 / 1440 / 4} }}]
        boundary = [{{ on = ["right", "top"], type = "dirichlet" }}]
        time = {{ end = 850, steps = 60, growth = 1.2 }}
        output.formats = []
        parameter = [{{ of = "diffusion", spread = inf }}, {{ of = "capacity", spread = inf }}]
        observation = [
            {{ name = "h30", at = [30, 0], series = '{tests / "piezometer_h30.txt"}' }},
            {{ name = "h90", at = [90, 0], series = '{tests / "piezometer_h90.txt"}' }},
        ]
        """,
    )
    transmissivity, storage = bench.summary(f"calibrate --method {method}")["parameters"]
    assert 1440 * transmissivity["coefficient"] == pytest.approx(462.6, rel=0.01)
    assert storage["coefficient"] == pytest.approx(1.779e-4, rel=0.03)
    assert transmissivity["log_deviation"] == pytest.approx(0.025, rel=0.1)


@pytest.mark.parametrize("method", ["multiscale", "fine"])
def test_dalem(bench, data, method):
    """Metres and days, in a quarter of the plane. The known answers are those of TTim."""
    lines, tests = [0.0, *np.geomspace(1, 2e4, 60).tolist()], data / "pumping_tests"
    sites = ", ".join(
        f"{{ name = 'p{r}', at = [{r}, 0], series = '{tests / f'dalem_p{r}.txt'}' }}"
        for r in (30, 60, 90, 120)
    )
    parameters = ", ".join(
        f"{{ of = '{x}', spread = inf }}" for x in ("diffusion", "capacity", "clay")
    )
    bench.write(
        "case.toml",
        f"""
        mesh = {{ x = {lines}, y = {lines} }}
        equation = {{ diffusion = 1000, capacity = 1e-3 }}
        well = [{{ name = "pump", at = [0, 0], rate = {-761 / 4} }}]
        exchange = [{{ name = "clay", level = 0, conductance = 1e-3 }}]
        time = {{ end = 0.34, steps = 40, growth = 1.15 }}
        output.formats = []
        parameter = [{parameters}]
        observation = [{sites}]
        """,
    )
    summary = bench.summary(f"calibrate --method {method}")
    found = [each["coefficient"] for each in summary["parameters"]]
    assert found == pytest.approx([1677, 1.762e-3, 1 / 331], rel=0.03)
    assert not [each for each in summary["warnings"] if "time steps" in each]
