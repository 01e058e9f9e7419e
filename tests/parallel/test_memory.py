"""The memory that a rank may count on."""

import pytest

from cem_dolfinx import memory


@pytest.mark.parametrize(
    ("entry", "folder", "file"),
    [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_limits_of_nested_control_groups(comm, shared_path, monkeypatch, entry, folder, file):
    job = shared_path / folder / "slurm" / "job_7"
    task, own = job / "step_0" / f"task_{comm.rank}", shared_path / f"cgroup_{comm.rank}"
    task.mkdir(parents=True)
    own.write_text(f"3:cpu:/elsewhere\n{entry}/slurm/job_7/step_0/{task.name}\n")
    (task / file).write_text("max\n")
    if comm.rank == 0:
        (job / file).write_text("6000000\n")
    comm.barrier()
    monkeypatch.setattr(memory, "OWN_CGROUPS", own)
    monkeypatch.setattr(memory, "CGROUPS", shared_path)
    assert memory.available_memory(comm) == 6e6 / comm.size
    (task / file).write_text("1000\n")
    assert memory.available_memory(comm) == 1000
