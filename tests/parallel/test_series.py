"""The series of fields, as others read them: while they grow, and after they were cut."""

import shutil
from contextlib import ExitStack, closing

import h5py
import numpy as np
import pytest
from dolfinx import fem, io
from other_readers import snapshots

import cem_dolfinx as cem
from cem_dolfinx.results.folder import on_first_rank
from cem_dolfinx.results.series import SERIES, XDMFSeries, cut_solutions

MESHES = {
    "quadrilateral": (3, 2),
    "triangle": (3, 2),
    "hexahedron": (3, 2, 2),
    "tetrahedron": (2, 2, 2),
}
ORIGIN = [5e5 + 0.01, 6e6 + 0.01, 0]  # 32 bits would not tell its points apart


def exact(points, time):
    return (points - ORIGIN) @ [1, 2, 3] + time


def field(comm, cell_type="quadrilateral", element=("Lagrange", 1)):
    mesh = cem.box_mesh(comm, MESHES[cell_type], cell_type=cell_type)
    mesh.geometry.x[:] += ORIGIN
    return fem.Function(fem.functionspace(mesh, element), name="u")


def write(series, u, times):
    for time in times:
        u.interpolate(lambda x, time=time: exact(x.T, time))
        series.write({"u": u}, time)


def assert_holds(path, times):
    found = snapshots(path)
    assert [time for time, _, _ in found] == pytest.approx(times, rel=1e-15)
    for time, points, values in found:
        assert len(values) >= 6
        np.testing.assert_allclose(values, exact(points, time), atol=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", MESHES)
@pytest.mark.parametrize("kind", SERIES)
@pytest.mark.quick_cases("xdmf", "vtx-triangle-2")
def test_another_reader_finds_what_was_written(comm, shared_path, kind, cell_type, degree):
    u = field(comm, cell_type, ("Lagrange", degree))
    with closing(SERIES[kind](shared_path / "solution", {"u": u})) as series:
        write(series, u, [0, 0.1, 1 / 3])
    comm.barrier()
    assert_holds(series.path, [0, 0.1, 1 / 3])


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_xdmf_has_the_arrays_that_dolfinx_writes(comm, shared_path, element):
    u = field(comm, "triangle", element)
    write(XDMFSeries(shared_path / "ours", {"u": u}), u, [0.1])
    with io.XDMFFile(comm, shared_path / "theirs.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(u, 0.1)
    comm.barrier()
    with h5py.File(shared_path / "ours.h5") as ours, h5py.File(shared_path / "theirs.h5") as theirs:
        ((name, values),) = theirs["Function/u"].items()
        np.testing.assert_array_equal(ours["Function/u"][name], values, strict=True)
    assert_holds(shared_path / "ours.xdmf", [0.1])


def test_a_reader_does_not_stop_the_writer(comm, shared_path):
    u = field(comm)
    write(series := XDMFSeries(shared_path / "solution", {"u": u}), u, [0])
    with h5py.File(shared_path / "solution.h5", "r") as file:
        comm.barrier()
        write(series, u, [1])
        write(series := XDMFSeries(shared_path / "solution", {"u": u}), u, [2])
        assert file["Function/u/0"].shape == (12, 1)
    with h5py.File(shared_path / "solution.h5", "r"):
        comm.barrier()
        write(series, u, [3])
    assert_holds(series.path, [2, 3])


@pytest.mark.parametrize("kind", SERIES)
def test_series_that_were_left_open_are_ended_at_a_time(comm, shared_path, tmp_path, kind):
    u, stems = field(comm), {"solution": [0, 1, 2, 3], "solution_from_2": [3], "solution2": [3]}
    with ExitStack() as writers:
        for stem, times in stems.items():
            series = writers.enter_context(closing(SERIES[kind](shared_path / stem, {"u": u})))
            write(series, u, times)
        comm.barrier()
        left = on_first_rank(comm, lambda: shutil.copytree(shared_path, tmp_path / "left"))
    assert on_first_rank(comm, lambda: cut_solutions(left, 2)) == []
    assert {path.stem for path in left.iterdir()} == {"solution", "solution2"}
    assert_holds(left / f"solution{series.suffix}", [0, 1, 2])


def test_a_series_that_dolfinx_wrote_is_cut_and_made_readable(comm, shared_path):
    u = field(comm)
    u.function_space.mesh.geometry.x[:] -= ORIGIN
    with io.XDMFFile(comm, shared_path / "solution.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        for time in range(3):
            u.x.array[:] = time
            file.write_function(u, time)
    comm.barrier()
    assert on_first_rank(comm, lambda: cut_solutions(shared_path, 1.5)) == []
    found = snapshots(shared_path / "solution.xdmf")
    assert [(time, *set(values)) for time, _, values in found] == [(0, 0), (1, 1)]


def test_a_damaged_series_draws_a_warning_and_stays(tmp_path):
    (tmp_path / "solution.xdmf").write_text("<Xdmf")
    (tmp_path / "solution.bp").mkdir()
    warnings = cut_solutions(tmp_path, 1)
    assert [text.split()[0] for text in warnings] == ["solution.bp", "solution.xdmf"]
    assert len(list(tmp_path.iterdir())) == 2
