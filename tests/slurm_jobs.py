"""docker/job.slurm on two nodes of a real SLURM. Only `make test-slurm` runs these tests."""

import json
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
#: The seconds to wait for anything. SLURM looks at time limits only every 30 seconds.
PATIENCE = 300
STEPS, MEMBERS = 20, 1000
#: It has no `output.checkpoint`, so any checkpoint is one that a signal has caused.
CASE = f"""
[mesh]
cells = [160, 160]
[equation]
diffusion = {{ medium = "channels", contrast = 100 }}
velocity = [1, 0]
reaction = "u - u^3"
[[boundary]]
on = "left"
type = "dirichlet"
value = "1 + y*sin(10*t)"
[[boundary]]
on = "right"
type = "outflow"
[time]
end = 1
steps = {STEPS}
initial = 1
[output]
probes = [[0.5, 0.5]]
every = 2
formats = ["vtx", "npz"]
"""
RUN = ["a case.toml", "--space", "space.h5"]
ENSEMBLE = ["ensemble", "pilot_points.toml", f"--members={MEMBERS}", "--seed=1"]
ENSEMBLE += ["--set", "output.formats=npz"]


def call(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Job:
    """A job of docker/job.slurm, with one rank on each of the two nodes."""

    def __init__(self, *arguments):
        sbatch = ["sbatch", "--parsable", "--ntasks-per-node=1", ROOT / "docker" / "job.slurm"]
        self.number = call(*sbatch, *arguments).strip()

    def __getitem__(self, key):
        return re.search(rf"\b{key}=(\S*)", call("scontrol", "show", "job", self.number))[1]

    @property
    def log(self):
        path = Path(f"slurm-{self.number}.out")
        return path.read_text() if path.exists() else ""

    def has_ended(self):
        return self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while True:
            is_too_late = self.has_ended() or time.monotonic() > deadline
            if condition():
                return
            assert not is_too_late, self.log
            time.sleep(0.05)

    def end(self, state="COMPLETED"):
        self.wait_until(self.has_ended)
        assert self["JobState"] == state, self.log

    def signal_ranks(self, name):
        call("scancel", f"--signal={name}", f"{self.number}.0")

    def run_out_of_time(self):
        """Bring the time limit near. The ranks are held until SLURM notices, so cases are short."""
        self.signal_ranks("STOP")
        call("scontrol", "update", f"JobId={self.number}", "TimeLimit=5")
        self.wait_until(lambda: "The time limit is near" in self.log)
        self.signal_ranks("CONT")

    def start_again_at_once(self):
        """Spare a requeued job the two minutes that SLURM lets it wait."""
        self.wait_until(lambda: self["JobState"] == "PENDING")
        call("scontrol", "update", f"JobId={self.number}", "TimeLimit=60", "StartTime=now")


def rows(path):
    return path.read_text().count("\n") - 1 if path.exists() else 0


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def assert_same(folder, unbroken, *names):
    """The arrays and tables of a job's folder are those of a command that was never stopped."""
    assert summary(folder)["versions"]["ranks"] == 2
    for name in names:
        paths = Path(folder, name), Path(unbroken, name)
        if name.endswith(".npz"):
            ours, theirs = (dict(np.load(path)) for path in paths)
        else:
            ours, theirs = ({name: np.loadtxt(p, delimiter=",", skiprows=1)} for p in paths)
        assert ours.keys() == theirs.keys()
        for key, array in theirs.items():
            np.testing.assert_allclose(ours[key], array, rtol=0, atol=1e-8 * np.abs(array).max())


def assert_same_run(folder):
    assert_same(folder, "unbroken", "solution.npz", "probes.csv", "fluxes.csv")


def assert_same_ensemble(folder):
    assert_same(folder, "unbroken-ensemble", "ensemble.npz", "members.csv", "outputs.csv")


def restart_step(folder):
    [series] = Path(folder).glob("solution_from_*.bp")
    return int(series.stem.rpartition("_")[2])


@pytest.fixture(scope="module", autouse=True)
def work(tmp_path_factory):
    """The current folder, with the cases and their results by mpirun, without SLURM."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("jobs"))
        patch.setenv("SCRATCH", str(folder))
        patch.setenv("OMP_NUM_THREADS", "1")
        Path(RUN[0]).write_text(CASE)
        call("cem-dolfinx", "init", "pilot_points")
        call("mpirun", "-n", "2", "cem-dolfinx", "run", RUN[0], "--output", "unbroken")
        call("mpirun", "-n", "2", "cem-dolfinx", *ENSEMBLE, "--output", "unbroken-ensemble")
        yield


@pytest.fixture(autouse=True)
def free_nodes():
    yield
    call("scancel", "--signal=KILL", "--full", "--partition=all")


def test_the_two_ranks_are_on_nodes_that_share_no_memory():
    code = (
        "from mpi4py import MPI; world = MPI.COMM_WORLD; "
        "print(world.size, world.Split_type(MPI.COMM_TYPE_SHARED).size)"
    )
    assert call("srun", "--mpi=pmi2", "--nodes=2", "python", "-c", code) == "2 1\n" * 2


def test_a_run():
    (job := Job("run", *RUN, "--output", "whole")).end()
    assert job["NodeList"] == "node[1-2]"
    assert_same_run("whole")


def test_an_ensemble():
    Job(*ENSEMBLE, "--output", "whole-ensemble").end()
    assert_same_ensemble("whole-ensemble")


def test_a_cancelled_run_goes_on_in_a_new_job():
    job, folder = Job(*RUN), Path("results/a case")
    job.wait_until(lambda: rows(folder / "unfinished/probes.csv") > 6)
    call("scancel", job.number)
    job.end("CANCELLED")
    assert "stopped by SIGTERM" in job.log
    assert job["Restarts"] == "0" and not (folder / "summary.json").exists()
    Job(*RUN, "--restart").end()
    assert 6 <= restart_step(folder) < STEPS
    assert_same_run(folder)


def test_a_run_near_its_time_limit_queues_again_and_goes_on():
    job = Job(*RUN, "--output=in parts")
    job.wait_until(lambda: rows(Path("in parts/unfinished/probes.csv")) > 6)
    job.run_out_of_time()
    job.start_again_at_once()
    job.end()
    assert job["Restarts"] == "1"
    assert 6 <= restart_step("in parts") < STEPS
    assert_same_run("in parts")


def test_an_ensemble_near_its_time_limit_keeps_its_members():
    job, folder = Job(*ENSEMBLE), Path("results/pilot_points-ensemble")
    job.wait_until((state := folder / "unfinished/members.h5").exists)
    empty = state.stat().st_mtime_ns
    job.wait_until(lambda: state.stat().st_mtime_ns != empty)
    job.run_out_of_time()
    job.start_again_at_once()
    job.end()
    assert 0 < summary(folder)["kept"] < MEMBERS
    assert_same_ensemble(folder)


def test_a_job_that_has_saved_nothing_does_not_queue_again():
    job = Job(RUN[0], "--output", "too short")
    job.wait_until(Path("too short").exists)
    job.run_out_of_time()
    job.end("FAILED")
    assert "Ask for more time" in job.log and job["Restarts"] == "0"


def test_bad_input_fails_the_job_with_its_message():
    (job := Job("absent.toml")).end("FAILED")
    assert job["ExitCode"] == "2:0" and "absent.toml" in job.log
