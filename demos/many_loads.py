"""Many sources from one offline stage: which rates of nine wells give a wanted state?

    −∇·(κ∇u) = Σ wᵢ fᵢ   in the unit square,      u = 0   on its boundary,

where each fᵢ is a narrow bell around a well. The problem is linear, so nine solutions give the one
for any rates w. Combining and probing them never touches the fine mesh: here 10,000 random rates
are tried, for those that bring u closest to a target at three sensors. A fine solve with the best
rates confirms their readings to 10⁻³.

The space is saved and loaded again, as a later run would do, on any number of ranks.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_unit_square
from scipy.spatial.distance import cdist

import cem_dolfinx as cem
from cem_dolfinx import pictures

WELLS = [(x, y) for y in (0.25, 0.5, 0.75) for x in (0.25, 0.5, 0.75)]
SENSORS, TARGET = [(0.15, 0.5), (0.6, 0.2), (0.7, 0.8)], np.array([0.1, 0.18, 0.13])

mesh = create_unit_square(MPI.COMM_WORLD, 120, 120, CellType.quadrilateral)
problem = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((120, 120), contrast=1e4),
    boundary=[cem.Boundary("all", "dirichlet", 0)],
)
cem.MultiscaleSpace(problem, coarse=(12, 12)).save("results/many_loads/space.h5")
space = cem.MultiscaleSpace.load("results/many_loads/space.h5", problem)


def bells(rates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The source for some rates of the wells."""
    return lambda x: rates @ (200 * np.exp(-600 * cdist(WELLS, x[:2].T) ** 2))


responses = space.solve_many([cem.Load(source=bells(unit)) for unit in np.eye(len(WELLS))])
rates = np.random.default_rng(0).uniform(size=(10_000, len(WELLS)))  # the same on all ranks
candidates = responses.combine(rates)
readings = candidates.probe(SENSORS)
best = int(np.linalg.norm(readings - TARGET, axis=1).argmin())

reference = cem.FineSpace(problem).solve(source=bells(rates[best]))
confirmed = reference.probe(SENSORS)
if mesh.comm.rank == 0:
    print("best rates:   ", rates[best].round(2))
    print("target:       ", TARGET)
    print("their reading:", readings[best].round(5))
    print("fine solution:", confirmed.round(5))
pictures.solution("results/many_loads/best.png", space, candidates[best], reference)
