"""Faults that only a process of its own can show: signals, a full disk, a rank that fails alone."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest
from parallel.other_readers import snapshots

from cem_dolfinx.command import main

CASE = """
mesh.cells = [16, 16]
equation.diffusion = 1
boundary = [{ on = "left", type = "dirichlet", value = "sin(t)" }]
multiscale = { coarse = [2, 2], modes = 2, layers = 1 }
time = { end = 1, steps = 4 }
output = { formats = ["npz"], probes = [[0.5, 0.5]] }
"""
RUN = ["run", "case.toml", "--output", "out"]


def launcher(ranks, prelude=""):
    """The command in new processes, after some code that arranges a fault."""
    script = f"import sys\nfrom cem_dolfinx.command import main\n{prelude}\nsys.exit(main())"
    return [*["mpirun", "-n", str(ranks)] * (ranks > 1), sys.executable, "-c", script]


def finish(command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def errors(stderr):
    assert "Traceback" not in stderr
    return [line for line in stderr.splitlines() if line.startswith("error: ")]


@pytest.fixture
def out(tmp_path, monkeypatch):
    """The folder of an earlier run, which the test must leave as it is."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    assert main([*RUN, "--quiet"]) == 0
    folder = tmp_path / "out"
    before = {path: path.read_bytes() for path in folder.iterdir()}
    yield folder
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before
    assert not (folder / "unfinished" / "summary.json").exists()


@pytest.mark.slow
def test_bad_input_on_two_ranks(out):
    result = finish([*launcher(2), *RUN, "--set", "output.probes=[[2,2]]"])
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == "error: output.probes: the point [2.0, 2.0] is outside the mesh\n"


@pytest.mark.parametrize(
    ("ranks", "number"),
    [(1, signal.SIGINT), (1, signal.SIGTERM), (2, signal.SIGINT), (2, signal.SIGTERM)],
)
@pytest.mark.quick_cases("1-15")
def test_an_interruption(ranks, number, out, capsys):
    sets = ["--set", "time.steps=100000", "output.checkpoint=50", "output.formats=vtx"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*launcher(ranks), *RUN, *sets], **pipes) as process:
        try:
            while not (out / "unfinished" / "checkpoint.h5").exists():
                assert process.poll() is None
                time.sleep(0.02)
            assert main(RUN) == 2
            assert "another run is writing" in capsys.readouterr().err
        finally:
            process.send_signal(number)
        stderr = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert number.name in errors(stderr)[0]
    assert "--restart" in stderr


@pytest.mark.slow
def test_a_restart_closes_the_series_of_a_killed_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    prelude = """
import os
from cem_dolfinx.case import recorder
measure = recorder.measure
recorder.measure = lambda case, u: os.kill(os.getpid(), 9) if u.step == 4 else measure(case, u)
"""
    argv = [*RUN, "--set", "output={formats=['vtx'], every=1, checkpoint=2}"]
    assert finish([*launcher(1, prelude), *argv]).returncode == -signal.SIGKILL
    assert main([*argv, "--restart"]) == 0
    found = snapshots(tmp_path / "out/solution.bp", tmp_path / "out/solution_from_2.bp")
    assert [time for time, _, _ in found] == [0, 0.25, 0.5, 0.75, 1]


#: For each command: its options, the file that a restart reads, and a method of each step of work.
JOBS = {
    "run": ("--set time.steps=40 output.checkpoint=100", "checkpoint.h5", "Recorder._record"),
    "ensemble": ("--members 12 --check 0", "members.h5", "Tally.add"),
    "calibrate": ("--samples 0", "iterations.h5", "_Iterations.add"),
}
FAMILY = """
parameter = [{ of = "diffusion" }]
calibration = { observations = "heads.csv", sigma = 1e-4 }
"""


@pytest.mark.slow
@pytest.mark.parametrize(("number", "count"), [(signal.SIGUSR1, 1), (signal.SIGTERM, 2)])
@pytest.mark.parametrize("command", JOBS)
def test_a_signal_to_any_ranks_leaves_what_a_restart_needs(
    command, number, count, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE + FAMILY)
    (tmp_path / "heads.csv").write_text("x,y,t,value\n0.5,0.5,1,0.3\n")
    options, state, method = JOBS[command]
    prelude = f"""
import itertools, os
from mpi4py import MPI
from cem_dolfinx.case.recorder import Recorder
from cem_dolfinx.uncertainty.calibration import _Iterations
from cem_dolfinx.uncertainty.tally import Tally
def signalling(*arguments, original={method}, calls=itertools.count()):
    if next(calls) == 2 and MPI.COMM_WORLD.rank >= 2 - {count}:
        os.kill(os.getpid(), {number:d})
    original(*arguments)
{method} = signalling
"""
    argv = [command, "case.toml", "--output", "out", "--method", "fine", *options.split()]
    result = finish([*launcher(2, prelude), *argv])
    assert result.returncode == 128 + number
    (message,) = errors(result.stderr)
    assert number.name in message and "--restart" in message
    assert (tmp_path / "out/unfinished" / state).exists()
    assert main([*argv, "--restart"]) == 0
    assert command == "run" or json.loads((tmp_path / "out/summary.json").read_text())["kept"]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.quick_cases("1")
def test_a_full_disk(ranks, out):
    """A limit on the size of files makes writes fail as a full disk does."""
    prelude = """
import resource
for kind, limit in [("vtx", 150_000), ("xdmf", 150_000), ("npz", 6000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    assert main([*sys.argv[1:], "output.formats=" + kind]) == 1
resource.setrlimit(resource.RLIMIT_FSIZE, (500, resource.RLIM_INFINITY))
"""
    sets = ["--set", "time.steps=60", "output.every=1"]
    result = finish([*launcher(ranks, prelude), *RUN, *sets])
    assert result.returncode == 1
    files = ["solution.bp", "solution.xdmf", "solution.npz", ".csv"]
    for name, message in zip(files, errors(result.stderr), strict=True):
        assert f"{name}: cannot write" in message


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all(out):
    prelude = """
from mpi4py import MPI
from cem_dolfinx.case import recorder
if MPI.COMM_WORLD.rank == 1:
    recorder.measure = lambda *arguments: 1 / 0
"""
    result = finish([*launcher(2, prelude), *RUN])
    assert result.returncode == 1
    (message,) = errors(result.stderr)
    assert "on rank 1: unexpected ZeroDivisionError" in message


@pytest.mark.slow
def test_a_cold_form_cache_on_four_ranks(out, tmp_path):
    cold = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    result = finish([*launcher(4), "run", "case.toml"], env=cold)
    assert result.returncode == 0, result.stderr
    assert list((tmp_path / "cache").rglob("*.so"))
    warm, fresh = (
        json.loads((f / "summary.json").read_text()) for f in (out, tmp_path / "results/case")
    )
    assert fresh["probes"] == pytest.approx(warm["probes"], rel=0.05)
    assert fresh["versions"]["ranks"] == 4
