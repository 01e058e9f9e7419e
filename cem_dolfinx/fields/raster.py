"""Arrays of values on a rectilinear grid, and what each cell of a mesh takes from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.fields.distributed_array import DistributedArray
from cem_dolfinx.mesh.box import grid_lines
from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.parallel import Floats, collective, total

#: A midpoint is on a grid line within this share of the narrowest pixel, or this many ulps.
_OF_PIXEL, _ULPS = 1e-9, 8
_MOST_SPANNED = 1.001  #: A cell that spans more pixels draws a warning; the excess is for rounding.


@dataclass(frozen=True)
class Raster:
    """An array ``[iy, ix]`` or ``[iz, iy, ix]``. Each cell takes the value at its midpoint.

    Args:
        values: The array. Where a masked array is masked, there is no data. Of a memory map, each
            rank reads only the values of its own cells.
        lines: For x, y and perhaps z, the rising coordinates of the grid lines between and around
            the values. Outside them there is no data. By default the array is stretched evenly
            over the bounding box.
    """

    values: Floats | DistributedArray
    lines: Sequence[ArrayLike] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of values."""
        return np.shape(self.values)  # type: ignore[arg-type]

    def layer(self, axis: int, index: int) -> "Raster":
        """The raster at one index along an axis of the array that has no grid lines."""
        if isinstance(self.values, DistributedArray):
            return Raster(self.values.layer(axis, index), self.lines)
        return Raster(np.moveaxis(np.asanyarray(self.values), axis, 0)[index], self.lines)

    def at_cells(self, domain: NamedMesh, name: str) -> np.ma.MaskedArray:
        """The values at the midpoints of the local cells, masked where there is no data."""
        values = self._fitted(domain.dim, name)
        pixels, spanned, extents = [], [], domain.extents
        outside = np.zeros(len(domain.cells), bool)
        for axis, lines in enumerate(self._lines(domain, values.shape[::-1], name)):
            x, count = domain.midpoints[:, axis], len(lines) - 1
            # A midpoint on the line between two pixels takes the upper one, whatever the rounding.
            noise = max(_OF_PIXEL * np.diff(lines).min(), _ULPS * np.spacing(np.abs(lines).max()))
            pixels.append(np.searchsorted(lines, x + noise).clip(1, count) - 1)
            outside |= (x < lines[0] - noise) | (x > lines[-1] + noise)
            ends = np.interp(extents[axis], lines, np.arange(count + 1))
            spanned.append(ends[1] - ends[0])
        widest = total(domain.comm, max(each.max(initial=0) for each in spanned), MPI.MAX)
        if widest > _MOST_SPANNED:
            warn(
                f"{name}: the mesh is coarser than the field's "
                f"{' × '.join(map(str, values.shape[::-1]))} values (a cell spans up to "
                f"{widest:.3g}), so thin channels may be lost. Refine the mesh."
            )
        return np.ma.masked_where(outside, values[tuple(pixels[::-1])].astype(float))

    def _fitted(self, dim: int, name: str) -> Floats | DistributedArray:
        """The array, without an extra axis of length 1."""
        shape = self.shape
        fitted = self.layer(shape.index(1), 0) if len(shape) == dim + 1 and 1 in shape else self
        if len(fitted.shape) != dim or 0 in shape:
            raise InputError(f"{name}: an array of shape {shape} does not fit a {dim}-D mesh")
        values = fitted.values
        return values if isinstance(values, DistributedArray) else np.asanyarray(values)

    def _lines(self, domain: NamedMesh, counts: Sequence[int], name: str) -> list[Floats]:
        """The grid lines along each axis, given the number of pixels along each, x first."""
        if self.lines is None:
            return list(map(np.linspace, domain.lower, domain.upper, np.add(counts, 1)))
        if (axes := len(self.lines)) != domain.dim:
            raise InputError(f"{name}: needs grid lines for {domain.dim} axes, not {axes}")
        found = [grid_lines(f"{name}: {a}", x) for a, x in zip("xyz", self.lines, strict=False)]
        for axis, lines, count in zip("xyz", found, counts, strict=False):
            if len(lines) != count + 1:
                raise InputError(
                    f"{name}: {count} values along {axis} need {count + 1} grid lines, "
                    f"not {len(lines)}; the array's last axis is x"
                )
        return found


def cell_values(domain: NamedMesh, name: str, given: Raster | Floats) -> Floats:
    """The values of a raster or an array on the cells. A flat array is one value a local cell."""
    if isinstance(given, Raster) or given.ndim != 1:
        return (given if isinstance(given, Raster) else Raster(given)).at_cells(domain, name)
    with collective(domain.comm):
        if len(given) not in (domain.owned_cells, len(domain.cells)):
            raise InputError(f"{name}: a flat array needs a value for each local cell")
    return given.astype(float)
