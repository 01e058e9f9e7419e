"""Parameters on a mesh: the functions χ_p whose sum Σ θ_p χ_p is a multiplier."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.errors import InputError
from cem_dolfinx.family.members.parameter import FIELDS, Parameter
from cem_dolfinx.fields.scalar import as_field
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, Indices, distinct, total
from cem_dolfinx.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class PlacedParameter:
    """A parameter on a mesh. Its multiplier on the cell c is Σⱼ weights[c, j] θ[numbers[c, j]].

    Attributes:
        given: The parameter.
        of: What it multiplies: one of `FIELDS`, or the name of a well or an exchange.
        names: The name of each of its multipliers.
        places: Where those stand among the values of the family.
        numbers: For each owned cell, the places of the multipliers that reach it.
        weights: Their χ at the cell's midpoint. They sum to 1.
        axes: For pilots, their coordinates along x, y and perhaps z.
    """

    given: Parameter
    of: str
    names: list[str]
    places: slice
    numbers: Indices
    weights: Floats
    axes: list[Floats] | None = None

    @property
    def is_zoned(self) -> bool:
        """Whether the multiplier jumps between several zones."""
        return self.given.zones is not None and len(self.names) > 1

    def on_cells(self, values: Floats) -> Floats:
        """The multiplier on each owned cell, for the values of the whole family."""
        return np.vecdot(self.weights, values[self.numbers])


def place(problem: Problem, parameters: Sequence[Parameter]) -> list[PlacedParameter]:
    """Lay some parameters on the mesh of a problem, and number their multipliers in turn."""
    placed: list[PlacedParameter] = []
    for index, given in enumerate(parameters):
        key, grid, axes = f"parameter[{index}]", problem.grid, None
        if not isinstance(given, Parameter):
            raise InputError(f"{key}: must be a Parameter, not a {type(given).__name__}")
        of, cells = _subject(problem, key, given), grid.domain.owned_cells
        labels, numbers, weights = [""], np.zeros((cells, 1), int), np.ones((cells, 1))
        if given.pilots is not None:
            axes = _pilot_axes(grid, key, given)
            numbers, weights = _hats(grid, axes)
            points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
            labels = [
                f" at ({', '.join(f'{x:.9g}' for x in p)})" for p in points.reshape(-1, grid.dim)
            ]
        elif given.zones is not None:
            zones, numbers[:, 0] = _zones(grid, f"{key}.zones", given.zones)
            labels = [f" in zone {zone}" for zone in zones]
        repeat = sum(other.of == of for other in placed)
        names = [f"{of}{f' {repeat + 1}' * bool(repeat)}{label}" for label in labels]
        start = placed[-1].places.stop if placed else 0
        places = slice(start, start + len(names))
        placed.append(PlacedParameter(given, of, names, places, start + numbers, weights, axes))
    return placed


class Multiplier:
    """The product of some parameters' multipliers, as m = Σ_q w_q ξ_q.

    Each ξ_q is a product of one χ of each parameter, and its coefficient w_q is the product of
    their values: a *monomial*. Only the products that reach a cell are counted.

    Args:
        grid: The fine grid.
        factors: The parameters. Without any, m = 1.
        size: The number of values of the family.

    Attributes:
        powers: A row for each monomial, with 1 at the values that it is the product of.
        functions: ξ_q at the midpoints of the owned cells, a column for each monomial.
    """

    def __init__(self, grid: Grid, factors: Sequence[PlacedParameter], size: int) -> None:
        cells = grid.domain.owned_cells
        codes, weights = np.zeros((cells, 1), np.int64), np.ones((cells, 1))
        values = np.zeros((1, 0), int)  # for each code, the values in its product
        for factor in factors:
            width = codes.shape[1] * factor.numbers.shape[1]
            codes = (codes[:, :, None] * size + factor.numbers[:, None]).reshape(cells, width)
            weights = (weights[:, :, None] * factor.weights[:, None]).reshape(cells, width)
            present = distinct(grid.comm.allgather(distinct([codes[weights > 0]])))
            values = np.column_stack([values[present // size], present % size])
            codes = np.searchsorted(present, codes).clip(max=len(present) - 1)
        self.powers = _rows(values, np.ones(values.shape), size)
        self.functions = _rows(codes, weights, len(values))
        self.functions.eliminate_zeros()


def multiplier_on_cells(factors: Sequence[PlacedParameter], values: Floats) -> Floats:
    """The product of some parameters' multipliers on each owned cell."""
    return reduce(np.multiply, (factor.on_cells(values) for factor in factors))


def _rows(columns: Indices, entries: Floats, width: int) -> sp.csr_array:
    """The sparse matrix whose row i has ``entries[i]`` in ``columns[i]``."""
    pointers = np.arange(len(columns) + 1) * columns.shape[1]
    return sp.csr_array((entries.flatten(), columns.flatten(), pointers), (len(columns), width))


def _subject(problem: Problem, key: str, given: Parameter) -> str:
    """What a parameter multiplies, which the problem must have."""
    name, wells = given.of.strip(), problem.wells
    if (name in wells or name in problem.exchanges) and name.lower() in FIELDS:
        kind = "a well" if name in wells else "an exchange"
        raise InputError(f"{key}.of: {name!r} names both a field and {kind}; rename the second")
    if name in problem.exchanges:
        if problem.exchanges[name].is_fixed:
            raise InputError(f"{key}.of: {name!r} fixes u, and has no conductance to multiply")
        return name
    if name.lower() in FIELDS:
        return name.lower()
    if name.lower() == "velocity" or (name in wells and wells[name].is_of_flow):
        raise InputError(
            f"{key}.of: {name!r} belongs to the flow that carries u, and a family cannot vary that "
            "yet. Make a Family of the flow, and give each member's darcy_velocity() to a Problem."
        )
    if name not in wells:
        own = [n for n, well in wells.items() if not well.is_of_flow]
        known = ", ".join([*FIELDS, *own, *problem.exchanges])
        raise InputError(f"{key}.of: must be one of {known}, not {name!r}")
    if given.pilots is not None or given.zones is not None:
        raise InputError(f"{key}: the rate of the well {name!r} has no pilots or zones")
    return name


def _pilot_axes(grid: Grid, key: str, given: Parameter) -> list[Floats]:
    """The coordinates of the pilots along each axis. A single one lies in the middle."""
    for name in ("pilots", "length"):
        if np.shape(getattr(given, name)) not in ((), (grid.dim,)):
            raise InputError(f"{key}.{name}: needs {grid.dim} numbers on a {grid.dim}-D mesh")
    counts = np.broadcast_to(np.asarray(given.pilots), grid.dim)
    if np.prod(counts, dtype=float) > grid.nodes.size_global:
        raise InputError(f"{key}.pilots: are more than the {grid.nodes.size_global} fine nodes")
    ends = zip(grid.domain.lower, grid.domain.upper, counts, strict=True)
    return [np.linspace(a, b, n) if n > 1 else np.array([(a + b) / 2]) for a, b, n in ends]


def _hats(grid: Grid, axes: list[Floats]) -> tuple[Indices, Floats]:
    """For each owned cell, the pilots around its midpoint and their multilinear weights."""
    midpoints, stride = grid.domain.midpoints[: grid.domain.owned_cells], 1
    numbers, weights = np.zeros((len(midpoints), 1), int), np.ones((len(midpoints), 1))
    for x, axis in zip(midpoints.T, axes, strict=False):
        if len(axis) > 1:
            below = np.searchsorted(axis, x).clip(1, len(axis) - 1)[:, None] - 1
            share = ((x[:, None] - axis[below]) / (axis[1] - axis[0])).clip(0, 1)
            numbers = np.hstack([numbers + stride * below, numbers + stride * (below + 1)])
            weights = np.hstack([weights * (1 - share), weights * share])
        stride *= len(axis)
    return numbers, weights


def _zones(grid: Grid, key: str, given: object) -> tuple[list[str], Indices]:
    """The names of the zones that the mesh has, and the zone of each owned cell."""
    domain = grid.domain
    if isinstance(given, str) and given.strip().lower() == "materials":
        return _materials(grid, key)
    if (field := as_field(grid, key, _numeric(given))).varies_in_time:
        raise InputError(f"{key}: cannot depend on t")
    values = field.at_cells()[: domain.owned_cells]
    grid.require(values % 1 == 0, domain.midpoints, values, f"{key}: must be a whole number")
    zones = np.unique(np.concatenate(grid.comm.allgather(np.unique(values))))
    return [f"{zone + 0:.0f}" for zone in zones], np.searchsorted(zones, values)


def _numeric(given: object) -> object:
    """A list of rows as an array; anything else as it is."""
    return np.array(given, float) if isinstance(given, list | tuple) else given


def _materials(grid: Grid, key: str) -> tuple[list[str], Indices]:
    """The materials as zones. A name and a tag of the same cells are one zone, under the name."""
    domain, names = grid.domain, list[str]()
    if not domain.materials:
        raise InputError(f"{key}: the mesh has no materials; give a field of whole numbers")
    zones = np.full(domain.owned_cells, -1)
    for name, cells in domain.materials.items():
        cells = cells[cells < len(zones)]
        met = total(grid.comm, np.bincount(zones[cells] + 1, minlength=len(names) + 1))
        if not met[1:].any():
            zones[cells] = len(names)
            names += [name] * bool(met[0])
            continue
        other = int(met[1:].argmax())
        if not met.sum() == met[other + 1] == total(grid.comm, np.sum(zones == other)):
            raise InputError(
                f"{key}: the materials {names[other]!r} and {name!r} overlap. Give a mapping from "
                "materials to the numbers of their zones."
            )
        names[other] = name if names[other].isdecimal() else names[other]
    grid.require(zones >= 0, domain.midpoints, None, f"{key}: a cell has no material")
    return names, zones
