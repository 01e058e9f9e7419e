"""Problems that several test modules use. Few distinct forms keep compilation short."""

import warnings
from importlib.resources import files

import numpy as np
from mpi4py import MPI

import cem_dolfinx as cem

G = "x**2 + exp(x*y)"
FLOW = ["1 + 3*y**2 + 2.0*(0.5 - x)", "0.5 - 2*x + 2.0*y"]
SOURCE = "40*x*(1 - y)"
POINTS = [[0.25, 0.125], [0.5, 0.5], [0.875, 0.3125], [0.0625, 0.75], [0.69, 0.94]]


def mixed(g=G, q="1 + y"):
    return [
        cem.Boundary("top", "dirichlet", g),
        cem.Boundary("left", "neumann", -1.0),
        cem.Boundary("right", "outflow", q),
        cem.Boundary("bottom", "robin", "x", coefficient="diffusion + 5"),
    ]


def channels(comm, cells=48, contrast=1e4, mesh=None, **changes):
    """Channels and inclusions in a flow, with all four types of boundary condition."""
    given = {
        "diffusion": cem.channel_medium((cells, cells), contrast=contrast, roughness=0.2),
        "velocity": FLOW,
        "source": SOURCE,
        "boundary": mixed(),
    }
    return cem.Problem(mesh or cem.box_mesh(comm, (cells, cells)), **given | changes)


def fixed(problem, **changes):
    """A space in which nothing is chosen automatically."""
    given = {"coarse": (8, 8), "modes": 3, "layers": 3, "patch_group": 2}
    return cem.MultiscaleSpace(problem, **given | changes)


def stable(problem, **changes):
    """A stable space that is truly localised."""
    given = {"modes": "auto", "layers": 2, "localization": "stable"}
    return localized(fixed(problem, **given | changes))


def localized(space):
    """A space none of whose patches covers the domain, which would give the fine solution."""
    patches = space._offline.cover.patches
    assert patches.sum(axis=1).max() < patches.shape[1]
    return space


def example_1(comm, mask, contrast):
    """The paper's first example, on a medium that is 1 where a mask is 0."""
    return cem.Problem(
        cem.box_mesh(comm, mask.shape),
        diffusion=np.where(mask, contrast, 1.0),
        velocity=["cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"],
        source="min(abs(x - 0.5), abs(y - 0.5)) < 1/8 and max(abs(x - 0.5), abs(y - 0.5)) < 3/8",
        boundary=[cem.Boundary("all", "dirichlet", G)],
        lifting=G,
    )


def cylinder(comm, **changes):
    """Diffusion through channels, on the triangles around a cylinder."""
    domain = cem.read_mesh(str(files("cem_dolfinx") / "examples" / "cylinder.msh"), comm)
    ends = [cem.Boundary("inlet", "dirichlet", 1.0), cem.Boundary("outlet", "dirichlet", 0.0)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*coarser than the field")
        return cem.Problem(domain, diffusion=cem.channel_medium((16, 16)), boundary=ends, **changes)


def energy_error(space, reference=None):
    reference = reference or cem.FineSpace(space.problem).solve()
    return space.solve(estimate=False).error(reference)["energy"]


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def nodal_error(solution, exact):
    """The largest error at a node, against a function of the coordinates."""
    space = solution.u.function_space
    local = np.abs(solution.u.x.array - exact(space.tabulate_dof_coordinates().T)).max(initial=0)
    return space.mesh.comm.allreduce(local, op=MPI.MAX)
