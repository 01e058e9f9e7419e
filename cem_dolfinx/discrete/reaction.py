"""A reaction f(u), as values at some sites and as the load ∫ f v."""

import numpy as np

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.forms import Forms
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.scalar import Uniform
from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.mesh.named_mesh import geometry_functions
from cem_dolfinx.parallel import Floats, total

#: A forward difference steps by this share of |u|, near √ε, where truncation and rounding balance.
#: So that the step is never 0, the second share of the largest |u| is added to |u|.
_STEP, _NEAR_ZERO = 1e-7, 1e-3


class Reaction:
    """A reaction f(u) whose sites are the nodes. That will do unless f or the capacity jumps.

    The reaction's *rate* is ∂u/∂t = f(u) / capacity.
    """

    def __init__(self, broken: BrokenSpace, forms: Forms, mass: Operator) -> None:
        self._broken, self._forms, self._mass = broken, forms, mass
        self._problem = forms.problem
        self._points, self._capacity = self._sites()

    @staticmethod
    def of(broken: BrokenSpace, forms: Forms, mass: Operator) -> "Reaction":
        """A `CellReaction` if the capacity varies or f may jump in space; else a `Reaction`."""
        reaction = forms.problem.reaction
        jumps = isinstance(reaction, Formula) and reaction.may_jump_in("xyz")
        is_smooth = isinstance(forms.problem.capacity, Uniform) and not jumps
        return (Reaction if is_smooth else CellReaction)(broken, forms, mass)

    def at(self, u: Floats) -> Floats:
        """A broken function at the sites."""
        return u

    def rate(self, values: Floats, time: float) -> Floats:
        """f(u) / capacity, for the values of u at the sites."""
        return self._problem.react(values, self._points, time) / self._capacity

    def slope(self, values: Floats, time: float) -> Floats:
        """∂ rate / ∂u at the sites, by a forward difference."""
        delta = _STEP * (np.abs(values) + _NEAR_ZERO * (self._broken.largest(values) or 1.0))
        with np.errstate(all="ignore"):
            return (self.rate(values + delta, time) - self.rate(values, time)) / delta

    def slope_of(self, u: Floats, time: float) -> Floats:
        """∂ rate / ∂u at the sites, for a broken function u."""
        return self.slope(self.at(u), time)

    def shift(self, u: Floats) -> float:
        """The shift σ at a broken function: the larger of the mean of −rate′ and min κ / diameter².

        Unlike 𝒜, 𝒜 + σM is regular whatever the boundary conditions. σ has two digits, so that like
        solves share a factorisation.
        """
        domain = self._problem.domain
        rates = np.nan_to_num(-self.slope_of(u, 0.0), posinf=0, neginf=0)
        diffusive = self._problem.least_diffusivity / np.sum((domain.upper - domain.lower) ** 2)
        return float(f"{max(self.mean(rates), diffusive):.2g}")

    def load(self, rates: Floats) -> Floats:
        """The broken load ∫ capacity · rate · v."""
        return self._mass @ rates

    def load_of(self, u: Floats, time: float) -> Floats:
        """The broken load ∫ f(u) v of a broken function."""
        return self.load(self.rate(self.at(u), time))

    def nodal(self, changes: Floats) -> Floats:
        """The broken function for some changes of u at the sites."""
        return changes

    def mean(self, values: Floats) -> float:
        """The mean over the sites."""
        return self._broken.mean(values)

    def _sites(self) -> tuple[Floats, Floats | float]:
        """The coordinates of the sites, and the capacity there."""
        assert isinstance(self._problem.capacity, Uniform)
        return self._broken.points, self._problem.capacity.value


class CellReaction(Reaction):
    """The reaction at points inside the owned cells, so that it is integrated as a source is."""

    def _sites(self) -> tuple[Floats, Floats]:
        grid = self._problem.grid
        cells, shape = grid.domain.cells[: grid.domain.owned_cells], grid.mesh.geometry
        self._function = grid.inner_function()
        self._form = compile_form(self._forms.source(self._function))
        space = self._function.function_space
        inside = space.element.interpolation_points
        self._dofs, self._nodes = space.dofmap.list[cells], grid.space.dofmap.list[cells]
        self._basis = np.asarray(grid.space.element.basix_element.tabulate(0, inside))[0, :, :, 0]
        points = geometry_functions(grid.mesh, inside)[0] @ shape.x[shape.dofmaps[0][cells]]
        capacity = grid.sampled(self._problem.capacity.expression, inside)[cells]
        return points.reshape(-1, 3), capacity.ravel()

    def at(self, u: Floats) -> Floats:
        nodal = self._problem.grid.function(self._broken.join(u)).x.array
        return (nodal[self._nodes] @ self._basis.T).ravel()

    def load(self, rates: Floats) -> Floats:
        self._function.x.array[self._dofs.ravel()] = self._capacity * rates
        return self._broken.vector(self._form)

    def nodal(self, changes: Floats) -> Floats:
        """At each node, the mean change of the cells around it, weighted by what they hold."""
        grid = self._problem.grid

        def around(values: Floats | float) -> Floats:
            means = np.reshape(values, self._dofs.shape).mean(axis=1) * grid.domain.volumes
            return grid.node_means(means[:, None])

        return self._broken.read(around(self._capacity * changes) / around(self._capacity))

    def mean(self, values: Floats) -> float:
        summed, count = total(self._broken.comm, [values.sum(), len(values)])
        return float(summed / count)
