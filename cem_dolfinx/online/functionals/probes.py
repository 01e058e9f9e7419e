"""The values of u at points, as linear functionals."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.mesh.point_location import as_points, locate
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, total


def probes(span: Span, points: ArrayLike) -> Functional:
    """The functional whose row i is u at point i. A span remembers its latest ones."""
    points = as_points(span.problem.domain, points)
    key = "probes", points.tobytes()
    return span.functionals.get(
        key, lambda: Functional(span.comm, key, _interpolation(span.broken, points))
    )


def _interpolation(broken: BrokenSpace, points: Floats) -> sp.csr_array:
    """This rank's columns of the matrix that takes a broken function to its values at points."""
    grid = broken.grid
    mine, cells, reference = locate(grid.domain, points)
    around = grid.space.dofmap.list[cells]
    basis = grid.space.element.basix_element.tabulate(0, reference)
    numbers, weights = (np.zeros((len(points), around.shape[1]), kind) for kind in (int, float))
    numbers[mine], weights[mine] = grid.numbers[around], np.reshape(basis, around.shape)
    nodes, columns = np.unique(total(grid.comm, numbers).ravel(), return_inverse=True)
    rows = np.repeat(np.arange(len(points)), around.shape[1])
    nodal = sp.csr_array((total(grid.comm, weights).ravel(), (rows, columns)))
    copies = np.flatnonzero(np.isin(broken.numbers, nodes))
    places = np.searchsorted(nodes, broken.numbers[copies]), copies
    mean = sp.csr_array((1 / broken.multiplicity[copies], places), (len(nodes), broken.size))
    return nodal @ mean
