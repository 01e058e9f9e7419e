"""The convection-diffusion problem, its data and its time interval."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from cem_dolfinx.errors import AccuracyWarning, InputError, choice, naming
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.problem.active import without_pockets
from cem_dolfinx.problem.boundary import Boundary, Conditions
from cem_dolfinx.problem.coefficients import Diffusion, Velocity
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.problem.fields import FieldLike
from cem_dolfinx.problem.formula import Formula
from cem_dolfinx.problem.grid import Grid
from cem_dolfinx.problem.snapshot import Snapshot
from cem_dolfinx.problem.time import Time


@dataclass(frozen=True, kw_only=True)
class Load:
    """The data of one solve. What is left out is zero, so loads can be added and scaled.

    Args:
        source: The paper's f.
        values: Boundary values g and q: one for each of the problem's conditions, or a mapping
            from the name that a condition is ``on`` to its value.
        lifting: g̃ on the whole domain, as in `Problem`.
    """

    source: FieldLike = None
    values: Sequence[FieldLike] | Mapping[str | int, FieldLike] | None = None
    lifting: FieldLike = None


class Problem:
    """∂u/∂t − ∇·(A∇u) + β·∇u = source + reaction(u), with boundary conditions.

    A field is a number, a formula such as ``"sin(pi*x)*exp(-t)"``, a callable ``f(x)`` or
    ``f(x, t)``, an array stretched over the domain, a mapping from materials to numbers, a DOLFINx
    function or a UFL expression.

    Args:
        mesh: The fine mesh, or a `Domain` if it has named boundaries or materials. A steady
            linear problem on a restricted domain leaves out the pockets that no condition reaches.
        diffusion: A, a field; a list is a diagonal tensor, a list of lists a full one.
        velocity: β, a list of fields or a vector-valued one. It should be free of divergence.
        source: f, a field.
        reaction: A formula in ``u`` (and ``x``, ``y``, ``z``, ``t``), or a callable of ``u``.
        boundary: The conditions. Facets that none names are closed: no total flux passes.
        lifting: g̃ on the whole domain, for truncated correctors; by default the harmonic
            extension of the Dirichlet values.
        stabilization: ``"none"`` or ``"supg"``.
        degree: That of the Lagrange elements, 1 or 2.
        time: The time interval. Without it the problem is steady.
        clock: The constant that stands for time in UFL expressions, if any does.

    Attributes:
        load: The problem's own data.
        cell_peclet: The largest |β| h / 2κ, with h and κ along the flow, when the problem or its
            latest space was made.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        *,
        diffusion: FieldLike,
        velocity: FieldLike = None,
        source: FieldLike = None,
        reaction: str | Callable[[Floats], Floats] | None = None,
        boundary: Sequence[Boundary] = (),
        lifting: FieldLike = None,
        stabilization: str = "none",
        degree: int = 1,
        time: Time | None = None,
        clock: fem.Constant | None = None,
    ) -> None:
        domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        self.boundary = [boundary] if isinstance(boundary, Boundary) else list(boundary)
        if domain.is_restricted and time is None and reaction is None:
            domain = without_pockets(domain, self.boundary)
        self.grid = Grid(domain, degree, clock, time.end if time else None)
        self.comm, self.time = self.grid.comm, time
        self.stabilization = choice("equation.stabilization", stabilization, ("none", "supg"))
        self.diffusion = Diffusion.of(self.grid, diffusion)
        self.velocity = Velocity.of(self.grid, velocity)
        self.conditions = Conditions(self.grid, self.boundary, self.diffusion.largest)
        self.load = Load(source=source, values=[b.value for b in self.boundary], lifting=lifting)
        self.reaction: Any = reaction
        with naming("equation.reaction"):
            if isinstance(reaction, str):
                self.reaction = Formula(reaction, "uxyzt")
            elif not (reaction is None or callable(reaction)):
                raise InputError("must be a formula or a callable of u")

        self.cell_peclet = 0.0
        self._note_peclet(self.largest_peclet())

    def snapshot(self) -> "Problem":
        """A copy whose coefficients keep the values that they have now. Each space takes one."""
        snapshot, frozen = Snapshot(), copy(self)
        frozen.diffusion = self.diffusion.frozen(snapshot)
        frozen.velocity = self.velocity.frozen(snapshot)
        frozen.conditions = self.conditions.frozen(snapshot, frozen.diffusion.largest)
        frozen.cell_peclet = frozen.largest_peclet()
        self._note_peclet(frozen.cell_peclet)
        return frozen

    @property
    def domain(self) -> Domain:
        """The domain on which it is solved, which lacks any pockets that were left out."""
        return self.grid.domain

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The fine Lagrange space, in which solutions live."""
        return self.grid.space

    def peclet(self, lengths: Floats | None = None) -> Floats:
        """|β| h / 2κ on the cells, for lengths h that are the cells' own by default."""
        flow = self.velocity
        lengths = flow.lengths if lengths is None else lengths
        ratio = flow.speed / (2 * self.diffusion.along(flow.directions))
        return ratio[: len(lengths)] * lengths

    def largest_peclet(self, lengths: Floats | None = None) -> float:
        """The largest of `peclet` on any rank."""
        if not self.velocity.top_speed:
            return 0.0
        return float(total(self.comm, self.peclet(lengths).max(initial=0), MPI.MAX))

    def react(self, u: Floats, points: Floats, time: float) -> Floats:
        """The reaction for values at some points."""
        if isinstance(self.reaction, Formula):
            x, y, z = points.T
            return np.broadcast_to(self.reaction(u=u, x=x, y=y, z=z, t=time), u.shape)
        with collective(self.comm), np.errstate(all="ignore"):
            return np.broadcast_to(self.reaction(u), u.shape)

    def boundary_values(self, load: Load) -> list[FieldLike]:
        """A load's value for each condition; None where it has none."""
        size = len(self.boundary)
        values: list[FieldLike] = [None] * size
        if isinstance(load.values, Mapping):
            for name, value in load.values.items():
                found = [i for i, b in enumerate(self.boundary) if b.names == [str(name)]]
                if len(found) != 1:
                    raise InputError(
                        f"values: {len(found)} conditions are on {name!r} alone; "
                        "give a list with a value for each condition instead"
                    )
                values[found[0]] = value
        elif load.values is not None:
            if not isinstance(load.values, list | tuple) or len(load.values) != size:
                raise InputError(f"values: needs a list of {size}, one for each condition")
            values = list(load.values)
        return values

    def _note_peclet(self, peclet: float) -> None:
        """Take the latest cell Péclet number, and warn if it is new and too large."""
        if peclet != self.cell_peclet and peclet > 1 + 1e-9 and self.stabilization == "none":
            warnings.warn(
                f"The cell Péclet number is {peclet:.3g}, above 1, so even the fine "
                'solution may oscillate. Use SUPG (stabilization = "supg") or refine the mesh.',
                AccuracyWarning,
                stacklevel=3,
            )
        self.cell_peclet = peclet
