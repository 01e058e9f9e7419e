"""A user may keep the function of every step of a long run."""

import pytest

import cem_dolfinx as cem


@pytest.mark.slow
def test_the_functions_of_5000_steps_are_kept(comm):
    time = cem.Time(end=5000, steps=5000, scheme="euler")
    problem = cem.Problem(cem.box_mesh(comm, (4, 4)), diffusion=1.0, source=1.0, time=time)
    kept = [solution.u for solution in cem.FineSpace(problem).steps()]
    for step in (0, 1, 2500, 5000):
        assert kept[step].x.array == pytest.approx(step)
