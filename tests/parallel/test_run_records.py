"""What a run tells apart: probes that lie close together, and the space of a checkpoint."""

import numpy as np
import pytest

from cem_dolfinx import InputError, SolveError
from cem_dolfinx.case import Case, Journal, build_domain, build_problem, run_case
from cem_dolfinx.study.runner import Runner

TABLES = {
    "mesh": {"cells": [8, 8]},
    "equation": {"diffusion": 1},
    "boundary": [
        {"on": "bottom", "type": "dirichlet", "value": 0},
        {"on": "top", "type": "dirichlet", "value": 1},
    ],
    "multiscale": {"coarse": [2, 2], "modes": 2, "tolerance": 1e-8},
    "output": {"formats": []},
}


def test_a_study_keeps_each_probe_in_map_coordinates(comm):
    place = {"mesh.origin": [0, 5_000_000], "mesh.size": [4, 4]}
    probes = {"output.probes": [[2, 5_000_001], [2, 5_000_003]]}
    values = Runner(comm).run(Case.of(TABLES, overrides=place | probes, comm=comm)).values
    assert [values["u(2, 5000001)"], values["u(2, 5000003)"]] == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("fine", [False, True])
def test_a_checkpoint_goes_on_in_the_space_that_wrote_it(comm, shared_path, fine):
    def fail(label, done, count):
        if (label, done) == ("time steps", 3):
            raise SolveError("The power failed.")

    timed = {"time": {"end": 1, "steps": 4}, "output.checkpoint": 2}
    case = Case.of(TABLES, overrides=timed, comm=comm)
    with pytest.raises(SolveError, match="power"):
        run_case(case, shared_path, comm, fine=fine, journal=Journal(fail))
    with pytest.raises(InputError, match=f"a run {'with' if fine else 'without'} --fine"):
        run_case(case, shared_path, comm, fine=not fine, restart=True)
    assert run_case(case, shared_path, comm, fine=fine, restart=True)["settings"]["fine"] == fine


def test_a_section_goes_onto_a_graded_box_cell_for_cell(comm, tmp_path):
    np.save(tmp_path / "k.npy", section := np.arange(1.0, 7).reshape(2, 1, 3))
    lines = {"x": [0, 1, 2, 12], "y": [0, 1, 8]}
    graded = {"mesh": lines, "equation.diffusion": {"file": "k.npy"}}
    case = Case.of(TABLES, tmp_path, graded, comm)
    problem = build_problem(case, domain := build_domain(case, comm))
    ix, iy = (np.searchsorted(lines[x], domain.midpoints[:, i]) - 1 for i, x in enumerate("xy"))
    assert problem.diffusion.smallest.tolist() == section[iy, 0, ix].tolist()
