"""Wells: sources at a point or along a segment, and the wells that a Darcy flow brings."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import basix
import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.mesh.point_location import Candidates
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.darcy_velocity import CellAmounts, Flow
from cem_dolfinx.problem.diffusion import Diffusion

#: A segment along a cell's facet counts as in the cell up to this share of its size outside it.
NEAR = 1e-7
#: A cell that holds less than this share of a segment only touches it, and gets none of the rate.
_TOUCH = 1e-10


@dataclass(frozen=True)
class Well:
    """A source with ``at`` and ``rate``; or the ``value`` that a well of a Darcy flow injects.

    A rate or a value is a number, a formula in ``t``, a `Series` or a callable of ``t``.

    Args:
        name: The name under which `Solution.flux` gives what leaves through the well.
        at: The position of the well. The cells that hold it share the rate equally.
        rate: The amount that the well adds in unit time.
        to: The other end of a segment, along which the rate is shared as the cells conduct.
        value: For a well of the problem's Darcy velocity, the u of what it injects.

    Example:
        >>> mesh, well = cem.box_mesh(MPI.COMM_WORLD, (4, 4)), cem.Well("in", (0.4, 0.4), 3.0)
        >>> drain = cem.Boundary("left", "dirichlet", 0.0)
        >>> problem = cem.Problem(mesh, diffusion=1.0, wells=[well], boundary=[drain])
        >>> solution = cem.FineSpace(problem).solve()
        >>> round(solution.flux("in"), 6), round(solution.flux("left"), 6)
        (-3.0, 3.0)
    """

    name: str
    at: Sequence[float] | None = None
    rate: Any = None
    _: KW_ONLY
    to: Sequence[float] | None = None
    value: Any = None

    def __post_init__(self) -> None:
        for key in ("at", "to"):  # the caller may go on to change its list or array
            object.__setattr__(self, key, copy(getattr(self, key)))


@dataclass(frozen=True, eq=False)
class PlacedWell:
    """A well on the mesh. It adds its rate or value times ``fed``, and takes u times ``drawn``.

    Attributes:
        key: The key by which messages name the well's rate or value.
        is_of_flow: Whether the well moves fluid, so that what it injects displaces u.
        is_screen: Whether it is a line, whose cells share the rate by their diffusion.
        is_exchange: Whether it is an exchange of the flow, whose value may vary in space.
    """

    name: str
    key: str
    is_of_flow: bool
    fed: CellAmounts
    drawn: CellAmounts
    is_screen: bool = False
    is_exchange: bool = False


def placed(
    domain: NamedMesh,
    wells: Sequence[Well],
    diffusion: Diffusion,
    flow: Flow | None,
    keys: Mapping[str, str],
) -> dict[str, PlacedWell]:
    """The wells of a problem, and the wells and exchanges of its flow, by name.

    ``keys`` has the key by which messages name the value of an exchange of the flow.
    """
    moved, exchanges = (flow.wells, flow.exchanges) if flow is not None else ({}, ())
    found = {
        name: PlacedWell(
            name,
            keys.get(name, f"wells[{name!r}]"),
            is_of_flow=True,
            fed=each.positive,
            drawn=each.times(-1).positive,
            is_exchange=name in exchanges,
        )
        for name, each in moved.items()
    }
    for index, well in enumerate(wells):
        key = f"well[{index}]"
        _check_name(key, well, [w.name for w in wells[:index]], domain)
        if well.name in exchanges:
            raise InputError(f"{key}.name: {well.name!r} is an exchange of the flow, not a well")
        if well.name in moved:
            _check_of_flow(key, well, bool(total(domain.comm, len(found[well.name].fed.cells))))
            found[well.name] = replace(found[well.name], key=f"{key}.value")
        else:
            _check_own(key, well, list(moved))
            shares = _shares(domain, key, well, diffusion)
            nothing = CellAmounts(shares.cells[:0], shares.amounts[:0])
            is_line = well.to is not None and not np.array_equal(well.to, np.asarray(well.at))
            found[well.name] = PlacedWell(well.name, f"{key}.rate", False, shares, nothing, is_line)
    return found


def cells_of(domain: NamedMesh, wells: Sequence[Well]) -> Indices:
    """The owned cells that hold a well, among the wells with a position ``at``."""
    held = [
        _held(domain, f"well[{index}]", well).cells
        for index, well in enumerate(wells)
        if isinstance(well, Well) and well.at is not None
    ]
    return np.concatenate([domain.cells[:0], *held])


def _check_name(key: str, well: Well, taken: list[str], domain: NamedMesh) -> None:
    if not isinstance(well, Well):
        raise InputError(f"{key}: must be a Well, not a {type(well).__name__}")
    if not isinstance(well.name, str) or not well.name.strip():
        raise InputError(f"{key}.name: must be a text, not {well.name!r}")
    if well.name in taken or well.name in domain.boundary_names:
        owner = "another well" if well.name in taken else "a boundary"
        raise InputError(f"{key}.name: {well.name!r} is the name of {owner}; choose another")


def _check_of_flow(key: str, well: Well, injects: bool) -> None:
    for name in ("at", "to", "rate"):
        if getattr(well, name) is not None:
            raise InputError(
                f"{key}.{name}: {well.name!r} is a well of the flow, which places it and gives "
                "its rate. Give it a value alone, or give a well of your own another name"
            )
    if well.value is not None and not injects:
        raise InputError(f"{key}.value: {well.name!r} injects nothing in the flow; leave it out")


def _check_own(key: str, well: Well, of_flow: list[str]) -> None:
    if well.value is not None:
        known = f"its wells are: {', '.join(of_flow)}" if of_flow else "there is no such well"
        raise InputError(
            f"{key}.value: {well.name!r} must be a well of a darcy velocity, but {known}. "
            "A well of this problem takes at and rate"
        )
    for name in ("at", "rate"):
        if getattr(well, name) is None:
            raise InputError(f"{key}.{name}: is missing")


def _shares(domain: NamedMesh, key: str, well: Well, diffusion: Diffusion) -> CellAmounts:
    """The share of each cell in a well's rate."""
    cells, weights = _held(domain, key, well)
    if well.to is not None and (axis := np.subtract(well.to, well.at, dtype=float)).any():  # type: ignore[arg-type]
        tensors, along = diffusion.tensors(cells), axis / np.linalg.norm(axis)
        across = np.trace(tensors, axis1=1, axis2=2) - tensors @ along @ along
        weights = weights * across
    return CellAmounts(cells, weights / total(domain.comm, weights.sum()))


def _held(domain: NamedMesh, key: str, well: Well) -> CellAmounts:
    """The owned cells that hold a well, each with its share of the segment, or 1 for a point."""
    start = _point(domain, f"{key}.at", well.at)
    end = start if well.to is None else _point(domain, f"{key}.to", well.to)
    if (start == end).all():
        near = Candidates.of(domain, start[None])
        cells = near.cells[near.excess <= 0]
        held = CellAmounts(cells, np.ones(len(cells)))
    else:
        held = _crossed(domain, start, end)
    if not total(domain.comm, len(held.cells)):
        where = "the active cells" if domain.is_restricted else "the mesh"
        raise InputError(f"{key}.at: the well at {start.tolist()} lies outside {where}")
    return held


def _point(domain: NamedMesh, key: str, given: Any) -> Floats:
    try:
        point = np.array(given, dtype=float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (domain.dim,) or not np.isfinite(point).all():
        raise InputError(f"{key}: must be a point with {domain.dim} finite coordinates")
    return point


def _crossed(domain: NamedMesh, start: Floats, end: Floats) -> CellAmounts:
    """The part of a segment in each cell. Where it runs between cells, they split it equally."""
    cells, enters, leaves = _clipped(domain, start, end)
    all_enters, all_leaves = (np.concatenate(domain.comm.allgather(x)) for x in (enters, leaves))
    marks = np.unique([*all_enters, *all_leaves, 0.0, 1.0])
    middles = (marks[:-1] + marks[1:]) / 2
    holders = np.searchsorted(np.sort(all_enters), middles)
    holders -= np.searchsorted(np.sort(all_leaves), middles)
    shared = np.append(0, np.cumsum(np.diff(marks) / holders.clip(min=1)))
    return CellAmounts(cells, np.interp(leaves, marks, shared) - np.interp(enters, marks, shared))


def _clipped(domain: NamedMesh, start: Floats, end: Floats) -> tuple[Indices, Floats, Floats]:
    """The owned cells that start + s (end − start) crosses, and the s of each entry and exit."""
    dim, shape = domain.dim, domain.mesh.geometry
    middles, (low, high) = domain.midpoints[: domain.owned_cells, :dim], np.sort([start, end], 0)
    cells = np.flatnonzero((np.abs(middles - middles.clip(low, high)) <= domain.spans).all(axis=1))
    facets = np.array(basix.topology(domain.mesh.basix_cell())[dim - 1])
    corners = shape.x[shape.dofmaps[0][cells]][:, facets]
    edges = corners - corners[:, :, :1]
    normals = np.cross(edges[:, :, 1], edges[:, :, 2] if dim == 3 else [0, 0, 1])[..., :dim]
    centres = corners.mean(axis=2)[..., :dim]
    # In units of the distance from the midpoint of the cell, outwards.
    normals /= np.vecdot(normals, centres - middles[cells, None])[..., None]
    first, slope = np.vecdot(normals, start - centres), normals @ (end - start)
    is_parallel = np.abs(slope) <= NEAR
    crossing = -first / np.where(is_parallel, 1, slope)
    enters = np.where(slope < -NEAR, crossing, 0).max(axis=1, initial=0)
    leaves = np.where(slope > NEAR, crossing, 1).min(axis=1, initial=1)
    inside = (leaves - enters > _TOUCH) & ~(is_parallel & (first > NEAR)).any(axis=1)
    return cells[inside], enters[inside], leaves[inside]
