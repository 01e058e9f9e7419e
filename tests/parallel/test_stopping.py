"""A signal to one rank stops a run on all, and a restart gives what an unbroken run does."""

import json
import signal

import numpy as np
import pytest
from other_readers import snapshots

from cem_dolfinx import SolveError
from cem_dolfinx.case import recorder
from cem_dolfinx.command import main
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.results import interruption
from cem_dolfinx.results.interruption import on_interruption, uninterrupted

CASE = """
mesh.cells = [6, 6]
equation.diffusion = 2
boundary = [{ on = "left", type = "dirichlet", value = "t" }]
solver.method = "fine"
time = { end = 0.1, steps = 10 }
output = { formats = ["xdmf"], probes = [[0.5, 0.5]], every = 1, checkpoint = 100 }
"""


@pytest.fixture
def run(comm, shared_path, monkeypatch):
    """Runs the case, with some event at a step, and gives the exit status."""
    if comm.rank == 0:
        (shared_path / "case.toml").write_text(CASE)
    comm.barrier()

    def run(*flags, out="out", step=None, event=None):
        def measure(case, solution, original=recorder.measure):
            if solution.step == step:
                event()
            return original(case, solution)

        with monkeypatch.context() as patch:
            patch.setattr(recorder, "measure", measure)
            files = [str(shared_path / "case.toml"), "--output", str(shared_path / out)]
            return main(["run", *files, *flags], comm)

    return run


def fail(*arguments):
    raise SolveError("The power failed.")


def to_the_last_rank(comm, number):
    return lambda: comm.rank == comm.size - 1 and signal.raise_signal(number)


def times(folder, *stems, suffix=".xdmf"):
    assert {path.stem for path in folder.glob(f"solution*{suffix}")} == set(stems)
    return [time for time, _, _ in snapshots(*(folder / f"{stem}{suffix}" for stem in stems))]


@pytest.mark.parametrize(
    ("number", "step", "saved"),
    [(signal.SIGUSR1, 3, 3), (signal.SIGTERM, 10, 9), (signal.SIGINT, 0, 1)],
)
def test_a_signal_leaves_a_checkpoint_of_its_step(
    comm, shared_path, run, capsys, number, step, saved
):
    assert run(step=step, event=to_the_last_rank(comm, number)) == 128 + number
    assert comm.allreduce(capsys.readouterr().err).splitlines()[-1] == (
        f"error: stopped by {number.name}. To go on from the last checkpoint, add --restart."
    )
    assert run("--restart") == run(out="whole") == 0
    folders = shared_path / "out", shared_path / "whole"
    resumed, whole = (json.loads((each / "summary.json").read_text()) for each in folders)
    for key in ("probes", "flux", "range"):
        assert resumed[key] == pytest.approx(whole[key], rel=1e-9)
    assert resumed["budget"]["out"] == pytest.approx(whole["budget"]["out"], rel=1e-9)
    assert not any("leave out" in text for text in resumed["warnings"])
    rows = (np.loadtxt(each / "fluxes.csv", delimiter=",", skiprows=1) for each in folders)
    np.testing.assert_allclose(*rows, atol=1e-10)
    found = times(folders[0], "solution", f"solution_from_{saved}")
    assert found == pytest.approx(np.arange(11) / 100)


def test_a_checkpoint_comes_before_the_estimates(comm, shared_path, run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Solution, "warn_of_long_steps", fail)
        assert run(step=3, event=to_the_last_rank(comm, signal.SIGTERM)) == 1
    assert run("--restart") == 0
    summary = json.loads((shared_path / "out/summary.json").read_text())
    assert sum("leave out the steps 1 to 3" in text for text in summary["warnings"]) == 1


@pytest.mark.parametrize(("kind", "suffix"), [("xdmf", ".xdmf"), ("vtx", ".bp")])
def test_the_series_of_restarts_do_not_overlap(shared_path, run, kind, suffix):
    sets = "--set", "output.checkpoint=4", f"output.formats={kind}"
    assert run(*sets, step=7, event=fail) == 1
    assert run("--restart", *sets, step=7, event=fail) == 1
    assert run("--restart", *sets, step=10, event=fail) == 1
    assert run("--restart", *sets) == 0
    stems = "solution", "solution_from_4", "solution_from_8"
    assert times(shared_path / "out", *stems, suffix=suffix) == pytest.approx(np.arange(11) / 100)


def test_only_a_second_ctrl_c_is_not_put_off(comm, monkeypatch):
    monkeypatch.setattr(interruption, "ECHO", 60)
    handled = []
    with on_interruption(lambda number, frame: handled.append(number)), uninterrupted(comm):
        with uninterrupted(comm):
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGINT):
                signal.raise_signal(number)
        assert handled == []
        monkeypatch.setattr(interruption, "ECHO", -1)
        signal.raise_signal(signal.SIGINT)
        assert handled == [signal.SIGINT]
    assert handled == [signal.SIGINT, signal.SIGUSR1]


def test_an_ignored_signal_stays_ignored(comm):
    with on_interruption(signal.SIG_IGN), uninterrupted(comm) as pending:
        signal.raise_signal(signal.SIGTERM)
        assert not pending()
