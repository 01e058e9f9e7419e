"""Boundary conditions, and the facets on which each one holds."""

from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from cem_dolfinx.errors import InputError, choice, naming
from cem_dolfinx.fields.coefficients import constant_in_time
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.on_facets import surface_field
from cem_dolfinx.fields.scalar import Field, FieldLike, is_number_zero
from cem_dolfinx.fields.snapshot import Snapshot
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.parallel import Indices, collective, distinct, total

TYPES = ("dirichlet", "neumann", "robin", "outflow", "open")


@dataclass(frozen=True)
class Boundary:
    """A boundary condition. A later one overrides an earlier one on the facets that they share.

    ============= ==============================================
    ``dirichlet`` u = value
    ``neumann``   ν·(A∇u − βu) = value
    ``robin``     coefficient·u + ν·(A∇u − βu) = value
    ``outflow``   ν·A∇u = value
    ``open``      ν·A∇u = 0 where the flow leaves; where it
                  enters, it brings u = value
    ============= ==============================================

    Args:
        on: A name or tag of the domain's boundary, or several.
        type: ``"dirichlet"``, ``"neumann"``, ``"robin"``, ``"outflow"`` or ``"open"``.
        value: The right side of the condition, the paper's g or q. It may depend on time.
        coefficient: The factor of u in a ``robin`` condition, the paper's b.
        where: A formula or a callable that is true at the midpoints of the facets to keep.
        name: The name under which `Solution.flux` and the budget report this condition.

    Example:
        >>> fixed = cem.Boundary("left", "dirichlet", 1.0)
        >>> heated = cem.Boundary("right", "neumann", 2.0)  # so u = 1 + 2x
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (2, 2))
        >>> problem = cem.Problem(mesh, diffusion=1.0, boundary=[fixed, heated])
        >>> cem.FineSpace(problem).solve().probe([(1.0, 0.5)]).round(6).tolist()
        [3.0]
    """

    on: str | int | Sequence[str | int]
    type: str
    value: FieldLike = 0.0
    _: KW_ONLY
    coefficient: FieldLike = None
    where: FieldLike = None
    name: str | None = None

    @property
    def label(self) -> str | None:
        """``name`` or, without one, a text like ``"left where y < 1"`` for a formula ``where``."""
        if self.name is None and isinstance(self.where, str):
            return f"{' and '.join(self.names)} where {self.where.strip()}"
        return self.name

    @property
    def names(self) -> list[str]:
        """The entries of ``on``, as texts."""
        several = isinstance(self.on, Sequence) and not isinstance(self.on, str)
        return [str(name) for name in (self.on if several else [self.on])]  # type: ignore[union-attr]

    @property
    def is_wall(self) -> bool:
        """Whether this is ``neumann`` with the value 0, as on facets without a condition."""
        is_zero = self.value is None or is_number_zero(self.value)
        return is_zero and self.type.strip().lower() == "neumann"


@dataclass(frozen=True)
class Part:
    """A condition with the owned facets on which it holds, less those that later ones override."""

    key: str
    type: str
    facets: Indices
    coefficient: Field | None


class Conditions:
    """The boundary conditions of a problem, laid on its grid.

    Attributes:
        parts: A `Part` for each condition, in the user's order.
        closed: The facets that no condition names, through which nothing passes.
        dirichlet: The boundary facets with a Dirichlet condition.
        inner: The facets inside the mesh with a Dirichlet condition.
        natural: The boundary facets without a Dirichlet condition, the paper's Γ_N.
        labelled: The facets on which the conditions with each `Boundary.label` hold.
        holder: For each local node, what fixes its value: the index of the last Dirichlet part that
            touches it, the number of parts plus the index of a set of ``held`` cells, or else -1.

    Args:
        grid: The fine grid.
        conditions: The user's conditions.
        diffusion: What ``diffusion`` stands for in a formula.
        held: Sets of owned cells on which u is given. They override the conditions.
    """

    def __init__(
        self,
        grid: Grid,
        conditions: Sequence[Boundary],
        diffusion: Field,
        held: Sequence[Indices] = (),
    ) -> None:
        self.grid, self._given = grid, conditions
        facets, holder = assigned(grid.domain, conditions)
        self.parts = [
            _part(grid, f"boundary[{index}]", condition, facets[holder == index], diffusion)
            for index, condition in enumerate(conditions)
        ]
        fixed = [index for index, part in enumerate(self.parts) if part.type == "dirichlet"]
        self.closed, self.natural = facets[holder < 0], facets[~np.isin(holder, fixed)]
        self.dirichlet = np.setdiff1d(grid.domain.exterior, self.natural)
        self.inner = np.setdiff1d(facets, grid.domain.exterior)
        self.labelled: dict[str, Indices] = {}
        for condition, part in zip(conditions, self.parts, strict=True):
            if (label := condition.label) is not None:
                if label in grid.domain.boundary_names:
                    raise InputError(f"{part.key}.name: the mesh has a boundary {label!r} already")
                earlier = self.labelled.get(label, part.facets)
                self.labelled[label] = np.union1d(earlier, part.facets)
        self._held, self.holder = held, self._holder(grid, held)

    def _holder(self, grid: Grid, held: Sequence[Indices]) -> Indices:
        holder = np.full(len(grid.points), -1)
        for index, part in enumerate(self.parts):
            if part.type == "dirichlet":
                holder[grid.on_facets(part.facets)] = index
        for index, cells in enumerate(held, len(self.parts)):
            holder[grid.on_cells(cells)] = index
        return holder

    def on(self, grid: Grid) -> "Conditions":
        """The conditions for a grid with the same mesh, and any degree."""
        other = copy(self)
        other.grid, other.holder = grid, self._holder(grid, self._held)
        return other

    def frozen(self, snapshot: Snapshot, diffusion: Field) -> "Conditions":
        """The conditions with their Robin coefficients as they are now."""
        frozen = copy(self)
        frozen.parts = [
            replace(part, coefficient=part.coefficient and snapshot.of(part.coefficient, diffusion))
            for part in self.parts
        ]
        return frozen

    @cached_property
    def outlets(self) -> dict[str, Indices]:
        """The facets of the conditions, each once: by label, or else by first name in ``on``."""
        domain, found = self.grid.domain, dict(self.labelled)
        for condition, part in zip(self._given, self.parts, strict=True):
            rest = part.facets
            for name in condition.names if condition.label is None else ():
                own = np.isin(rest, np.append(domain.facets(name), domain.inner_facets(name)))
                found[name], rest = np.append(found.get(name, rest[:0]), rest[own]), rest[~own]
        return {name: np.sort(facets) for name, facets in found.items()}

    @cached_property
    def pieces(self) -> list[tuple[int, Indices]]:
        """The natural parts, cut so that each named boundary is a union of pieces.

        A piece is the index of its part and its facets.
        """
        domain, pieces = self.grid.domain, []
        named = [domain.facets(name) for name in domain.boundary_names]
        for index, part in enumerate(self.parts):
            if part.type != "dirichlet":
                members = np.array([np.isin(part.facets, facets) for facets in named]).T
                kinds = np.unique(members, axis=0)
                kinds = np.unique(np.concatenate(self.grid.comm.allgather(kinds)), axis=0)
                pieces += [(index, part.facets[(members == kind).all(axis=1)]) for kind in kinds]
        return pieces


def assigned(domain: NamedMesh, conditions: Sequence[Boundary]) -> tuple[Indices, Indices]:
    """The boundary facets and inner Dirichlet ones, and the index of each one's condition or -1."""
    selected = [_select(domain, f"boundary[{i}]", each) for i, each in enumerate(conditions)]
    facets = distinct([domain.exterior, *selected])
    holder = np.full(len(facets), -1)
    for index, found in enumerate(selected):
        holder[np.isin(facets, found)] = index
    return facets, holder


def _select(domain: NamedMesh, key: str, condition: Boundary) -> Indices:
    if not isinstance(condition, Boundary):
        raise InputError(f"{key}: must be a Boundary, not a {type(condition).__name__}")
    kind, facets = choice(f"{key}.type", condition.type, TYPES), domain.exterior[:0]
    with naming(f"{key}.on"):
        for name in condition.names:
            found, inner = domain.facets(name), domain.inner_facets(name)
            if kind == "dirichlet":
                found = np.union1d(found, inner)
            usable, inside = total(domain.comm, [len(found), len(inner)])
            if not usable and (inside or not domain.is_restricted):
                raise InputError(
                    f"{name!r} has no facet on the boundary of the mesh; "
                    "only a dirichlet condition can hold inside it"
                    if inside
                    else f"{name!r} has no facet in the mesh; lines or surfaces with that tag are "
                    "not edges or faces of cells"
                )
            facets = np.union1d(facets, found)
    if (where := condition.where) is not None:
        x = domain.facet_midpoints(facets).T
        with collective(domain.comm), naming(f"{key}.where"):
            if isinstance(where, str):
                keep = Formula(where, "xyz")(x=x[0], y=x[1], z=x[2])
            else:
                keep = where(x)
            facets = facets[np.broadcast_to(keep, facets.shape).astype(bool)]
    if not total(domain.comm, len(facets)) and not (domain.is_restricted and condition.is_wall):
        cause = " on the boundary of the active cells" if domain.is_restricted else ""
        raise InputError(f"{key}.{'on' if where is None else 'where'}: selects no facet{cause}")
    return facets


def _part(grid: Grid, key: str, condition: Boundary, facets: Indices, diffusion: Field) -> Part:
    kind = choice(f"{key}.type", condition.type, TYPES)
    if condition.coefficient is None:
        return Part(key, kind, facets, None)
    if kind != "robin":
        raise InputError(f"{key}.coefficient: only a robin condition has one; this is {kind}")
    field = surface_field(grid, f"{key}.coefficient", condition.coefficient, facets, diffusion)
    constant_in_time(field).update(grid.domain.cells)
    return Part(key, kind, facets, field)
