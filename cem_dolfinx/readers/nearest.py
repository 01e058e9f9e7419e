"""Values at scattered points, from a .npz file."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.scattered import Scattered
from cem_dolfinx.readers.common.checks import reading


def read_nearest(path: Path, variable: str, dim: int) -> Scattered:
    """The array ``points`` of a .npz file, with the array of a variable's values there."""
    with reading(path):
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                if missing := [name for name in ("points", variable) if name not in file]:
                    raise InputError(f"has no array {missing[0]!r}, only: {', '.join(file)}")
                points, values = file["points"].astype(float), file[variable].astype(float)
        except InputError:
            raise
        except (BadZipFile, EOFError, TypeError, ValueError):
            raise InputError("is not a .npz file of numbers, or is damaged") from None
        if values.ndim != 1 or not len(values) or points.shape != (len(values), dim):
            raise InputError(
                f"needs a row of {dim} coordinates in 'points' for each value of "
                f"{variable!r}, but their shapes are {points.shape} and {values.shape}"
            )
        if not np.isfinite(points).all():
            raise InputError("its 'points' must be finite")
    return Scattered(points, values)
