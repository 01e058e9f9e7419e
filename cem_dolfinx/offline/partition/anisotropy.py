"""The weight and the shape of elements in a medium that conducts better along some axes."""

from itertools import product

import numpy as np

from cem_dolfinx.offline.partition.elements import DIGITS
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.problem import Problem

#: The weight κ/H² of an anisotropic element is at least this share of its largest stiffness.
STIFFEST = 0.2
#: `best_sides` tries log-ratios of stiffnesses in steps of `STEP`, `STEPS` of them to either side.
STEP, STEPS = 0.5, 20


def least_weight(stiffnesses: Floats) -> Floats:
    """The floor of the weight κ/H², for the stiffnesses A_dd/H_d² along the last axis.

    The weight is their geometric mean. A larger one needs more modes along the soft axes, and a
    smaller one decays more slowly along the stiff ones. So it stays above a share of the stiffest.
    """
    return STIFFEST * np.maximum.reduce(list(np.moveaxis(stiffnesses, -1, 0)))


def best_sides(problem: Problem) -> Floats:
    """The proportions of the elements that need the fewest modes, with 1 for the first axis.

    With one anisotropy everywhere, they make all axes equally stiff. Otherwise no shape does so in
    all cells, and a cell's part of the modes grows as 1 + √(weight / stiffness) along each axis.
    """
    comm, volumes = problem.comm, problem.domain.volumes
    diagonal = problem.diffusion.diagonal[: len(volumes)]
    ratios = np.log(diagonal[:, 1:] / diagonal[:, :1])
    whole = total(comm, volumes.sum())
    typical = np.round(total(comm, volumes @ ratios) / whole, DIGITS)

    # The ranks need share only a histogram of how the cells depart from the typical ratios.
    bins, axes = 2 * STEPS + 1, len(typical)
    departures = np.rint((ratios - typical) / STEP).clip(-STEPS, STEPS).astype(int) + STEPS
    shares = total(comm, np.bincount(departures @ bins ** np.arange(axes), volumes, bins**axes))
    steps = np.array([s[::-1] for s in product(range(-STEPS, STEPS + 1), repeat=axes)])
    logarithms = np.pad(STEP * steps, [(0, 0), (1, 0)])

    present = shares > 0
    stiffnesses = np.exp(logarithms[present] - logarithms[:, None])  # shapes × bins × axes
    weights = np.maximum(stiffnesses.prod(axis=-1) ** (1 / (axes + 1)), least_weight(stiffnesses))
    modes = (1 + np.sqrt(weights[..., None] / stiffnesses)).prod(axis=-1) @ shares[present] / whole
    return np.exp((np.append(0, typical) + logarithms[np.argmin(modes.round(DIGITS))]) / 2)
