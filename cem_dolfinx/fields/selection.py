"""Sets of cells that a user's field selects, and fields that matter on such a set alone."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.fields.raster import Raster, cell_values
from cem_dolfinx.fields.scalar import Cellwise, FieldLike, as_field
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Indices, Mask


def is_selected(grid: Grid, key: str, value: FieldLike) -> Mask:
    """Whether a field has a value other than 0 on each owned cell.

    A mapping leaves out the materials that it does not name.
    """
    domain = grid.domain
    if isinstance(value, Mapping):
        kept = np.zeros(domain.owned_cells, bool)
        for material, part in value.items():
            with naming(key):
                cells = domain.material(material)
            cells = cells[cells < len(kept)]
            kept[cells] = is_selected(grid, key, part)[cells]
        return kept
    if isinstance(value, bool | np.bool_ | Real):
        values = np.full(domain.owned_cells, float(value))
    elif isinstance(value, Raster | np.ndarray):
        values = cell_values(domain, key, value)
    elif (field := as_field(grid, key, value)).varies_in_time:
        raise InputError(f"{key}: cannot depend on t")
    else:
        values = field.at_cells()
    return np.nan_to_num(np.ma.filled(values[: domain.owned_cells], 0)) != 0


def only_on(grid: Grid, key: str, value: FieldLike, cells: Indices) -> FieldLike:
    """An array as a field that needs data on some owned cells alone. Any other form as it is."""
    if not (isinstance(value, Raster | np.ndarray) and value.shape):
        return value
    values = np.ma.zeros(grid.domain.owned_cells)
    values[cells] = cell_values(grid.domain, key, value)[cells]
    return Cellwise(grid, key, values)
