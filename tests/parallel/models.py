"""Problems that several test modules use. Few distinct forms keep compilation short."""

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


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def nodal_error(solution, exact):
    """The largest error at a node, against a function of the coordinates."""
    space = solution.u.function_space
    local = np.abs(solution.u.x.array - exact(space.tabulate_dof_coordinates().T)).max(initial=0)
    return space.mesh.comm.allreduce(local, op=MPI.MAX)
