import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from models import FLOW, POINTS, channels, fixed, mixed
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.case import build_domain, build_problem, read_case, run_case
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.patches.patch_solver import PatchSolver
from cem_dolfinx.results.series import write_npz
from cem_dolfinx.storage import checkpoint, members_file, space_file, store
from cem_dolfinx.storage.drafts import discard_drafts, replacing

FIXTURES = Path(__file__).parents[1] / "data"
ENDS = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]


def small(comm, **changes):
    """The problem of the files in ``data/``. Do not change it: they stand for users' files."""
    medium = np.ones((12, 12))
    medium[4, 1:10] = 1e3
    given = {
        "diffusion": medium,
        "velocity": [1.0, 0.5],
        "source": 1.0,
        "boundary": [cem.Boundary("all", "dirichlet", "x")],
    }
    return cem.Problem(cem.box_mesh(comm, (12, 12)), **given | changes)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return built_and_saved(tmp_path_factory, "truncated")


def built_and_saved(tmp_path_factory, localization):
    """A space that one rank built, enriched and saved, and its solutions for two loads."""
    comm, found = MPI.COMM_WORLD, None
    if comm.rank == 0:
        space = fixed(
            channels(MPI.COMM_SELF), coarse=30, modes="auto", layers=2, localization=localization
        )
        space.enrich(rounds=2, fraction=0.9)
        other, own = (space.solve(source=f, estimate=False).probe(POINTS) for f in (3.0, None))
        space.save(path := tmp_path_factory.mktemp("saved") / "space.h5")
        found = path, own, other
    return comm.bcast(found)


@pytest.mark.parametrize("kind", ["truncated", "stable"])
@pytest.mark.quick_cases("stable")
def test_a_space_moves_between_numbers_of_ranks(
    comm, kind, tmp_path_factory, shared_path, monkeypatch
):
    path, own, other = built_and_saved(tmp_path_factory, kind)
    settings = {"layers": 2, "coarse": 30, "modes": "auto", "localization": kind}
    space = cem.MultiscaleSpace.load(path, channels(comm), **settings)
    with monkeypatch.context() as patch:
        patch.setattr(PatchSolver, "sweep", None)  # its own correctors came with it
        np.testing.assert_allclose(space.solve(estimate=False).probe(POINTS), own, rtol=1e-8)
    space.save(shared_path / "again.h5")
    alone = cem.MultiscaleSpace.load(shared_path / "again.h5", channels(MPI.COMM_SELF, source=3.0))
    np.testing.assert_allclose(alone.solve(estimate=False).probe(POINTS), other, rtol=1e-8)
    assert alone.settings == space.settings


def test_files_of_format_1_still_open(comm):
    space = cem.MultiscaleSpace.load(FIXTURES / "space-v1.h5", small(comm))
    assert space.solve(estimate=False).probe([[0.5, 0.5]])[0] == pytest.approx(
        0.457015488575, rel=1e-9
    )
    (step, u), notes = checkpoint.read(FIXTURES / "checkpoint-v1.h5", space.problem)
    assert (step, notes) == (2, {"case": "small"})
    final = space.steps(cem.Time(0.1, 4), restart=(step, u), estimate=False)
    assert list(final)[-1].probe([[0.5, 0.5]])[0] == pytest.approx(0.414812892462, rel=1e-9)


def test_a_file_of_format_1_serves_a_case_with_automatic_layers(comm):
    space = cem.MultiscaleSpace.load(FIXTURES / "space-v1.h5", small(comm), preset="default")
    assert space.settings["localization"] == "truncated"
    with pytest.raises(cem.InputError, match="localization = truncated, not stable"):
        cem.MultiscaleSpace.load(FIXTURES / "space-v1.h5", small(comm), localization="stable")


def test_files_of_format_2_still_open(comm):
    space = cem.MultiscaleSpace.load(FIXTURES / "space-v2.h5", small(comm))
    assert (space.settings["localization"], space.settings["enriched"]) == ("stable", 4)
    values = [space.solve(source=f, estimate=False).probe([[0.5, 0.5]])[0] for f in (None, 3.0)]
    assert values == pytest.approx([0.447364372727, 0.55586821969], rel=1e-9)
    with pytest.raises(cem.InputError, match="localization = stable, not truncated"):
        cem.MultiscaleSpace.load(FIXTURES / "space-v2.h5", small(comm), layers=1, preset="default")


@pytest.mark.parametrize("restart", [False, True], ids=["space", "checkpoint"])
def test_the_files_of_a_tracer_from_339b9cb_still_serve_its_case(comm, shared_path, restart):
    if comm.rank == 0:
        shutil.copytree(FIXTURES / "tracer-339b9cb", shared_path, dirs_exist_ok=True)
        (shared_path / "out/unfinished").mkdir(parents=True)
        shutil.copy(shared_path / "checkpoint.h5", shared_path / "out/unfinished")
    comm.barrier()
    case, file = read_case(shared_path / "tracer.toml"), shared_path / "space.h5"
    summary = run_case(case, shared_path / "out", comm, space_file=file, restart=restart)
    notices = [each for each in summary["warnings"] if "took its Darcy velocity and its" in each]
    assert [Path(each.partition(": ")[0]).name for each in notices] == [
        *["checkpoint.h5"] * restart,
        "space.h5",
    ]
    assert summary["probes"] == pytest.approx([0.0121503453, 0.282170537], rel=1e-3)
    out = {"injector": -0.1, "producer": 0.0787733239}
    assert summary["budget"]["out"] == pytest.approx(out, rel=1e-4)
    assert file.read_bytes() == (FIXTURES / "tracer-339b9cb/space.h5").read_bytes()


@pytest.mark.parametrize("name", ["darcy-5d10d99", "clay-339b9cb"])
def test_a_space_for_coefficients_that_have_been_corrected_is_built_anew(comm, shared_path, name):
    case, file = read_case(FIXTURES / name / "tracer.toml"), FIXTURES / name / "space.h5"
    summary = run_case(case, shared_path / "out", comm, space_file=file, reference=True)
    assert ["an earlier release" in each for each in summary["warnings"]] == [True]
    assert summary["error"]["energy"] < 1e-3
    if name.startswith("clay"):  # Fick's law
        assert summary["flux"]["bottom"] == pytest.approx(-2e-12, rel=1e-3, abs=0)
    problem = build_problem(case, build_domain(case, comm))
    with pytest.warns(cem.AccuracyWarning, match="an earlier release"):
        cem.MultiscaleSpace.load(file, problem).save(shared_path / "new.h5")
    other = case.changed({"equation.diffusion": 5e-12})
    with pytest.raises(cem.InputError, match="another diffusion"):
        cem.MultiscaleSpace.load(shared_path / "new.h5", build_problem(other, problem.domain))


def one_cell_off():
    medium = cem.channel_medium((48, 48), roughness=0.2)
    medium[0, 0] *= 1.001
    return medium


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"cells": 50}, {}, "another mesh: cells was 2304, and is 2500"),
        ({"degree": 2}, {}, "degree was 1"),
        ({"diffusion": one_cell_off()}, {}, "another diffusion"),
        ({"velocity": FLOW[::-1]}, {}, "another velocity"),
        ({"boundary": [*mixed(), cem.Boundary("left", "dirichlet")]}, {}, "Dirichlet boundaries"),
        ({"boundary": [*mixed(), cem.Boundary("left", "outflow")]}, {}, "outflow boundary"),
        ({}, {"layers": 3}, "multiscale.layers = 2, not 3"),
        ({}, {"coarse": [6, 5]}, "multiscale.coarse = 30"),
        ({}, {"weight": "kappa"}, "multiscale.weight = robust"),
    ],
)
def test_a_mismatch_is_refused_by_name(comm, saved, changes, settings, cause):
    with pytest.raises(cem.InputError, match=cause):
        cem.MultiscaleSpace.load(saved[0], channels(comm, **changes), **settings)


@pytest.mark.parametrize("fault", ["truncated", "flipped", "newer", "other", "absent"])
def test_a_bad_file_is_refused(comm, shared_path, fault):
    path, content = shared_path / "space.h5", bytearray((FIXTURES / "space-v1.h5").read_bytes())
    if comm.rank == 0 and fault != "absent":
        path.write_bytes(content[: len(content) // 2] if fault == "truncated" else content)
        if fault != "truncated":
            with h5py.File(path, "r+") as file:
                place = file["elements/3/interface"].id.get_chunk_info(0).byte_offset
                file.attrs.update(
                    {"newer": {"version": 3}, "other": {"format": "x"}}.get(fault, {})
                )
        if fault == "flipped":
            content[place + 9] ^= 1
            path.write_bytes(content)
    comm.barrier()
    cause = {"newer": "format version 3", "other": "not a", "absent": "no such"}.get(
        fault, "damaged"
    )
    with pytest.raises(cem.InputError, match=f"space.h5: .*{cause}"):
        cem.MultiscaleSpace.load(path, small(comm))


def flipped(content, text):
    """Some bytes, with one bit changed at the end of a text in them."""
    assert text in content
    return content.replace(text, text[:-1] + bytes([text[-1] ^ 1]))


def test_a_wrong_bit_in_any_text_of_a_file_is_refused(comm, shared_path):
    space, path = fixed(small(comm), coarse=(3, 3)), shared_path / "file.h5"
    problem, notes = space.problem, {"seed": 2}
    members = members_file.Saved(notes, np.ones((1, 1)), np.ones(1))

    def assert_refused(read, *texts):
        whole = path.read_bytes()
        for content in (flipped(whole, text) for text in (b"cem-dolfinx", *texts)):
            comm.barrier()
            if comm.rank == 0:
                path.write_bytes(content)
            comm.barrier()
            with pytest.raises(cem.InputError, match="damaged"):
                read()

    space.save(path)
    texts = b'"layers": ', b'"weight', b'"coefficient_rules', b'"automatic_layers'
    assert_refused(lambda: cem.MultiscaleSpace.load(path, problem), *texts)
    checkpoint.write(path, problem, space.solve(estimate=False), notes)
    assert_refused(lambda: checkpoint.read(path, problem), b'"seed": 2', b"step")
    members_file.write(path, problem.grid, members)
    assert_refused(lambda: members_file.read(path, problem.grid, print), b'"seed": 2')


@pytest.mark.parametrize("text", ['"weight', '"robust', '"localization', '"degree', '"settings'])
def test_an_odd_header_without_a_checksum_is_refused(comm, shared_path, text):
    if comm.rank == 0:
        content = flipped((FIXTURES / "space-v2.h5").read_bytes(), text.encode())
        (shared_path / "space.h5").write_bytes(content)
    comm.barrier()
    with pytest.raises(cem.InputError, match="damaged"):
        cem.MultiscaleSpace.load(shared_path / "space.h5", small(comm))


@pytest.mark.parametrize("moment", ["reading", "opening"])
def test_a_space_that_is_replaced_meanwhile_is_not_mixed(comm, shared_path, monkeypatch, moment):
    path, other, probes = shared_path / "space.h5", shared_path / "other.h5", []
    for file, modes in ((path, 2), (other, 3)):
        (space := fixed(small(comm), coarse=(3, 3), modes=modes)).save(file)
        probes.append(space.solve(estimate=False).probe([[0.5, 0.5]]))

    def replace():
        comm.barrier()
        if comm.rank == 0 and other.exists():
            other.replace(path)
        comm.barrier()

    def discretize(*arguments, original=space_file.discretize):
        replace()
        return original(*arguments)

    def open_in_turn(*arguments, original=h5py.File, **options):
        file = original(*arguments, **options) if comm.rank < comm.size - 1 else None
        replace()
        return original(*arguments, **options) if file is None else file

    if moment == "reading":
        monkeypatch.setattr(space_file, "discretize", discretize)
    else:
        monkeypatch.setattr(h5py, "File", open_in_turn)
    loaded = cem.MultiscaleSpace.load(path, small(comm)).solve(estimate=False)
    assert not other.exists()
    assert loaded.probe([[0.5, 0.5]]) == pytest.approx(probes[moment == "opening"], rel=1e-9)


def test_two_writers_of_one_process_id_have_a_draft_each(tmp_path):
    with replacing(path := tmp_path / "space.h5") as slow:
        with replacing(path) as quick:
            quick.write(b"BBBBBBBB")
        slow.write(b"AAAA")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"AAAA"]


def test_a_process_that_ends_at_once_leaves_no_draft(tmp_path):
    with pytest.raises(SystemExit), replacing(tmp_path / "space.h5"):
        discard_drafts()
        assert not list(tmp_path.iterdir())
        raise SystemExit


def test_a_failed_write_leaves_the_earlier_file(comm, shared_path, monkeypatch):
    space, path = fixed(small(comm), coarse=(3, 3)), shared_path / "space.h5"
    space.save(path)
    before = path.read_bytes()

    def full(*arguments, **arrays):
        raise OSError(28, "No space left on device")

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(store, "put", full)
    with pytest.raises(OSError, match="No space left"):
        space.save(path)
    comm.barrier()
    assert path.read_bytes() == before
    assert list(shared_path.iterdir()) == [path]


def in_utm(comm, degree):
    """Irregular triangles, so far from the origin that rounding moves the keys of nodes."""
    mesh = cem.box_mesh(comm, (12, 12), cell_type="triangle")
    x = mesh.geometry.x[:, :2]
    x[:] = [5e5, 6e6] + 7 * (x + 0.02 * np.sin(91 * x[:, ::-1]) * (x > 0) * (x < 1))
    return cem.Problem(mesh, diffusion=1.0, source=1.0, boundary=ENDS, degree=degree)


def with_cuts(comm, degree):
    """Pores with islands, and nodes that lie at one place."""
    pores = np.random.default_rng(0).random((12, 12)) < 0.6
    domain = cem.Domain(cem.box_mesh(comm, pores.shape)).restricted(pores)
    given = {"source": "x", "boundary": ENDS, "degree": degree, "time": cem.Time(0.1, 2)}
    return cem.Problem(domain, diffusion=1.0, **given)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("make", [in_utm, with_cuts])
@pytest.mark.quick_cases("in_utm-1", "with_cuts-1")
def test_files_of_one_rank_open_on_any(comm, shared_path, make, degree):
    if comm.rank == 0:
        space = cem.MultiscaleSpace(make(MPI.COMM_SELF, degree), coarse=(3, 3))
        space.save(shared_path / "space.h5")
        checkpoint.write(shared_path / "step.h5", space.problem, solution := space.solve(), {})
        write_npz(shared_path / "one.npz", space.problem.grid, {"u": solution.u})
    comm.barrier()
    problem = make(comm, degree)
    solution = cem.MultiscaleSpace.load(shared_path / "space.h5", problem).solve()
    (_, u), _ = checkpoint.read(shared_path / "step.h5", problem)
    assert solution.error(u)["l2"] < 1e-7
    write_npz(shared_path / "all.npz", problem.grid, {"u": u})
    with np.load(shared_path / "one.npz") as one, np.load(shared_path / "all.npz") as ours:
        np.testing.assert_array_equal(ours["u"], one["u"])


def test_files_whose_keys_were_rounded_otherwise_open(comm, shared_path, monkeypatch):
    def flipped(grid):
        keys = grid.keys.of_nodes(grid.space)
        return keys + (keys % 3 == 0) * 2**31  # one step along y, which reorders the nodes

    with monkeypatch.context() as patch:
        patch.setattr(Grid, "node_keys", property(flipped))
        space = fixed(small(comm), coarse=(3, 3))
        space.save(shared_path / "space.h5")
        checkpoint.write(shared_path / "step.h5", space.problem, space.solve(estimate=False), {})
    problem = small(comm)
    solution = cem.MultiscaleSpace.load(shared_path / "space.h5", problem).solve(estimate=False)
    (_, u), _ = checkpoint.read(shared_path / "step.h5", problem)
    assert solution.error(u)["l2"] < 1e-10


def test_nodes_too_close_to_tell_apart_are_not_stored(comm, shared_path):
    mesh = cem.box_mesh(comm, x=[0, 0.5, 0.5 + 1e-7, 1], y=[0, 0.5, 1], z=[0, 0.5, 1])
    problem = cem.Problem(mesh, diffusion=1.0, boundary=ENDS)
    with pytest.raises(cem.InputError, match="too close to tell apart"):
        checkpoint.write(shared_path / "step.h5", problem, cem.FineSpace(problem).solve(), {})
