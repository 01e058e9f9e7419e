"""The fields of a case, as the library takes them."""

from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.media import channel_medium
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.problem.fields import FieldLike, Raster
from cem_dolfinx.readers.fields import read_field


class Fields:
    """Reads and generates the arrays of a case, each once however many keys use it."""

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self._comm = case, comm
        self._cells = case["mesh"].get("cells")
        self._arrays: dict[str, Floats] = {}

    def of(self, name: str, table: dict[str, Any]) -> dict[str, Any]:
        """A table with its fields resolved. Its other values stay as they are."""
        return {key: self._field(f"{name}.{key}", value) for key, value in table.items()}

    def _field(self, key: str, value: Any) -> FieldLike:
        if isinstance(value, list):
            return [self._field(f"{key}[{index}]", entry) for index, entry in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "materials" in value:
            return value["materials"]
        options = {name: option for name, option in sorted(value.items()) if name != "scale"}
        if (identity := repr(options)) not in self._arrays:
            with collective(self._comm), naming(key):
                make = self._read if "file" in options else self._generate
                self._arrays[identity] = make(**options)
        array = self._arrays[identity]
        with np.errstate(over="ignore"):  # the problem refuses what is not finite, by its position
            return Raster(array * value["scale"] if "scale" in value else array)

    def _read(self, file: str, **options: Any) -> Floats:
        """Read a file. One that does not say its dimensions may have those of the mesh."""
        path = self._case.path(file)
        try:
            return read_field(path, **options)
        except InputError as error:
            if "shape" in options or self._cells is None or "`shape" not in str(error):
                raise
            try:
                return read_field(path, **options, shape=self._cells)
            except InputError as second:
                raise InputError(f"{error}. With mesh.cells as `shape`: {second}") from None

    def _generate(self, medium: str, **options: Any) -> Floats:
        if self._cells is None:
            raise InputError("a generated medium needs a box mesh, with mesh.cells")
        return channel_medium(self._cells, **options)
