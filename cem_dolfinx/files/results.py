"""Functions in files: series for ParaView, and arrays for NumPy."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from dolfinx import fem, io

from cem_dolfinx.parallel import collective
from cem_dolfinx.problem.grid import Grid


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a library's failure to write a file into an `OSError` that names it."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    except RuntimeError:
        raise OSError(errno.EIO, "cannot be written; is the disk full?", str(path)) from None


class Series(ABC):
    """Functions of one space at a series of times. The file is readable after each `write`.

    Args:
        stem: The file, without its suffix.
        functions: The name of each function, and its values at the first time.
    """

    suffix = ""

    def __init__(self, stem: Path, functions: Mapping[str, fem.Function]) -> None:
        self.path = stem.with_suffix(self.suffix)
        space = self._space(next(iter(functions.values())).function_space)
        self._mesh = space.mesh
        self._held = [fem.Function(space, name=name) for name in functions]
        with writing(self.path):
            self._open()

    def write(self, functions: Mapping[str, fem.Function], time: float) -> None:
        """Add the values at a time."""
        for held in self._held:
            given = functions[held.name]
            if given.function_space == held.function_space:
                held.x.array[:] = given.x.array
            else:
                held.interpolate(given)
        with writing(self.path):
            self._write(time)

    def close(self) -> None:  # noqa: B027
        """Finish the file."""

    def _space(self, given: fem.FunctionSpace) -> fem.FunctionSpace:
        return given

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _write(self, time: float) -> None: ...


class VTXSeries(Series):
    """A series in ADIOS2's format, which holds the mesh once and functions of any degree."""

    suffix = ".bp"

    def _open(self) -> None:
        reuse = io.VTXMeshPolicy.reuse
        self._writer = io.VTXWriter(self._mesh.comm, self.path, self._held, "BP4", reuse)

    def _write(self, time: float) -> None:
        self._writer.write(time)

    def close(self) -> None:
        with writing(self.path):
            self._writer.close()


class XDMFSeries(Series):
    """A series in XDMF and HDF5, which holds values in the cells or at the mesh's own points."""

    suffix = ".xdmf"

    def _space(self, given: fem.FunctionSpace) -> fem.FunctionSpace:
        degree = given.mesh.geometry.cmaps[0].degree
        if given.ufl_element().degree in (0, degree):
            return given
        return fem.functionspace(given.mesh, ("Lagrange", degree))

    def _open(self) -> None:
        with io.XDMFFile(self._mesh.comm, self.path, "w") as file:
            file.write_mesh(self._mesh)

    def _write(self, time: float) -> None:
        with io.XDMFFile(self._mesh.comm, self.path, "a") as file:
            for function in self._held:
                file.write_function(function, time)


SERIES: dict[str, type[Series]] = {"vtx": VTXSeries, "xdmf": XDMFSeries}


def write_npz(path: Path, grid: Grid, functions: Mapping[str, fem.Function]) -> None:
    """Gather ``points`` and the values there into one file, ordered with x fastest."""
    owned = grid.nodes.size_local
    local = {"points": grid.points[:, : grid.dim]} | {n: f.x.array for n, f in functions.items()}
    parts = {name: grid.comm.gather(array[:owned]) for name, array in local.items()}
    with collective(grid.comm), writing(path):
        if grid.comm.rank == 0:
            whole = {name: np.concatenate(arrays or []) for name, arrays in parts.items()}
            order = np.argsort(grid.keys(whole["points"]))
            np.savez(path, **{n: array[order] for n, array in whole.items()})
