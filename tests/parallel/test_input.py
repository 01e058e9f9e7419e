"""Bad input to the library raises on all ranks, with its cause."""

import warnings

import numpy as np
import pytest
from models import channels, fixed

import cem_dolfinx as cem
from cem_dolfinx import Boundary


def spoilt(value):
    medium = np.ones((8, 8))
    medium[6, 1] = value
    return medium


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"diffusion": spoilt(np.nan)},
            r"diffusion: must be finite, but is nan at \(0.1875, 0.8125\)",
        ),
        ({"diffusion": spoilt(0)}, r"diffusion: must be positive, but is 0 at \(0.1875, 0.8125\)"),
        ({"diffusion": "x - 0.5"}, "diffusion: must be positive"),
        ({"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusion": [[2, 1], [0, 2]]}, "symmetric"),
        ({"diffusion": [1, 2, 3]}, "a tensor needs 2 entries"),
        ({"diffusion": np.eye(2)}, "could be a tensor or a picture"),
        ({"diffusion": np.ones((3, 3, 3))}, "does not fit a 2-D mesh"),
        ({"diffusion": "1 + t"}, "cannot depend on t"),
        ({"velocity": [1]}, "velocity: needs 2 components"),
        ({"source": "sin(t)"}, "source: depends on t"),
        ({"source": lambda x: np.log(x[0] - 0.5 + 0j).real / (x[1] > 2)}, "source: must be finite"),
        ({"boundary": [Boundary("lft", "dirichlet")]}, "did you mean 'left'"),
        ({"boundary": [Boundary("top", "dirichlet", where="x > 2")]}, "where: selects no facet"),
        ({"boundary": [Boundary("top", "neumann", coefficient=1)]}, "only a robin condition"),
        ({"boundary": [Boundary("top", "dirichlet", "1/x")]}, r"value: must be finite.* \(0, 1\)"),
        ({"boundary": [Boundary("all", "neumann", 1)]}, "no unique solution"),
        ({"boundary": [Boundary("all", "outflow")]}, "no unique solution"),
        ({"boundary": [Boundary("all", "robin", coefficient=0)]}, "no unique solution"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_bad_problem(comm, changes, cause):
    with pytest.raises(cem.InputError, match=cause):
        fixed(channels(comm, 8, **{"diffusion": 1.0} | changes), coarse=(2, 2)).solve()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"modes": 26}, "modes: 26 is more than the 25 nodes"),
        ({"modes": 20}, "more than the 72 free fine nodes"),
        ({"layers": 0}, "layers: must be a whole number"),
        ({"coarse": (2, 2, 2)}, "needs 2 numbers"),
        ({"coarse": 65}, "more elements than the mesh has cells"),
        ({"coarse": "tags"}, "some cells have no tag"),
        ({"weight": "heavy"}, "weight: must be one of"),
        ({"petsc_options": {"ksp_type": "cg"}}, "must start with one of"),
    ],
)
def test_bad_settings(comm, settings, cause):
    with pytest.raises(cem.InputError, match=cause):
        fixed(channels(comm, 8, diffusion=1.0), **{"coarse": (2, 2)} | settings)


def test_a_probe_outside_the_mesh(comm):
    solution = cem.FineSpace(channels(comm, 8, diffusion=1.0)).solve()
    assert solution.probe([[1, 1]])[0] == pytest.approx(1 + np.e)
    with pytest.raises(cem.InputError, match=r"\[1.001, 0.5\] is outside the mesh"):
        solution.probe([[0.5, 0.5], [1.001, 0.5]])


def test_an_error_in_a_callable_on_one_rank_reaches_all(comm):
    def source(x):
        return x[0] / (1 // (comm.size - 1 - comm.rank) + 1)

    with pytest.raises(ZeroDivisionError):
        cem.FineSpace(channels(comm, 8, diffusion=1.0, source=source)).solve()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"diffusion": np.ones((16, 8))}, "coarser than the field's 8 × 16"),
        ({"boundary": [Boundary("left", "dirichlet", 1)]}, "Flow leaves through closed facets"),
        ({"lifting": "x"}, "lifting differs from the Dirichlet values"),
    ],
)
def test_warnings(comm, changes, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cem.FineSpace(channels(comm, 8, diffusion=1.0)).solve()
    with pytest.warns(cem.AccuracyWarning, match=cause):
        cem.FineSpace(channels(comm, 8, **{"diffusion": 1.0} | changes)).solve()


def test_a_zero_diffusion_names_its_remedies(comm):
    with pytest.raises(cem.InputError, match=r"must be positive.*mesh\.active.*floor"):
        channels(comm, 8, diffusion=spoilt(0))
