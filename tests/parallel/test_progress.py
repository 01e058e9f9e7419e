"""Progress as plain lines. The clock is the test's own."""

import re
from itertools import pairwise

import pytest

from cem_dolfinx.command import main
from cem_dolfinx.command.log import ProgressLog

CASE = """
mesh.cells = [8, 8]
equation.diffusion = 1
boundary = [{ on = "left", type = "dirichlet", value = 1 }]
multiscale = { coarse = [2, 2], modes = 2, layers = 1 }
time = { end = 1, steps = 3 }
output.formats = []
"""


def logged(reports):
    """The lines for some reports, each a time, a label, the items done and their count."""
    lines, times = [], iter([0, *(report[0] for report in reports)])
    log = ProgressLog(lines.append, lambda: next(times))
    for _, *report in reports:
        log(*report)
    return lines


def test_the_time_left_leaves_out_a_slow_first_step_of_a_restart():
    steps = [(40 + 2 * i, "time steps", 501 + i, 1000) for i in range(11)]
    assert logged([(1, "time steps", 500, 1000), (2, "time steps", 500, 1000), *steps]) == [
        "[0:00:01] time steps 500 of 1,000",
        "[0:00:40] time steps 501 of 1,000",
        "[0:00:50] time steps 506 of 1,000 (0:16:28 left)",
        "[0:01:00] time steps 511 of 1,000 (0:16:18 left)",
    ]


def test_a_line_names_the_loops_around_it_and_none_that_a_failure_has_ended():
    reports = [(0, "runs", 0, 4), (1, "offline", 0, 1), (2, "patches", 0, 9), (3, "runs", 1, 4)]
    reports += [(4, "offline", 0, 1), (5, "offline", 1, 1), (9, "runs", 2, 4)]
    assert logged([*reports, (12, "offline", 0, 1)]) == [
        "[0:00:00] runs 0 of 4",
        "[0:00:01] runs 0 of 4: offline",
        "[0:00:02] runs 0 of 4: offline: patches 0 of 9",
        "[0:00:12] runs 2 of 4 (0:00:12 left): offline",
    ]


def test_a_loop_whose_count_grows_has_no_time_left():
    reports = [(5 * i, "responses", 8 * i, 8 * i + 1) for i in range(3)]
    assert logged(reports) == ["[0:00:00] responses", "[0:00:10] responses 16 so far"]


def test_a_day_of_steps_neither_floods_the_log_nor_leaves_it_silent():
    lines = logged([(10 * step, "time steps", step, 8640) for step in range(8641)])
    steps = [int(line.split()[3].replace(",", "")) for line in lines]
    assert len(lines) < 250
    assert max(after - before for before, after in pairwise(steps)) == 60


@pytest.mark.parametrize(
    ("argv", "expected"),
    [
        (["run", "--reference"], ["setup", "offline: patches", "time steps 0 of 3", "reference"]),
        (["study", "--vary", "time.steps=1,2"], ["check", "runs 0 of 2: offline"]),
        (["run", "--quiet"], []),
    ],
    ids=["run", "study", "quiet"],
)
def test_the_first_rank_names_each_stage(comm, shared_path, capsys, monkeypatch, argv, expected):
    monkeypatch.delenv("CEM_DOLFINX_NO_PROGRESS")
    monkeypatch.chdir(shared_path)
    if comm.rank == 0:
        (shared_path / "case.toml").write_text(CASE)
    comm.Barrier()
    assert main([*argv, "case.toml"], comm) == 0
    shown = re.findall(r"^\[\d+:\d\d:\d\d\] (.*)", capsys.readouterr().err, re.MULTILINE)
    first, *others = comm.allgather(shown)
    assert [start for start in expected if not any(s.startswith(start) for s in first)] == []
    assert bool(first) == bool(expected)
    assert not any(others)
