"""VTK's image data and rectilinear grids, through PyVista."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import choose_with_column, pick_column
from cem_dolfinx.readers.common.stored_field import Request, Stored, lines_around

#: VTK's array of flags, and the bits in it that blank a point and a cell.
_GHOSTS, _HIDDEN_POINT, _HIDDEN_CELL = "vtkGhostType", 2, 32
_VALID = "vtkValidPointMask"  #: VTK's array that is 0 where a resampling has found no value


def read_vtk(path: Path, request: Request) -> Stored:
    """Read an array of the cells, or one of the points, each of which then stands for a cell."""
    grid = _read(path)
    names = [name for name in (*grid.cell_data, *grid.point_data) if name not in (_GHOSTS, _VALID)]
    name, column = choose_with_column(request.variable, list(dict.fromkeys(names)))
    at_points = name not in grid.cell_data
    data = grid.point_data if at_points else grid.cell_data
    values = np.array(data[name]).reshape(len(data[name]), -1)
    if values.shape[1] > 1 and column is None:
        raise InputError(
            f'{name} has {values.shape[1]} components; pick one, as in `variable = "{name}:1"`'
        )
    hidden = np.zeros(len(values), bool)
    if _GHOSTS in data:
        hidden |= np.asarray(data[_GHOSTS]) & (_HIDDEN_POINT if at_points else _HIDDEN_CELL) > 0
    if _VALID in data:
        hidden |= np.asarray(data[_VALID]) == 0

    axes = [points for points in _coordinates(grid) if len(points) > 1]
    if len(axes) < 2:
        raise InputError("its grid is a line, but a field needs 2 or 3 axes")
    lines = [lines_around(points) for points in axes] if at_points else axes
    field = np.ma.masked_array(values[:, pick_column(column or 1, values.shape[1])], hidden)
    kind = f"VTK {'point' if at_points else 'cell'} data {name}"
    cells = [len(line) - 1 for line in lines[::-1]]
    stored = Stored(field.reshape(cells), kind, "oriented by its coordinates", at_points=at_points)
    return stored.placed(lines)


def _read(path: Path) -> Any:
    import pyvista  # it takes a second to load, which most runs need not wait for

    with (
        warnings.catch_warnings(action="ignore"),
        pyvista.vtk_verbosity("off"),
        pyvista.VtkErrorCatcher(send_to_logging=False) as catcher,
    ):
        grid = pyvista.read(path)
    if catcher.events:
        raise InputError(f"damaged or cut short ({catcher.events[0].alert})")
    if not isinstance(grid, pyvista.ImageData | pyvista.RectilinearGrid):
        raise InputError(
            f"a VTK {type(grid).__name__} is not read as a field; "
            "resample it onto image data, and save it as .vti"
        )
    return grid


def _coordinates(grid: Any) -> list[Floats]:
    """The coordinates of a grid's points along x, along y and along z."""
    if not hasattr(grid, "spacing"):
        return [np.array(points, float) for points in (grid.x, grid.y, grid.z)]
    signs = np.diag(grid.direction_matrix)
    if not np.allclose(np.abs(signs), 1):
        raise InputError("its grid is rotated; resample it onto image data along x, y and z")
    axes = zip(grid.origin, signs * grid.spacing, np.reshape(grid.extent, (3, 2)), strict=True)
    return [origin + step * np.arange(first, last + 1) for origin, step, (first, last) in axes]
