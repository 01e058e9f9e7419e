"""The tests in ``parallel/`` run on one rank with all others, and here on two and three."""

import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

PARALLEL = Path(__file__).parent / "parallel"

#: The short pass on two ranks: a test or a few of each thing that the ranks must do together.
SHORT = [
    "test_assembly.py",
    "test_case_families.py::test_a_signal_loses_no_member_and_a_restart_gives_the_same[multiscale]",
    "test_case_families.py::test_a_stopped_calibration_goes_on_from_its_last_iteration",
    "test_case_runs.py::test_summary_and_arrays",
    "test_case_runs.py::test_a_darcy_velocity",
    "test_case_runs.py::test_a_restart_reaches_the_same_result[equation.reaction=-u^3]",
    "test_ensembles.py::test_a_seed_gives_the_same_members_and_results_on_any_number_of_ranks",
    "test_family.py::test_sensitivities_are_the_differences_of_fine_solves[heads-multiscale]",
    "test_golden.py::test_golden_case[robin]",
    "test_input.py",
    "test_partition.py::test_the_graph_partition_is_balanced_and_the_same_on_any_ranks",
    "test_runs.py::test_every_step_meets_the_target_or_the_tolerance[heating]",
    "test_saving.py::test_a_space_moves_between_numbers_of_ranks[stable]",
    "test_short_cuts.py::test_the_schwarz_method_is_that_of_pcasm",
    "test_updates.py::test_only_what_the_change_reaches_is_redone",
]
#: Three ranks crawl on two cores, so they run only where an uneven split can matter.
UNEVEN = ["assembly", "basis", "case_box", "golden", "meshes", "partition", "saving", "stable"]
UNEVEN += ["short_cuts"]


def run(ranks, tests, *options):
    # -x and mpi4py's runner end all ranks when one fails, where the others would wait for it.
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "pytest", *options]
    command += ["-x", "-q", "-p", "no:cacheprovider", *(str(PARALLEL / test) for test in tests)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=3000)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    assert result.stdout.count(" passed") == ranks


def test_a_short_pass_on_two_ranks():
    run(2, SHORT)


@pytest.mark.slow
def test_the_rest_on_two_ranks():
    run(2, [""], *(f"--deselect=tests/parallel/{test}" for test in SHORT))


@pytest.mark.slow
def test_on_three_ranks():
    tensor = "test_convergence.py::test_each_cell_type_converges_with_a_full_tensor"
    run(3, [*(f"test_{name}.py" for name in UNEVEN), tensor])


@pytest.mark.slow
def test_pyvista_is_imported_only_where_it_draws(tmp_path):
    code = dedent("""
        import sys
        from mpi4py import MPI
        import cem_dolfinx as cem
        from cem_dolfinx import pictures
        assert "pyvista" not in sys.modules
        comm = MPI.COMM_WORLD
        cold = [cem.Boundary("all", "dirichlet", 0)]
        problem = cem.Problem(cem.box_mesh(comm, (12, 12)), diffusion=1.0, boundary=cold)
        pictures.medium("a.png", cem.MultiscaleSpace(problem))
        assert ("pyvista" in sys.modules) == (comm.rank == 0)
    """)
    command = ["mpirun", "-n", "2", sys.executable, "-m", "mpi4py", "-c", code]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
