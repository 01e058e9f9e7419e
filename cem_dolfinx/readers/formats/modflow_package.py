"""A package of MODFLOW 6: its named arrays, the options that bear on them, and their grid."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import Floats, Mask
from cem_dolfinx.readers.common.checks import Shape, choose, reading
from cem_dolfinx.readers.common.encoding import read_text, unpacked
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Lines, Request, Stored
from cem_dolfinx.readers.formats.modflow import CONTROL, read_array

_BLOCK = re.compile(r"^[ \t]*BEGIN[ \t]+(\w+)(.*?)^[ \t]*END\b", re.I | re.M | re.S)
_NAME = re.compile(
    r"(?im)^[ \t]*(?!INTERNAL\b|NAN\b)([A-Z]\w*)\b[ \t]*(?:LAYERED|(NETCDF))?[ \t]*$"
)
_LEVEL = 1e-6  #: By what share of the thickness rounding may part the heights of a level surface.
#: What is not applied: the arrays that it bears on, and what it does to them.
_NOT_APPLIED = {
    **dict.fromkeys(("ANGLE1", "ANGLE2", "ANGLE3"), ("K K22 K33", "turns the axes of")),
    "TVK6": ("K K22 K33", "changes in time"),
    "TVS6": ("SS SY", "changes in time"),
    "STORAGECOEFFICIENT": ("SS", "includes the thickness of the layer in"),
}


class _Package:
    """The options and dimensions of a file with the word after each, and the span of each array.

    Records without a name are the array "".
    """

    def __init__(self, text: str) -> None:
        self.text = text = re.sub(r"(?:#|!|^[ \t]*//).*", "", text, flags=re.MULTILINE)
        blocks = [(block[1].upper(), block) for block in _BLOCK.finditer(text)]
        lines = "\n".join(b[2].upper() for kind, b in blocks if kind in ("OPTIONS", "DIMENSIONS"))
        self.keywords = dict(re.findall(r"(?m)^[ \t]*(\S+)[ \t]*(\S*)", lines))
        self.arrays: dict[str, tuple[int, int]] = {}
        spans = [block.span(2) for kind, block in blocks if kind == "GRIDDATA"]
        for start, end in spans or [(0, len(text))]:
            names = list(_NAME.finditer(text, start, end))
            if not names or CONTROL.search(text, start, names[0].start()):
                self.arrays[""], names = (start, end), []
            for name, stop in zip(names, [*(n.start() for n in names[1:]), end], strict=False):
                if name[2] or name[1].lower() in self.arrays:
                    fault = "in a NETCDF file" if name[2] else "given twice"
                    raise InputError(f"{name[1]} is {fault}; give its values once, as INTERNAL")
                self.arrays[name[1].lower()] = name.end(), stop

    def number(self, key: str, default: float = 0) -> float:
        return parse_numbers(self.keywords[key]).item() if key in self.keywords else default

    def values(self, name: str, grid: Shape = ()) -> Floats:
        """An array on a grid; or else as a flat list, in which a constant layer is one value."""
        with naming(name.upper()):
            stored = read_array(self.text, self.arrays[name], Request(shape=(1,)), grid)
        return stored.values * stored.factor


def grid_files(text: str, path: Path) -> list[Path]:
    """The DIS, DISV or DISU file of the same name beside a package that has no dimensions."""
    if re.search(r"(?im)^\s*BEGIN\s+DIMENSIONS", text) or not re.search(r"(?i)GRIDDATA", text):
        return []
    files = map(unpacked(path).with_suffix, (".dis", ".disv", ".disu", ".DIS", ".DISV", ".DISU"))
    return [file for file in files if file.is_file() and file != unpacked(path)][:1]


def read_modflow(text: str, path: Path, request: Request) -> Stored:
    """Read a file that is one array, or one array of a package on the cells of its grid."""
    package = dis = _Package(text)
    if "" in package.arrays:
        request.require_no_variable("this MODFLOW file")
    name = "" if "" in package.arrays else choose(request.variable, list(package.arrays))
    if (file := [*grid_files(text, path), path][0]) != path:
        with reading(file):
            dis = _Package(read_text(file, numeric=True))
    for key in {"NCPL", "NODES"} & set(dis.keywords) if not request.shape else ():
        raise InputError(f"{file.name} has {key}, but an unstructured grid is not read")
    cells = int(dis.number("NLAY", 1)), int(dis.number("NROW")), int(dis.number("NCOL"))
    is_grid = min(cells) > 0 and name not in ("delr", "delc")
    grid = cells[cells[0] == 1 or name == "top" :] if is_grid else ()
    stored = _array(package, name, request, grid)
    doubts = list(stored.warnings)
    for key, (arrays, effect) in _NOT_APPLIED.items():
        is_array = name.upper() in arrays.split() and key.lower() in package.arrays
        is_set = package.values(key.lower()).any() if is_array else key in package.keywords
        if is_set and name.upper() in arrays.split():
            doubts.append(f"{key} {effect} {name.upper()}, which is taken as it stands.")
    if not grid:
        return replace(stored, warnings=tuple(doubts))
    domain = np.ones(cells)
    try:
        domain = dis.values("idomain", cells) if "idomain" in dis.arrays else domain
        stored = replace(stored, lines=_lines(dis, grid, domain.any(axis=0), doubts))
    except InputError as error:
        if file == path:
            raise
        cause = str(error).partition(";")[0]
        doubts.append(f"its cells are taken as equal, as {file.name} is not read in full: {cause}.")
        stored = replace(stored, lines=(None,) * len(grid))
    off = (domain < 0 if name == "idomain" else domain <= 0).reshape(-1, *grid).all(axis=0)
    words = stored.orientation + f", on the grid of {file.name}" * (file != path)
    inactive = off if off.any() else None
    return replace(stored, inactive=inactive, orientation=words, warnings=tuple(doubts))


def _array(package: _Package, name: str, request: Request, grid: Shape) -> Stored:
    """An array, times K if K22OVERK or K33OVERK makes it a ratio."""
    if (option := f"{name.upper()}OVERK") not in package.keywords:
        return read_array(package.text, package.arrays[name], request, grid)
    if "k" not in package.arrays:
        raise InputError(f"{option} makes {name} a ratio to K, but it has no K")
    fewer, more = sorted((name, "k"), key=lambda key: package.values(key, grid).size)
    stored = read_array(package.text, package.arrays[more], request, grid)
    factors, values = package.values(fewer, grid), stored.values
    if values.size % factors.size:
        raise InputError(f"{option} makes {name} a ratio to K, but they differ in size")
    factors = np.repeat(factors, values.size // factors.size)  # constants, one for each layer
    return replace(stored, values=values * factors.reshape(values.shape))


def _lines(dis: _Package, grid: Shape, used: Mask, doubts: list[str]) -> Lines:
    """The grid lines from DELR, DELC, and TOP and BOTM in the ``used`` columns of cells."""
    lines: list[Floats | None] = [None] * len(grid)
    for axis, (name, origin, step) in enumerate([("delr", "XORIGIN", 1), ("delc", "YORIGIN", -1)]):
        if name in dis.arrays:
            sizes = dis.values(name, (grid[-1 - axis],))[::step]
            lines[axis] = dis.number(origin) + np.append(0, sizes.cumsum())
    if len(grid) > 2 and {"top", "botm"} <= set(dis.arrays):
        heights = np.vstack([dis.values("top", (1, *grid[1:])), dis.values("botm", grid)])[:, used]
        lines[2] = heights[::-1].mean(axis=1)
        if np.ptp(heights, axis=1).max() > _LEVEL * np.ptp(heights):
            doubts.append("TOP and BOTM are not level, but each layer is laid at its mean height.")
    if any(line is not None and not (np.diff(line) > 0).all() for line in lines):
        raise InputError("DELR, DELC and the layers between TOP and BOTM must be larger than 0")
    if dis.number("ANGROT"):
        doubts.append("ANGROT turns its grid, but its rows are laid along x.")
    return tuple(lines)
