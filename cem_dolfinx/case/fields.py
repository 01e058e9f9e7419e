"""The fields of a case, as the library takes them."""

from dataclasses import replace
from typing import Any

import numpy as np

from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.fields.raster import Raster
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.fields.scattered import Scattered
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.media import channel_medium
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.readers.field import FieldFile
from cem_dolfinx.readers.nearest import read_nearest
from cem_dolfinx.readers.options import FieldOptions, SeriesOptions
from cem_dolfinx.readers.raster import for_mesh, grid_lines
from cem_dolfinx.readers.time_series import described_series


class Fields:
    """Reads and generates the arrays of a case, each once however many keys use it.

    Args:
        case: The case whose keys name the fields.
        domain: The mesh that the fields are for.
        notes: Takes a line about each file that is read, by its key.
    """

    def __init__(self, case: Case, domain: Domain, notes: dict[str, str] | None = None) -> None:
        self._case, self._domain = case, domain
        self._notes = {} if notes is None else notes
        self._files: dict[str, FieldFile] = {}
        self._media: dict[str, Floats] = {}

    def of(self, name: str, table: dict[str, Any]) -> dict[str, Any]:
        """The case's table ``name``, with `field` applied to each of its values."""
        return {key: self.field(f"{name}.{key}", value) for key, value in table.items()}

    def field(self, key: str, value: Any) -> FieldLike:
        """A key's value, with each file or generated medium as a `Raster` or a `Series`."""
        if isinstance(value, list):
            return [self.field(f"{key}[{index}]", entry) for index, entry in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "materials" in value:
            return value["materials"]
        with naming(key):
            if "series" in value:
                return self._series(key, **value)
            if "nearest" in value:
                return self._nearest(key, **value)
            return self._read(key, **value) if "file" in value else self._generate(**value)

    def _read(self, key: str, file: str, georeferenced: bool = False, **given: Any) -> Raster:
        case, domain = self._case, self._domain
        options = FieldOptions(**given)
        identity = repr([file, replace(options, levels=None, scale=1.0, floor=None)])
        if identity not in self._files:
            found = FieldFile.read(case.path(file), options, case.cells, domain.dim, domain.comm)
            self._files[identity] = found
        found = self._files[identity]
        values, lines = found.values(options), grid_lines(found, domain, georeferenced)
        self._notes[key] = found.describe(values)
        if georeferenced:
            self._notes[key] += ", placed by its coordinates"
        elif lines is not None:
            self._notes[key] += ", in cells of different sizes"
        elif not found.has_sizes and (lines := self._cell_for_cell(found.shares.shape)):
            self._notes[key] += ", one for each cell of the mesh"
        values = for_mesh(
            found, values, lines, domain, masked=key.startswith(("mesh.", "exchange"))
        )
        return Raster(found.shares.distributed(values), lines)

    def _series(
        self, key: str, series: str, hold: bool = False, scale: float = 1.0, **options: Any
    ) -> Series:
        path = self._case.path(series)
        with collective(self._domain.comm):
            times, values, columns = described_series(path, SeriesOptions(**options))
        with np.errstate(over="ignore"):  # the series refuses what is not finite
            values = scale * values
        self._notes[key] = (
            f"{path.name}: series, {len(times):,} rows from t = {times[0]:g} to {times[-1]:g}, "
            f"{'held' if hold else 'linear'} between them, {values.min():.6g} to {values.max():.6g}"
            f"; {columns}"
        )
        return Series(times, values, hold=hold)

    def _nearest(self, key: str, nearest: str, variable: str) -> Scattered:
        path, domain = self._case.path(nearest), self._domain
        with collective(domain.comm):
            values = read_nearest(path, variable, domain.dim)
        self._notes[key] = f"{path.name}: {variable}, at the point nearest to each cell"
        return values

    def _generate(self, medium: str, **options: Any) -> Raster:
        if self._case.cells is None:
            raise InputError("a generated medium needs a box mesh, with mesh.cells")
        if (identity := repr(sorted(options.items()))) not in self._media:
            with collective(self._domain.comm):
                self._media[identity] = channel_medium(self._case.cells, **options)
        return Raster(self._media[identity], self._cell_for_cell(self._media[identity].shape))

    def _cell_for_cell(self, shape: tuple[int, ...]) -> list[Floats] | None:
        """The grid lines of a graded box, if an array of this shape has its cells; else None."""
        # A velocity has one more axis, and so may a layer or a section.
        fits = [shape, *(shape[:axis] + shape[axis + 1 :] for axis in range(len(shape)))]
        return self._case.grid_lines if tuple(self._case.cells or ())[::-1] in fits else None
