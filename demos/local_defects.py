"""Monte Carlo with local defects: how much does one crack change the flow through a rock?

    −∇·(κ∇u) = 0   in the unit square,      u = 1 on the left,   u = 0 on the right,

with closed walls above and below. Each sample adds a short, highly conducting crack at a random
place. `updated` redoes only the elements that the crack meets and the patches that hold them, and
the space of the intact rock stays valid for the next sample.

A crack can only raise the flow. Most raise it by less than 1 %, and the worst by several times the
median. A fine solve of that one confirms its flow to 10⁻⁵.
"""

from mpi4py import MPI

import numpy as np

import cem_dolfinx as cem
from cem_dolfinx import pictures

CELLS, SAMPLES, LENGTH = 120, 20, 10

domain = cem.Domain(cem.box_mesh(MPI.COMM_WORLD, (CELLS, CELLS)))
ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
rock = cem.channel_medium((CELLS, CELLS), contrast=1e4, roughness=0.3)

space = cem.MultiscaleSpace(cem.Problem(domain, diffusion=rock, boundary=ends), coarse=(12, 12))
intact = space.solve().flux("right")


def cracked(row: int, column: int) -> cem.Problem:
    """The problem with a crack along x that starts in some cell."""
    medium = rock.copy()
    medium[row, column : column + LENGTH] = 1e4
    return cem.Problem(domain, diffusion=medium, boundary=ends)


rng = np.random.default_rng(0)  # the same on all ranks
places = rng.integers([CELLS, CELLS - LENGTH], size=(SAMPLES, 2))
flows = np.array(
    [space.updated(cracked(*place)).solve(estimate=False).flux("right") for place in places]
)
gains = flows / intact - 1

worst = space.updated(cracked(*places[gains.argmax()]))
solution, reference = worst.solve(), cem.FineSpace(worst.problem).solve()
confirmed = reference.flux("right")
if domain.comm.rank == 0:
    print(f"flow through the intact rock: {intact:.6f}")
    print(f"gain by a crack: median {np.median(gains):.2%}, largest {gains.max():.2%}")
    print(f"largest flow: {flows.max():.6f}, and on the fine mesh {confirmed:.6f}")
pictures.solution("results/local_defects/worst.png", worst, solution, reference)
