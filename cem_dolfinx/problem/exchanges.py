"""Exchanges: rivers, drains, leaky layers and fixed values, on some cells."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np

from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.fields.coefficients import constant_in_time
from cem_dolfinx.fields.scalar import Cellwise, Field, FieldLike, as_field
from cem_dolfinx.fields.selection import is_selected, only_on
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Indices, total


@dataclass(frozen=True)
class Exchange:
    """Cells that gain conductance × (level − max(u, floor)) for each unit of their volume.

    A leaky layer or a general head has no floor. The floor of a river is the bottom of its bed, and
    that of a drain is its level. Without a conductance, u = level on the cells.

    Args:
        name: The name under which `Solution.flux` gives what leaves by the exchange.
        where: The cells: a condition such as ``"x < 10"``, any field that is not 0 on them, or a
            material. With a conductance, all cells by default.
        level: The outer value of u, a field. It may depend on time.
        conductance: A field. For a bed of conductivity K and thickness d in 2-D, it is K/d.
        floor: A field. With it the problem is nonlinear.
        value: For an exchange of the problem's Darcy flow, the u of the water that enters there.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (4, 4))
        >>> drain = cem.Exchange("drain", "x < 0.5", 1.0, conductance=4.0, floor=1.0)
        >>> problem = cem.Problem(mesh, diffusion=1.0, source=3.0, exchanges=[drain])
        >>> round(cem.FineSpace(problem).solve().flux("drain"), 6)
        3.0
    """

    name: str
    where: FieldLike = None
    level: FieldLike = None
    _: KW_ONLY
    conductance: FieldLike = None
    floor: FieldLike = None
    value: FieldLike = None


@dataclass(frozen=True, eq=False)
class PlacedExchange:
    """An exchange on the mesh. Its level is data, and so part of a `Load`.

    Attributes:
        key: The key by which messages name it, such as ``exchange[0]``.
        cells: Its owned cells.
        conductance: None if it fixes u.
        floor: None if it is linear.
    """

    name: str
    key: str
    cells: Indices
    conductance: Field | None
    floor: Field | None

    @property
    def is_fixed(self) -> bool:
        """Whether u equals the level on the cells."""
        return self.conductance is None


def keyed(exchanges: Sequence[Exchange]) -> dict[str, Exchange]:
    """Some exchanges by their keys in messages. Their names must be texts that differ."""
    found: dict[str, Exchange] = {}
    for index, each in enumerate([exchanges] if isinstance(exchanges, Exchange) else exchanges):
        key = f"exchange[{index}]"
        if not isinstance(each, Exchange):
            raise InputError(f"{key}: must be an Exchange, not a {type(each).__name__}")
        if not isinstance(each.name, str) or not each.name.strip():
            raise InputError(f"{key}.name: must be a text, not {each.name!r}")
        if any(each.name == other.name for other in found.values()):
            raise InputError(f"{key}.name: {each.name!r} names another exchange; choose another")
        found[key] = each
    return found


def require_value_alone(key: str, exchange: Exchange) -> None:
    """Refuse an exchange of the Darcy flow that is given more than the value of its water."""
    for name in ("where", "level", "conductance", "floor"):
        if getattr(exchange, name) is not None:
            raise InputError(
                f"{key}.{name}: {exchange.name!r} is an exchange of the flow, which places it and "
                "gives its water. Give it a value alone, or give one of your own another name"
            )


def place_exchange(grid: Grid, key: str, given: Exchange, of_flow: Sequence[str]) -> PlacedExchange:
    """Check a problem's own exchange, and lay it on the mesh. ``of_flow`` names the flow's."""
    if given.value is not None:
        known = f"its exchanges are: {', '.join(of_flow)}" if of_flow else "there is none"
        raise InputError(
            f"{key}.value: {given.name!r} must be an exchange of a darcy velocity, but {known}. "
            "An exchange of this problem takes where and level"
        )
    if given.level is None:
        raise InputError(f"{key}.level: is missing")
    if given.conductance is None and given.floor is not None:
        raise InputError(f"{key}.floor: needs a conductance; without one, u = level on the cells")
    if given.conductance is None and given.where is None:
        raise InputError(f"{key}.where: is missing; it says on which cells u = level")
    cells = selected_cells(grid, key, given)
    if not total(grid.comm, len(cells)):
        raise InputError(f"{key}.where: selects no cell; it is judged at their midpoints")
    conductance, floor = (
        None if value is None else _coefficient(grid, f"{key}.{name}", value, cells)
        for name, value in (("conductance", given.conductance), ("floor", given.floor))
    )
    return PlacedExchange(given.name, key, cells, conductance, floor)


def require_valid(exchange: PlacedExchange) -> None:
    """Raise unless the floor is finite, and the conductance finite and ≥ 0, on the cells."""
    for field in filter(None, (exchange.conductance, exchange.floor)):
        grid, values = field.grid, field.at_cells()[exchange.cells]
        where = grid.domain.midpoints[exchange.cells]
        grid.require(np.isfinite(values), where, values, f"{field.name}: must be finite")
        if field is exchange.conductance:
            grid.require(values >= 0, where, values, f"{field.name}: cannot be negative")


def selected_cells(grid: Grid, key: str, exchange: Exchange) -> Indices:
    """The owned cells that the ``where`` of an exchange selects."""
    where, materials = exchange.where, grid.domain.materials
    is_tag = isinstance(where, Integral) and not isinstance(where, bool) and bool(materials)
    if is_tag and where == 1 and len(materials) > 1:
        warn(f'{key}.where: 1 is taken for a material. Write "1" for that, or true for all cells.')
    if is_tag or (isinstance(where, str) and _is_material(where, list(materials))):
        where = {where: True}
    elif where is None or (isinstance(where, str) and where.strip().lower() == "all"):
        where = True
    return np.flatnonzero(is_selected(grid, f"{key}.where", where)).astype(np.int32)


def _is_material(text: str, materials: list[str]) -> bool:
    """Whether a text is meant as a material: it names one, or is a word that no formula can be."""
    word = text.strip().lower()
    is_word = word.isidentifier() and word not in ("x", "y", "z", "t", "all", "true")
    return is_word or word in map(str.lower, materials)


def _coefficient(grid: Grid, key: str, value: FieldLike, cells: Indices) -> Field:
    """A conductance or a floor. A callable is taken at the midpoints, which keeps a jump sharp."""
    field = constant_in_time(as_field(grid, key, only_on(grid, key, value, cells)))
    if not field.is_interpolated:
        return field
    values = np.zeros(grid.domain.owned_cells)
    values[cells] = field.at_cells()[cells]
    return Cellwise(grid, key, values)
