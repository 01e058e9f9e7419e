"""The convection-diffusion problem, its data and its time interval."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from cem_dolfinx.errors import InputError, choice, naming, warn
from cem_dolfinx.fields.coefficients import require_sign, sharp_coefficient
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.scalar import Field, FieldLike, is_number_zero
from cem_dolfinx.fields.snapshot import Snapshot
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.problem.boundary import Boundary, Conditions
from cem_dolfinx.problem.coefficients import Coefficients
from cem_dolfinx.problem.darcy_velocity import DarcyVelocity, Flow
from cem_dolfinx.problem.diffusion import Diffusion, diffusion_fields
from cem_dolfinx.problem.dispersion import Spreading, dispersivities
from cem_dolfinx.problem.domain import Domain, without_pockets
from cem_dolfinx.problem.exchanges import (
    Exchange,
    PlacedExchange,
    keyed,
    place_exchange,
    require_valid,
    require_value_alone,
    selected_cells,
)
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.velocity import Velocity, velocity_fields
from cem_dolfinx.problem.wells import Well, cells_of, placed

STABILIZATIONS = ("none", "supg", "upwind")
#: A cell Péclet number above this draws a warning: 1, with room for rounding.
_STABLE_PECLET = 1 + 1e-9


@dataclass(frozen=True, kw_only=True)
class Load:
    """The data of one solve. What is left out is zero, so loads can be added and scaled.

    Args:
        source: The source term f, a field.
        values: Boundary values g and q: one for each of the problem's conditions, or a mapping
            from the name that a condition is ``on`` to its value.
        lifting: g̃, a field that extends the Dirichlet values over the whole domain.
        wells: By name, the rate of a well of the problem, or the value of a well or an exchange of
            its flow.
        levels: By name, the level of an exchange of the problem.

    Example:
        >>> mesh, ends = cem.box_mesh(MPI.COMM_WORLD, (2, 2)), ["left", "right"]
        >>> problem = cem.Problem(mesh, diffusion=1.0, boundary=[cem.Boundary(ends, "dirichlet")])
        >>> loads = [cem.Load(source=8.0), cem.Load(values=[3.0])]  # u = 4x(1 − x), and u = 3
        >>> cem.FineSpace(problem).solve_many(loads).probe([(0.5, 0.5)]).round(6).tolist()
        [[1.0], [3.0]]
    """

    source: FieldLike = None
    values: Sequence[FieldLike] | Mapping[str | int, FieldLike] | None = None
    lifting: FieldLike = None
    wells: Mapping[str, Any] | None = None
    levels: Mapping[str, FieldLike] | None = None


class Problem:
    """capacity (∂u/∂t + decay u) − ∇·((A + dispersion)∇u) + β·∇u = source + wells + reaction(u).

    Exchanges add to the right side. A field is a number, a formula such as ``"sin(pi*x)*exp(-t)"``,
    a callable ``f(x)`` or ``f(x, t)``, an array stretched over the domain, a mapping from materials
    to numbers, a DOLFINx function or a UFL expression.

    Args:
        mesh: The fine mesh, or a `Domain` if it has named boundaries or materials. A steady
            linear problem on a restricted domain leaves out the pockets that no condition reaches.
        diffusion: A, a field; a list is a diagonal tensor, a list of lists a full one.
        velocity: β, a list of fields or a vector-valued one, which should be free of divergence;
            or a `Solution.darcy_velocity`, whose wells then act here too.
        capacity: A field: porosity times retardation, storage, or heat capacity.
        decay: A field, the rate of a first-order loss.
        dispersivity: The lengths α_L along the flow and α_T across; in 3-D perhaps a vertical one.
        wells: Sources at points or along segments, and the values that the flow's wells inject.
        exchanges: Rivers, drains, leaky layers and fixed values on cells, and the values that the
            flow's exchanges bring in.
        source: f, a field.
        reaction: A formula in ``u`` (and ``x``, ``y``, ``z``, ``t``), or a callable of ``u``.
        boundary: The conditions. Facets that none names are closed: no total flux passes.
        lifting: g̃ on the whole domain, for truncated correctors; by default the harmonic
            extension of the Dirichlet values.
        stabilization: ``"none"``, ``"supg"``, or ``"upwind"``, which keeps u within its bounds.
        degree: The degree of the Lagrange elements, 1 or 2.
        time: The time interval. Without it the problem is steady.
        clock: The constant that stands for time in UFL expressions, if any does.

    Attributes:
        load: The problem's own source, boundary values, lifting, rates and levels, as a `Load`.
        wells: The wells of the problem, and the wells and exchanges of its Darcy velocity, placed
            on the mesh, by name.
        exchanges: The problem's own exchanges, placed on the mesh, by name.
        cell_peclet: The largest |β| h / 2κ, with h and κ along the flow, when the problem or its
            latest space was made.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (4, 4))
        >>> ends = cem.Boundary(["left", "right"], "dirichlet", 0.0)
        >>> problem = cem.Problem(mesh, diffusion=1.0, source=2.0, boundary=[ends])  # u = x(1 − x)
        >>> cem.FineSpace(problem).solve().probe([(0.5, 0.5)]).round(6).tolist()
        [0.25]
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        *,
        diffusion: FieldLike,
        velocity: FieldLike = None,
        capacity: FieldLike = 1.0,
        decay: FieldLike = 0.0,
        dispersivity: Sequence[FieldLike] | None = None,
        wells: Sequence[Well] = (),
        exchanges: Sequence[Exchange] = (),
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
        self._wells = wells = [wells] if isinstance(wells, Well) else list(wells)
        decays = not is_number_zero(decay)
        has_flow = isinstance(velocity, DarcyVelocity)  # it has left out its own pockets
        if degree not in (1, 2):
            raise InputError(f"mesh.degree: must be 1 or 2, not {degree!r}")
        of_flow, given = velocity.exchanges if has_flow else (), keyed(exchanges)
        carried = {key: each for key, each in given.items() if each.name in of_flow}
        own = {key: each for key, each in given.items() if key not in carried}
        for key, each in carried.items():
            require_value_alone(key, each)
        self._value_keys = {each.name: f"{key}.value" for key, each in carried.items()}
        if domain.is_restricted and not (time or reaction is not None or decays or has_flow):
            reached = [selected_cells(Grid(domain, 1), key, each) for key, each in own.items()]
            cells = np.concatenate([cells_of(domain, wells), *reached])
            domain = without_pockets(domain, self.boundary, cells)
        self._domain, self.grid = domain, Grid(domain, degree, clock, time.end if time else None)
        self.comm, self.time = self.grid.comm, time
        self.stabilization = choice("equation.stabilization", stabilization, STABILIZATIONS)
        if self.is_upwind and degree != 1:
            raise InputError('equation.stabilization: "upwind" needs mesh.degree = 1')
        self._flow: DarcyVelocity | Flow | None = velocity if has_flow else None
        self._given = Coefficients(
            velocity=velocity_fields(self.grid, velocity),
            dispersivities=dispersivities(self.grid, dispersivity),
            diffusion=diffusion_fields(self.grid, diffusion),
            capacity=sharp_coefficient(self.grid, "equation.capacity", capacity),
            decay=sharp_coefficient(self.grid, "equation.decay", decay),
            exchanges=[place_exchange(self.grid, key, each, of_flow) for key, each in own.items()],
        )
        self._derive()
        held = [each.cells for each in self.fixed_exchanges]
        self.conditions = Conditions(self.grid, self.boundary, self.diffusion.largest, held)
        rates = {well.name: well.value if well.rate is None else well.rate for well in wells}
        self.load = Load(
            source=source,
            values=[condition.value for condition in self.boundary],
            lifting=lifting,
            wells=rates | {each.name: each.value for each in carried.values()},
            levels={each.name: each.level for each in own.values()},
        )
        self._require_distinct_names()
        self.reaction: Any = reaction
        with naming("equation.reaction"):
            if isinstance(reaction, str):
                self.reaction = Formula(reaction, "uxyzt")
            elif not (reaction is None or callable(reaction)):
                raise InputError("must be a formula or a callable of u")

        self.supg_like: Problem | None = None  # another problem, whose SUPG parameter it takes
        self.cell_peclet = 0.0
        self._note_peclet(self.largest_peclet())

    def _derive(self) -> None:
        """Work out and check all that follows from the coefficients, as they are now."""
        given, flow = self._given, None if self._flow is None else self._flow.now()
        self.velocity = Velocity(self.grid, given.velocity, flow)
        lengths, upwind = given.dispersivities, self.is_upwind
        spreading = Spreading(self.velocity, lengths, upwind) if lengths or upwind else None
        self.diffusion = Diffusion(self.grid, given.diffusion, spreading)
        self.capacity = require_sign(given.capacity, strict=True)
        self.decay = require_sign(given.decay, strict=False)
        self.wells = placed(self.domain, self._wells, self.diffusion, flow, self._value_keys)
        self.exchanges = {each.name: each for each in given.exchanges}
        for each in given.exchanges:
            require_valid(each)

    def _require_distinct_names(self) -> None:
        """Refuse a name that would stand for two fluxes."""
        labels = self.conditions.labelled.keys()
        if shared := self.wells.keys() & labels:
            raise InputError(f"boundary: {min(shared)!r} names a well too; choose another name")
        boundaries = set(map(str.lower, self.domain.boundary_names))
        for name, each in self.exchanges.items():
            if name in self.wells or name in labels or name.lower() in boundaries:
                owner = "a well" if name in self.wells else "a boundary"
                raise InputError(f"{each.key}.name: {name!r} names {owner} too; choose another")

    def snapshot(self) -> "Problem":
        """A copy whose coefficients keep the values that they have now. Each space takes one."""
        snapshot = Snapshot(self.grid.clock)
        frozen = self._with(self._given.frozen(snapshot), snapshot)
        frozen.cell_peclet = frozen.largest_peclet()
        self._note_peclet(frozen.cell_peclet)
        return frozen

    def _multiplied(self, factors: Mapping[str, Field]) -> "Problem":
        """A snapshot whose diffusion, capacity, decay and conductances are times some fields."""
        return self._with(self._given.multiplied(factors), Snapshot(self.grid.clock))

    def _raised(self) -> "Problem":
        """This snapshot with elements of the next degree, and SUPG in the place of upwinding."""
        other, grid = copy(self), self.grid
        other.grid = Grid(self.domain, grid.degree + 1, grid.clock, grid.end)
        other.velocity = self.velocity.on(other.grid)
        other.conditions = self.conditions.on(other.grid)
        other.stabilization = "supg" if self.is_upwind else self.stabilization
        other.supg_like = None
        return other

    def _with(self, given: Coefficients, snapshot: Snapshot) -> "Problem":
        """A copy with other coefficients, and with Robin coefficients as they are now."""
        other = copy(self)
        if given != self._given:
            other._given = given
            other._derive()
            other._flow = other.velocity.flow
        other.conditions = self.conditions.frozen(snapshot, other.diffusion.largest)
        return other

    @property
    def domain(self) -> Domain:
        """The domain of the solution: the given one, less any pockets that were left out."""
        return self._domain

    @property
    def is_upwind(self) -> bool:
        """Whether the stabilisation is upwinding."""
        return self.stabilization == "upwind"

    @property
    def fixed_exchanges(self) -> list[PlacedExchange]:
        """The exchanges without a conductance, which fix u on their cells."""
        return [each for each in self.exchanges.values() if each.is_fixed]

    @property
    def has_floors(self) -> bool:
        """Whether an exchange has a floor."""
        return any(each.floor for each in self.exchanges.values())

    @property
    def nonlinearity(self) -> str | None:
        """What makes the problem nonlinear, in words; None if it is linear."""
        if self.reaction is not None:
            return "a reaction"
        return "the floor of an exchange" if self.has_floors else None

    @property
    def inlet_count(self) -> int:
        """The rows of `Shapes.influx_totals`: for `Conditions.pieces`, wells and exchanges."""
        return len(self.conditions.pieces) + len(self.wells) + len(self.exchanges)

    def inlet(self, name: str) -> int:
        """The row of `Shapes.influx_totals` that belongs to a well or an exchange."""
        return len(self.conditions.pieces) + [*self.wells, *self.exchanges].index(name)

    def holder_of(self, exchange: PlacedExchange) -> int:
        """The number by which `Conditions.holder` marks the nodes that an exchange fixes."""
        return len(self.boundary) + self.fixed_exchanges.index(exchange)

    @property
    def least_diffusivity(self) -> float:
        """The minimum of λ_min(A) / capacity over the cells of all ranks."""
        ratios = self.diffusion.smallest / self.capacity.at_cells()
        return float(total(self.comm, ratios.min(initial=np.inf), MPI.MIN))

    @property
    def injection(self) -> Floats | None:
        """The fluid that a Darcy velocity adds to each owned cell in unit time; else None."""
        if (flow := self.velocity.flow) is None:
            return None
        parts = flow.recharge, *flow.wells.values()
        return sum(part.positive.spread(self.domain.owned_cells) for part in parts)  # type: ignore[return-value]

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
        """The maximum of the Péclet number |β| h / 2κ over all ranks; inf where κ is 0."""
        if not self.velocity.top_speed:
            return 0.0
        if self.diffusion.is_absent:
            return np.inf
        return float(total(self.comm, self.peclet(lengths).max(initial=0), MPI.MAX))

    def react(self, u: Floats, points: Floats, time: float) -> Floats:
        """The reaction f(u, x, t), for a value of u at each of some points."""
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
        if peclet != self.cell_peclet and peclet > _STABLE_PECLET and self.stabilization == "none":
            size = "infinite" if peclet == np.inf else f"{peclet:.3g}"
            warn(
                f"The cell Péclet number is {size}, above 1, so even the fine solution may "
                'oscillate. Use SUPG (stabilization = "supg") or "upwind", or refine the mesh.'
            )
        self.cell_peclet = peclet
