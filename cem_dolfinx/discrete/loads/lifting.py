"""How Dirichlet values go on into the domain: harmonically, or as a constant, the level of u."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
import scipy.sparse as sp

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.fields.scalar import FieldLike, as_field
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.solvers import Options, Solver

#: The default PETSc options of the harmonic extension: CG with multigrid, nearly to rounding.
_LAPLACE_OPTIONS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
#: In the choice of a level, a value below this share of those that it is compared with counts as 0.
_NEGLIGIBLE = 1e-6
#: The distances, two a decade, at which a root is bracketed, as u may have any units; and the share
#: of the distance to which it is then found.
_DISTANCES, _ROOT_TOLERANCE = np.logspace(-12, 12, 49), 1e-12


class HarmonicExtension:
    """Solves Δg̃ = 0 with g̃ = g at the Dirichlet nodes. It remembers its last result."""

    def __init__(self, discrete: DiscreteProblem, options: Options) -> None:
        self._broken, self._forms, self._options = discrete.broken, discrete.forms, options
        self._last = (np.zeros(len(self._broken.fixed_nodes)),) * 2

    def __call__(self, values: Floats) -> Floats:
        """The extension of values at the owned nodes, which are zero but at the Dirichlet ones."""
        broken, fixed = self._broken, self._broken.fixed_nodes
        if not broken.largest(values):
            return values
        if not (span := Range.of(broken.comm, values[fixed])).width:
            return np.full(len(values), span.low)
        if broken.largest(values - self._last[0]):
            laplacian, solver = self._laplace
            load = -broken.gather.add(laplacian @ broken.read(values))
            self._last = values, np.where(fixed, values, solver.solve(np.where(fixed, 0, load)))
        return self._last[1]

    @cached_property
    def _laplace(self) -> tuple[sp.csr_array, Solver]:
        laplacian = self._broken.matrix(self._forms.laplacian())
        options = self._options.scope("lifting", _LAPLACE_OPTIONS)
        return laplacian, Solver(self._broken.coupled(laplacian), options)


def nodal_values(discrete: DiscreteProblem, initial: FieldLike, time: float) -> Floats:
    """An initial value at some time, as a broken function."""
    grid, broken = discrete.grid, discrete.broken
    grid.set_time(time)
    field = as_field(grid, "time.initial", initial)
    u = broken.read(field.at_nodes(np.arange(grid.nodes.size_local)))
    broken.require_finite(u, "time.initial:")
    return u


def initial_level(discrete: DiscreteProblem, u: Floats) -> float:
    """The level of a run that starts from a broken function: its least value.

    If the largest value is all but zero, the level is the largest. So a tail towards zero, which a
    reaction front grows from, keeps its digits.
    """
    span = Range.of(discrete.comm, u)
    return span.high if abs(span.high) < _NEGLIGIBLE * abs(span.low) else span.low


def steady_level(discrete: DiscreteProblem, shape: Shapes) -> float:
    """A constant near the steady u of one shape. From degrees to kelvins, it moves as u does.

    The level is the middle of the Dirichlet values or, without any, the constant at which all that
    enters the domain leaves it or reacts.
    """
    broken, problem = discrete.broken, discrete.problem
    if (span := Range.of(broken.comm, shape.lifting[broken.fixed])).width >= 0:
        return span.low + span.width / 2
    losses = discrete.operator.image(np.ones(1))
    sums = [np.sum(shape.source + shape.influx), losses.sum(), np.abs(losses).sum()]
    gain, loss, size = total(broken.comm, sums).tolist()
    level = gain / loss if loss > _NEGLIGIBLE * size else 0.0
    if problem.reaction is None:
        return level

    def balance(u: float) -> float:
        reacted = discrete.reaction.load_of(np.full(broken.size, u), 0.0)
        return gain - loss * u + float(total(broken.comm, reacted.sum()))

    return _stable_root(balance, level)


def _stable_root(balance: Callable[[float], float], start: float) -> float:
    """The first zero on the way that u′ = balance(u) takes from a start; that start if none."""
    near, sign = start, np.sign(balance(start))
    for distance in _DISTANCES if abs(sign) == 1 else ():
        far = start + sign * distance
        if not np.isfinite(value := balance(far)):
            break
        if sign * value <= 0:
            return scipy.optimize.brentq(
                balance, near, far, xtol=_ROOT_TOLERANCE * distance, disp=False
            )
        near = far
    return start
