"""Probes give the value at their point, whatever the units and the shape of the cells."""

import numpy as np
import pytest

import cem_dolfinx as cem


def linear(mesh, formula="x", **given):
    boundary = [cem.Boundary("all", "dirichlet", formula)]
    return cem.FineSpace(cem.Problem(mesh, diffusion=1.0, boundary=boundary, **given))


def test_points_that_print_alike_are_told_apart(comm):
    solution = linear(cem.box_mesh(comm, (4, 4))).solve()
    with np.printoptions(precision=2):
        for x in (0.496, 0.504):
            assert solution.probe([np.array([x, 0.5])])[0] == pytest.approx(x)
