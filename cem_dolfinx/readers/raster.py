"""Putting the cells of a field's file on a mesh."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import AccuracyWarning, InputError, naming
from cem_dolfinx.fields.raster import Raster
from cem_dolfinx.parallel import Floats, Gather, Mask, collective
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.readers.common.stored_field import Lines
from cem_dolfinx.readers.field import FieldFile
from cem_dolfinx.readers.options import FieldOptions

#: The relative difference between two aspect ratios that draws a warning.
_DISTORTION = 0.02


def read_raster(
    path: Path | str,
    domain: Domain,
    *,
    georeferenced: bool = False,
    masked: bool = False,
    **options: Any,
) -> Raster:
    """Read a field whose cells keep their sizes relative to each other.

    All ranks must call, and each gets the whole array.

    Args:
        path: The file.
        domain: The mesh.
        georeferenced: Whether the file's own coordinates place its cells. Otherwise they are
            stretched over the bounding box of the mesh.
        masked: Whether to mask the inactive cells and allow those without data, as for
            `Domain.restricted`. Otherwise both must lie outside the mesh.
        **options: The options of `read_field`, such as ``levels`` and ``scale``.

    Raises:
        InputError: On every rank, if the file or an option is not valid.
    """
    with collective(domain.comm):
        checked = FieldOptions(**options)
    file = FieldFile.read(Path(path), checked, None, domain.dim, domain.comm)
    values, lines = file.values(checked), grid_lines(file, domain, georeferenced)
    whole = file.shares.whole(for_mesh(file, values, lines, domain, masked=masked))
    has_gaps = masked or np.isnan(whole).any()
    return Raster(np.ma.masked_invalid(whole, copy=False) if has_gaps else whole, lines)


def for_mesh(
    file: FieldFile, values: Floats, lines: Sequence[Floats] | None, domain: Domain, *, masked: bool
) -> Floats:
    """Check the values on the cells that a mesh uses or, if ``masked``, blank inactive cells."""
    if masked:
        return file.active(values)
    if file.shares.count(np.isnan(values)) or file.stored.inactive is not None:
        file.check_use(values, _used(file, lines, domain))
    return values


def _used(file: FieldFile, lines: Sequence[Floats] | None, domain: Domain) -> Mask:
    """The entries of this rank's share that the cells of any rank take."""
    shares = file.shares
    if len(shares.shape) != domain.dim and 1 not in shares.shape:
        return np.zeros(len(shares.own), bool)  # a velocity, which is checked by components
    numbers = shares.distributed(np.arange(shares.own.start, shares.own.stop, dtype=float))
    # The problem warns of a coarse mesh, under the name of its key.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        taken = Raster(numbers, lines).at_cells(domain, file.path.name)
    wanted = taken.compressed().astype(int)
    return Gather(shares.comm, len(shares.own), wanted).add(np.ones(len(wanted))) > 0


def grid_lines(file: FieldFile, domain: Domain, georeferenced: bool) -> Sequence[Floats] | None:
    """Where the cells of a file lie on a mesh, or None if they are stretched evenly over it."""
    cells = file.shares.shape[::-1]
    own = file.stored.lines or (None,) * len(cells)
    if georeferenced:
        with naming(str(file.path)):
            _require_coordinates(own, cells, domain)
    elif len(cells) == domain.dim:
        _warn_of_distortion(file, domain)
    if len(cells) != domain.dim or (file.is_even and not georeferenced):
        return None
    lines = []
    for line, count, lower, upper in zip(own, cells, domain.lower, domain.upper, strict=True):
        if line is None:
            lines.append(np.linspace(lower, upper, count + 1))
        else:
            lines.append(line if georeferenced else np.interp(line, line[[0, -1]], [lower, upper]))
    return lines


def _require_coordinates(lines: Lines, cells: Sequence[int], domain: Domain) -> None:
    if len(cells) != domain.dim:
        raise InputError(f"its {len(cells)} axes do not fit a {domain.dim}-D mesh")
    axes = zip("xyz", lines, cells, domain.lower, domain.upper, strict=False)
    for axis, line, count, lower, upper in axes:
        if line is None and (count > 1 or all(other is None for other in lines)):
            raise InputError(f"it gives no coordinates along {axis}; leave out `georeferenced`")
        if line is not None and (line[0] >= upper or line[-1] <= lower):
            raise InputError(
                f"it lies at {axis} = {line[0]:.10g} to {line[-1]:.10g}, but the mesh at "
                f"{lower:.10g} to {upper:.10g}; move the mesh, or leave out `georeferenced`"
            )


def _warn_of_distortion(file: FieldFile, domain: Domain) -> None:
    known = {axis: line for axis, line in enumerate(file.stored.lines) if line is not None}
    if len(known) < 2:
        return
    sides = (domain.upper - domain.lower)[list(known)]
    extents = [np.array([line[-1] - line[0] for line in known.values()])]
    if file.stored.at_points:  # they may be nodes, the outermost of which lie on the boundary
        extents.append(np.array([np.ptp(line[1:] + line[:-1]) / 2 for line in known.values()]))
    if all(np.ptp(np.log(extent / sides)) > _DISTORTION for extent in extents):
        own, mesh = (" × ".join(f"{side:.6g}" for side in box) for box in (extents[0], sides))
        file.warn(
            f"its own extent, {own}, has another aspect ratio than the mesh, {mesh}, over which it "
            "is stretched. Give the mesh its proportions, or set `georeferenced = true` to place "
            "it by its coordinates."
        )
