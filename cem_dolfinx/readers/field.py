"""A coefficient on a grid, from any file that users keep one in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.fields.distributed_array import Shares
from cem_dolfinx.parallel import Floats, Mask, collective, total
from cem_dolfinx.readers.common.checks import check_size, reading
from cem_dolfinx.readers.common.nodata import marked, usual_marks
from cem_dolfinx.readers.common.stored_field import Stored, by, is_even
from cem_dolfinx.readers.field_axes import arranged, flipped, planar
from cem_dolfinx.readers.formats.detect import read_stored
from cem_dolfinx.readers.options import FieldOptions

_MOST_COUNTED, _MOST_LISTED = 1000, 6  #: A message counts, and lists, so many distinct entries.
#: By what share even cells may differ in size: between grid lines, and around rounded points.
_EVEN_LINES, _EVEN_POINTS = 1e-4, 0.02
_NEEDS_DATA = (
    "needs data, unless `mesh.active` leaves its cell out (in Python, `masked=True`) "
    "or `floor` fills it in"
)


def read_field(
    path: Path | str,
    *,
    levels: Sequence[float] | None = None,
    scale: float = 1.0,
    variable: str | int | None = None,
    shape: Sequence[int] | None = None,
    transpose: bool = False,
    flip: Sequence[str] | None = None,
    nodata: float | None = None,
    floor: float | None = None,
    dtype: str | None = None,
    masked: bool = False,
) -> Floats:
    """Read the array of a field. `read_raster` also places its cells on a mesh.

    The function does not communicate.

    Args:
        path: A NumPy, MATLAB, PNG, TIFF, ESRI ASCII, VTK, Eclipse, GSLIB or MODFLOW file, delimited
            text or a raw volume. It may be compressed with gzip.
        levels: The values that replace the file's distinct entries, in their rising order.
        scale: A factor on the values, after ``levels``.
        variable: The array, keyword or column to read, if there are several. A number counts the
            columns or bands from 1.
        shape: The cells of the result along x, y and perhaps z. A flat list needs it.
        transpose: Whether the file has its axes in reverse, ``[ix, iy]`` or ``[ix, iy, iz]``.
        flip: The axes along which to reverse the result, of ``"x"``, ``"y"`` and ``"z"``.
        nodata: The entry that marks no data, beside NaN and the mark that the file declares.
        floor: The least value, after ``scale``. Cells without data get it too.
        dtype: The type of the numbers in a raw volume, such as ``"uint8"`` or ``">f4"``.
        masked: Whether to return a masked array, in which the cells without data and the inactive
            ones are masked. Otherwise the former are refused, and the latter draw a warning.

    Returns:
        Finite values, indexed ``[iy, ix]`` or ``[iz, iy, ix]`` from the lowest coordinate.

    Raises:
        InputError: If the file or an option is not valid.
    """
    options = FieldOptions(levels, scale, variable, shape, transpose, flip, nodata, floor, dtype)
    file = FieldFile.read(Path(path), options)
    if not file.is_even:
        file.warn(
            "its cells differ in size, which an array does not tell. "
            "Use read_raster to put the values where the file has them."
        )
    values = file.values(options)
    if masked:
        return np.ma.masked_invalid(file.shares.whole(file.active(values)), copy=False)
    file.check_use(values, np.ones(len(values), bool))
    return file.shares.whole(values)


@dataclass(frozen=True)
class FieldFile:
    """The entries of a file on their axes, before ``levels``, ``scale`` and ``floor``.

    Each rank keeps a share of them, and all ranks must call the methods. These take and return
    shares of values, in which NaN stands for no data.

    Attributes:
        path: The file.
        shares: The shape of the file's array, and which entries each rank has.
        stored: What the file holds, with this rank's share of the values and of the inactive cells.
        missing: The entries of the share without data.
    """

    path: Path
    shares: Shares
    stored: Stored
    missing: Mask

    @staticmethod
    def read(
        path: Path,
        options: FieldOptions,
        mesh: Sequence[int] | None = None,
        dim: int | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> "FieldFile":
        """Read a file, and warn of what is in doubt.

        Args:
            path: The file.
            options: How to read the file.
            mesh: The cells of the mesh along each axis, if that is a box.
            dim: The dimension of the mesh.
            comm: The ranks. Of a format that is mapped into memory, each reads only its share.
        """
        request = options.request(mesh)
        with collective(comm), reading(path), np.errstate(all="ignore"):
            stored = arranged(read_stored(path, request), request, options.transpose)
            stored = flipped(planar(stored) if dim == 2 else stored, options.flip or ())
            shares = Shares.of(comm, stored.values)
            check_size([len(shares.own)])
            entries = shares.cut(stored.values)
            missing = np.isnan(entries) | marked(entries, stored.nodata)
            missing |= marked(entries, options.nodata)
            if np.ma.is_masked(stored.values):
                missing |= shares.cut(np.ma.getmaskarray(stored.values))
            inactive = None if stored.inactive is None else shares.cut(stored.inactive)
        file = FieldFile(path, shares, replace(stored, values=entries, inactive=inactive), missing)
        for text in stored.warnings:
            file.warn(text)
        if stored.guess and options.flip is None:
            file.warn(f"{stored.guess}, or `flip = []` if that is right.")
        if options.nodata is None:
            for mark in usual_marks(np.array(file._range(entries[~missing])))[:1]:
                file.warn(
                    f"{mark:.10g} is taken as a value. If it marks no data, give it as `nodata`."
                )
        return file

    @property
    def has_sizes(self) -> bool:
        """Whether the file gives the size of its cells along some axis."""
        return any(line is not None for line in self.stored.lines)

    @property
    def is_even(self) -> bool:
        """Whether the cells have one size along each axis."""
        tolerance = _EVEN_POINTS if self.stored.at_points else _EVEN_LINES
        return all(line is None or is_even(line, tolerance) for line in self.stored.lines)

    def values(self, options: FieldOptions) -> Floats:
        """This rank's share of the values, after ``levels``, ``scale`` and ``floor``."""
        stored, missing = self.stored, self.missing
        with np.errstate(all="ignore"):
            values = stored.values.astype(np.float64) * stored.factor + stored.offset
            values[missing] = np.nan
            self._require(missing | np.isfinite(values), values, "it holds", "must be finite")
            if options.levels is not None:
                values[~missing] = self._with_levels(values[~missing], options.levels)
            values *= options.scale
            self._require(missing | np.isfinite(values), values, "`scale` gives", "must be finite")
        return values if options.floor is None else np.fmax(values, options.floor)

    def active(self, values: Floats) -> Floats:
        """A share of `values`, with NaN in the cells that the file makes inactive."""
        inactive = self.stored.inactive
        return values if inactive is None else np.where(inactive, np.nan, values)

    def check_use(self, values: Floats, used: Mask) -> None:
        """Refuse cells that are used but have no data, and warn of those that are inactive."""
        cause = self.stored.gaps or "it marks cells as having no data"
        self._require(~(used & np.isnan(values)), self.stored.values, f"{cause}:", _NEEDS_DATA)
        inactive = self.stored.inactive
        if inactive is not None and (count := self.shares.count(used & inactive)):
            self.warn(
                f"{'IDOMAIN' if self.stored.format == 'MODFLOW' else 'ACTNUM'} makes {count:,} of "
                f"its {self.shares.size:,} cells inactive, but they are not left out. "
                "Give this file as `mesh.active` too."
            )

    def describe(self, values: Floats) -> str:
        """The format, the shape, the orientation and the range of some `values`, in one line."""
        stored = self.stored
        parts = [stored.format, f"{by(self.shares.shape[::-1])} cells", stored.orientation]
        least, largest = self._range(self.active(values))
        if least <= largest:
            parts.append(f"{least:.6g} to {largest:.6g}")
        for word, cells in {"without data": self.missing, "inactive": stored.inactive}.items():
            if cells is not None and (count := self.shares.count(cells)):
                parts.append(f"{count:,} {word}")
        return f"{self.path.name}: {', '.join(parts)}"

    def warn(self, text: str) -> None:
        """Give an `AccuracyWarning` that starts with the file's path."""
        warn(f"{self.path}: {text}")

    def _range(self, entries: NDArray[Any]) -> tuple[float, float]:
        """The least and the largest of all ranks' entries that are not NaN."""
        least = np.fmin.reduce(entries, dtype=np.float64, initial=np.inf)
        largest = np.fmax.reduce(entries, dtype=np.float64, initial=-np.inf)
        least, negated = total(self.shares.comm, [least, -largest], MPI.MIN).tolist()
        return least, -negated

    def _with_levels(self, entries: Floats, levels: Sequence[float]) -> Floats:
        most = max(len(levels), _MOST_COUNTED)
        lowest = self.shares.comm.allgather(np.unique(entries)[: most + 1])
        if len(distinct := np.unique(np.concatenate(lowest))) != len(levels):
            count = f"more than {most}" if len(distinct) > most else len(distinct)
            listed = ", ".join(f"{value:g}" for value in distinct[:_MOST_LISTED])
            raise InputError(
                f"{self.path}: `levels` has {len(levels)} values but the file has {count} "
                f"distinct entries: {listed}{', ...' * (len(distinct) > _MOST_LISTED)}"
            )
        return np.array(levels, np.float64)[distinct.searchsorted(entries)]

    def _require(self, valid: Mask, entries: NDArray[Any], source: str, demand: str) -> None:
        if count := self.shares.count(~valid):
            index, entry = self.shares.first(~valid, entries)
            where = ", ".join(f"i{axis} = {i}" for axis, i in zip("xyz", index[::-1], strict=False))
            raise InputError(
                f"{self.path}: {source} {entry:g} at {where}, counted from 0 "
                f"({count} of {self.shares.size} values); every value {demand}"
            )
