"""Functions in files: series for ParaView, and arrays for NumPy."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
from dolfinx import fem, io

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, collective, joined
from cem_dolfinx.results import bp4, xdmf
from cem_dolfinx.results.folder import SOLUTION
from cem_dolfinx.storage.drafts import writing

#: The free bytes that a write must find: twice a double for each number, and more for metadata.
_BYTES_EACH, _METADATA = 16, 2**16


@contextmanager
def _library_writing(path: Path) -> Iterator[None]:
    """Name a file in the errors of ADIOS2 and HDF5, which do not tell their cause, as `OSError`."""
    try:
        with writing(path):
            yield
    except RuntimeError as error:
        raise OSError(None, "cannot write; is the disk full?", str(path)) from error


class Series(ABC):
    """Functions of one space at a series of times. The file is readable after each `write`.

    Args:
        stem: The file, without its suffix.
        functions: The functions by name. Only their space matters here.
    """

    suffix: str
    _data: str  # how the name of the file with the numbers ends

    def __init__(self, stem: Path, functions: Mapping[str, fem.Function]) -> None:
        self.path = stem.with_suffix(self.suffix)
        space = self._space(next(iter(functions.values())).function_space)
        self._mesh = space.mesh
        self._held = [fem.Function(space, name=name) for name in functions]
        self._nodes = space.dofmap.index_map.size_global
        cells = self._mesh.topology.index_map(self._mesh.topology.dim).size_global
        width = max(space.dofmap.list.shape[1], self._mesh.geometry.dofmaps[0].shape[1])
        self._require_room(cells * (width + 1) + self._nodes * (5 + len(self._held)))
        with _library_writing(self.path):
            self._open()

    def write(self, functions: Mapping[str, fem.Function], time: float) -> None:
        """Add the values at a time."""
        for held in self._held:
            given = functions[held.name]
            if given.function_space == held.function_space:
                held.x.array[:] = given.x.array
            else:
                held.interpolate(given)
        self._require_room(self._nodes * (2 + len(self._held)))
        with _library_writing(self.path):
            self._write(time)

    def close(self) -> None:  # noqa: B027
        """Finish the file."""

    @staticmethod
    @abstractmethod
    def cut(path: Path, end: float) -> None:
        """End the file of a stopped run at a time. Raise `ValueError` if it is damaged."""

    def _require_room(self, numbers: int) -> None:
        """Raise unless so many more numbers fit: ADIOS2 and HDF5 survive no full disk or quota."""
        comm, data = self._mesh.comm, self.path.parent / (self.path.stem + self._data)
        with collective(comm), writing(self.path):
            if comm.rank == 0 and hasattr(os, "posix_fallocate"):
                size = data.stat().st_size if data.exists() else 0
                with TemporaryFile(dir=self.path.parent) as trial:
                    os.posix_fallocate(trial.fileno(), size, _BYTES_EACH * numbers + _METADATA)

    def _space(self, given: fem.FunctionSpace) -> fem.FunctionSpace:
        return given

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _write(self, time: float) -> None: ...


class VTXSeries(Series):
    """A series in ADIOS2's format, which holds the mesh once and functions of any degree."""

    suffix, _data = ".bp", ".bp/data.0"
    cut = staticmethod(bp4.cut)

    def _open(self) -> None:
        reuse = io.VTXMeshPolicy.reuse
        self._writer = io.VTXWriter(self._mesh.comm, self.path, self._held, "BP4", reuse)

    def _write(self, time: float) -> None:
        self._writer.write(time)

    def close(self) -> None:
        with _library_writing(self.path):
            self._writer.close()


class XDMFSeries(Series):
    """A series in XDMF and HDF5, which holds values in the cells or at the mesh's own points.

    All ranks write the mesh. The first gathers the values and writes them.
    """

    suffix, _data = ".xdmf", ".h5"
    cut = staticmethod(xdmf.cut)

    def _space(self, given: fem.FunctionSpace) -> fem.FunctionSpace:
        degree = given.mesh.geometry.cmaps[0].degree
        if given.ufl_element().degree in (0, degree):
            return given
        return fem.functionspace(given.mesh, ("Lagrange", degree))

    def _open(self) -> None:
        comm = self._mesh.comm
        self._is_on_cells = self._held[0].ufl_element().degree == 0
        with collective(comm):
            if comm.rank == 0:
                xdmf.remove(self.path)  # HDF5 would not overwrite a file that a reader has open
        with io.XDMFFile(comm, self.path, "w") as file:
            file.write_mesh(self._mesh)
        with collective(comm):
            if comm.rank == 0:
                self._appender = xdmf.Appender(self.path, "Cell" if self._is_on_cells else "Node")

    def _write(self, time: float) -> None:
        comm = self._mesh.comm
        values = {held.name: joined(comm, self._owned(held)) for held in self._held}
        with collective(comm):
            if comm.rank == 0:
                self._appender.add(values, time)

    def _owned(self, function: fem.Function) -> Floats:
        """A function's values in this rank's cells, or at its points, in the mesh's own order."""
        topology, geometry = self._mesh.topology, self._mesh.geometry
        by_cell = function.x.array[function.function_space.dofmap.list]
        if self._is_on_cells:
            return by_cell[: topology.index_map(topology.dim).size_local, 0]
        values = np.zeros(len(geometry.x))
        values[geometry.dofmaps[0]] = by_cell
        return values[: geometry.index_map().size_local]


SERIES: dict[str, type[Series]] = {"vtx": VTXSeries, "xdmf": XDMFSeries}


def cut_solutions(folder: Path, end: float) -> list[str]:
    """End the series that stopped runs have left in a folder at a time. Return any warnings."""
    warnings = []
    for kind in SERIES.values():
        for path in sorted(folder.glob(f"solution*{kind.suffix}")):
            try:
                if re.fullmatch(SOLUTION, path.stem):
                    kind.cut(path, end)
            except (OSError, ValueError, KeyError, RuntimeError) as error:
                warnings.append(
                    f"{path.name} of the stopped run could not be ended at the checkpoint, "
                    f"t = {end:.6g}. It may be damaged, or hold later snapshots ({error})."
                )
    return warnings


def write_npz(path: Path, grid: Grid, functions: Mapping[str, fem.Function]) -> None:
    """Gather ``points`` and the values there into one file, ordered with x fastest."""
    owned = grid.nodes.size_local
    local = {"points": grid.points[:, : grid.dim]} | {n: f.x.array for n, f in functions.items()}
    order = np.argsort(joined(grid.comm, grid.node_keys))
    whole = {name: joined(grid.comm, array[:owned])[order] for name, array in local.items()}
    with collective(grid.comm), writing(path):
        if grid.comm.rank == 0:
            np.savez(path, **whole)  # type: ignore[arg-type]
