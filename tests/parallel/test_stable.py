"""The stable localisation: one or two layers, at any contrast and on any kind of problem."""

import numpy as np
import pytest
from models import (
    POINTS,
    G,
    channels,
    cylinder,
    energy_error,
    example_1,
    fixed,
    localized,
    mixed,
    stable,
)
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case
from cem_dolfinx.discrete.loads.lifting import HarmonicExtension

WALLS = [cem.Boundary("all", "dirichlet", G)]


def errors_by_layers(problem, layers=(1, 2), **settings):
    reference = cem.FineSpace(problem).solve()
    return [energy_error(stable(problem, layers=m, **settings), reference) for m in layers]


@pytest.mark.slow
def test_the_error_is_level_across_contrasts(comm):
    mask = cem.channel_medium((64, 64)) > 1
    errors = np.array([errors_by_layers(example_1(comm, mask, 10.0**e)) for e in (2, 5, 8)])
    assert (errors <= [1.5e-2, 6e-4]).all()
    assert (errors.max(axis=0) < 2 * errors.min(axis=0)).all()
    assert energy_error(fixed(example_1(comm, mask, 1e8), modes="auto", layers=2)) > 0.1


@pytest.mark.parametrize(("elements", "contrast"), [(10, 1e8), (20, 1e2)])
def test_the_papers_first_example(comm, data, elements, contrast):
    problem = example_1(comm, np.load(data / "medium_a.npy"), contrast)
    one, two = errors_by_layers(problem, coarse=(elements,) * 2, patch_group=None)
    assert one <= 1.5e-2
    assert two <= 6e-4


@pytest.mark.parametrize("group", [1, 3])
def test_global_patches_give_the_papers_global_basis(comm, group):
    problem = channels(comm, 24)
    settings = {"coarse": (4, 4), "modes": "auto", "layers": 3, "patch_group": group}
    ours, papers = (
        fixed(problem, **settings, localization=kind) for kind in ("stable", "truncated")
    )
    for element, mode in ((0, 0), (1, 1), (6, 2), (15, 0)):
        psi, expected = (s.basis_function(element, mode).x.array for s in (ours, papers))
        size = comm.allreduce(np.abs(expected).max(initial=0), MPI.MAX)
        np.testing.assert_allclose(psi, expected, atol=1e-8 * size)
    assert energy_error(ours) < 1e-8


def test_a_basis_function_reaches_one_layer_beyond_its_patch(comm):
    space = stable(channels(comm), layers=1, patch_group=1)
    psi = space.basis_function(0)
    distances = psi.function_space.tabulate_dof_coordinates().max(axis=1)
    reach = comm.allreduce(distances[psi.x.array != 0].max(initial=0), MPI.MAX)
    assert reach == pytest.approx(3 / 8 - 1 / 48)


def convective(comm, **given):
    return cem.Problem(cem.box_mesh(comm, (96, 96)), stabilization="supg", **given)


def inner_layer(comm):
    step, out = (
        cem.Boundary("all", "dirichlet", "y > 0.3"),
        cem.Boundary(["right", "top"], "outflow"),
    )
    return convective(comm, diffusion=1e-5, velocity=[0.8, 0.6], boundary=[step, out])


def vortex(comm):
    flow = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
    return convective(
        comm, diffusion=1e-3, velocity=flow, boundary=[cem.Boundary("all", "dirichlet", "x")]
    )


def cube(comm):
    medium = cem.channel_medium((20, 20, 20))
    return cem.Problem(cem.box_mesh(comm, (20, 20, 20)), diffusion=medium, source=1, boundary=WALLS)


def anisotropic(comm):
    medium = cem.channel_medium((64, 64), contrast=1e3)
    return channels(comm, 64, diffusion=[medium, medium / 1e3], velocity=None, boundary=WALLS)


#: A problem, its elements, and bounds on the errors with 1 and 2 layers.
KINDS = {
    "every boundary type": (lambda comm: channels(comm, 80, 1e6), (10, 10), [1e-2, 4e-4]),
    "speed 200": (
        lambda comm: channels(comm, 100, velocity=[160, 120], boundary=WALLS, stabilization="supg"),
        (10, 10),
        [6e-3, 1.2e-4],
    ),
    "inner layer": (inner_layer, (12, 12), [1e-2, 1.6e-3]),
    "vortex": (vortex, (12, 12), [6e-2, 1e-2]),
    "triangles": (lambda comm: cylinder(comm, source=1), 60, [1e-2, 1.4e-4]),
    "degree 2": (lambda comm: channels(comm, 32, degree=2), (8, 8), [1.5e-2, 6e-4]),
    "anisotropic": (anisotropic, (8, 8), [1.5e-2, 6e-4]),
    "3-D": (cube, (5, 5, 5), [1e-2]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases("every boundary type", "anisotropic")
def test_few_layers_suffice(comm, kind):
    build, coarse, bounds = KINDS[kind]
    errors = errors_by_layers(build(comm), range(1, len(bounds) + 1), coarse=coarse)
    np.testing.assert_array_less(errors, bounds)


def test_an_anisotropic_medium_gets_long_elements_and_few_modes(comm):
    space = localized(cem.MultiscaleSpace(anisotropic(comm)))
    across, along = space.settings["coarse"]
    assert along > 10 * across
    assert space.settings["modes"]["mean"] < 8
    assert energy_error(space) < 1e-3


def test_a_layer_of_spe10_needs_two_layers(comm, data, shared_path):
    ends = (("bottom", 1), ("top", 0))
    tables = {
        "mesh": {"cells": [120, 440], "size": [1200, 2200]},
        "equation": {"diffusion": {"file": str(data / "spe10_layer36.npy")}},
        "boundary": [{"on": side, "type": "dirichlet", "value": u} for side, u in ends],
        "output": {"formats": []},
    }
    summary = run_case(Case.of(tables), shared_path, comm)
    assert (summary["settings"]["localization"], summary["settings"]["layers"]) == ("stable", 2)
    assert summary["flux"]["top"] == pytest.approx(0.154422, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "stable"),
        ({"layers": 2}, "truncated"),
        ({"preset": "paper"}, "truncated"),
        ({"layers": 2, "localization": "Stable"}, "stable"),
        ({"localization": "truncated"}, "truncated"),
    ],
)
def test_the_default_follows_the_layers_and_the_preset(comm, settings, expected):
    space = cem.MultiscaleSpace(channels(comm, 24, 100), **settings)
    assert space.settings["localization"] == expected


def test_the_lifting_has_no_part_in_it(comm, monkeypatch):
    monkeypatch.setattr(HarmonicExtension, "__call__", None)
    space = stable(channels(comm))
    plain, lifted = space.solve(), space.solve(lifting=f"{G} + 50*(1 - y)")
    np.testing.assert_allclose(lifted.probe(POINTS), plain.probe(POINTS), rtol=1e-12)
    with pytest.warns(cem.AccuracyWarning, match="lifting differs"):
        space.solve(lifting=0.5)


def test_solutions_are_linear_in_the_data(comm):
    space = stable(channels(comm), layers=1)
    loads = [space.problem.load, cem.Load(values={"top": "9*x**4", "bottom": 7.0})]
    mixed_up = space.solve_many(loads, estimate=False).combine([1, 2])[0]
    single = space.solve(values={"top": f"{G} + 18*x**4", "bottom": "x + 14"}, estimate=False)
    assert mixed_up.error(single)["energy"] < 1e-9


def test_the_estimate_a_tolerance_and_enrichment_with_one_layer(comm):
    problem = channels(comm, contrast=1e8)
    space, reference = stable(problem, layers=1), cem.FineSpace(problem).solve()
    before = space.solve(estimate=False)
    error = before.error(reference)["energy"]
    assert before.error_estimate == pytest.approx(error, rel=0.2)
    iterated = space.solve(tolerance=1e-7)
    assert iterated.error(reference)["energy"] < 1e-7
    assert iterated.iterations <= 15
    unread = space.solve(estimate=False)
    assert space.enrich(rounds=2).error(reference)["energy"] < error / 100
    assert unread.error(reference)["energy"] == pytest.approx(error)


@pytest.mark.parametrize(
    "options", [{}, {"correctors": "evolving"}, {"scheme": "euler", "convection": "explicit"}]
)
@pytest.mark.quick_cases("options1")
def test_time_steps_do_not_feel_the_contrast(comm, options):
    errors = []
    for contrast in (1e4, 1e8):
        time = cem.Time(0.5, 20, G, **options)
        problem = channels(comm, 48, contrast, boundary=mixed(g=f"({G})*exp(-t)"), time=time)
        errors.append(energy_error(stable(problem)))
    assert errors[0] < 5e-3
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_the_correctors_approach_the_global_ones(comm):
    problem = channels(comm)
    one, two = (stable(problem, layers=m).localization_errors() for m in (1, 2))
    assert list(two) == ["D_a", "D_L", "N_a", "N_L"]
    assert all(two[name] < one[name] / 5 for name in two)
