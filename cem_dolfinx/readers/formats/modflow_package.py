"""A package of MODFLOW 6: its named arrays, the options that bear on them, and their grid."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import Shape, choose, reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import parse_numbers
from cem_dolfinx.readers.common.stored_field import Lines, Request, Stored
from cem_dolfinx.readers.formats.modflow import CONTROL, read_array

_BLOCK = re.compile(r"^[ \t]*BEGIN[ \t]+(\w+)(.*?)^[ \t]*END\b", re.I | re.M | re.S)
_NAME = re.compile(
    r"(?im)^[ \t]*(?!INTERNAL\b|NAN\b)([A-Z]\w*)(?:[ \t]+LAYERED)?( +NETCDF)?[ \t]*$"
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
    """The keywords of a file with the first word after each, and the span of each array."""

    def __init__(self, text: str) -> None:
        self.text = text = re.sub(r"(?:#|!|^[ \t]*//).*", "", text, flags=re.MULTILINE)
        blocks = [(block[1].upper(), block) for block in _BLOCK.finditer(text)]
        lines = "\n".join(b[2].upper() for kind, b in blocks if kind in ("OPTIONS", "DIMENSIONS"))
        self.keywords = dict(re.findall(r"(?m)^[ \t]*(\S+)[ \t]*(\S*)", lines))
        self.spans = [b.span(2) for kind, b in blocks if kind == "GRIDDATA"] or [(0, len(text))]
        self.arrays: dict[str, tuple[int, int]] = {}
        self.names: list[str] = []
        for start, end in self.spans:
            found = list(_NAME.finditer(text, start, end))
            found = [] if found and CONTROL.search(text, start, found[0].start()) else found
            for name, stop in zip(found, [*(n.start() for n in found[1:]), end], strict=False):
                if name[2] or name[1].upper() in self.arrays:
                    raise InputError(
                        f"{name[1]} is {'in NETCDF' if name[2] else 'given twice'}; give its values once, here"
                    )
                self.arrays[name[1].upper()] = name.end(), stop
                self.names.append(name[1])

    def number(self, key: str, default: float = 0) -> float:
        return parse_numbers(self.keywords[key]).item() if key in self.keywords else default

    def values(self, name: str, grid: Shape, request: Request = Request()) -> Floats:  # noqa: B008
        with naming(name):
            stored = read_array(self.text, self.arrays[name], request, grid)
        return stored.values * stored.factor


def grid_files(text: str, path: Path) -> list[Path]:
    """The DIS, DISV or DISU file of the same name beside a package that has no dimensions."""
    if re.search(r"(?im)^\s*BEGIN\s+DIMENSIONS", text) or not re.search(r"(?i)GRIDDATA", text):
        return []
    path = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    files = [
        path.with_suffix(s) for kind in (".dis", ".disv", ".disu") for s in (kind, kind.upper())
    ]
    return [file for file in files if file.is_file() and file != path][:1]


def read_modflow(text: str, path: Path, request: Request) -> Stored:
    """Read a file that is one array, or one array of a package on the cells of its grid."""
    package = dis = _Package(text)
    if not package.arrays:
        request.require_no_variable("this MODFLOW file")
    name = choose(request.variable, package.names).upper() if package.arrays else ""
    span, grid_file = package.arrays.get(name, package.spans[0]), path
    for grid_file in grid_files(text, path):
        with reading(grid_file):
            dis = _Package(read_text(grid_file, numeric=True))
    if not request.shape and (keys := {"NCPL", "NODES"} & set(dis.keywords)):
        raise InputError(
            f"the grid of {grid_file.name} has {keys.pop()}, so it is unstructured, and is not read"
        )
    layers, rows, columns = (
        int(dis.number(key, key == "NLAY")) for key in ("NLAY", "NROW", "NCOL")
    )
    cells = (layers, rows, columns)[layers == 1 or name == "TOP" :]
    grid = cells if rows * columns > 0 and name not in ("DELR", "DELC") else ()
    stored = read_array(package.text, span, request, grid)
    if f"{name}OVERK" in package.keywords:
        if "K" not in package.arrays:
            raise InputError(f"{name}OVERK makes {name} a ratio to K, but it has no K")
        k = read_array(package.text, package.arrays["K"], request, grid)
        a, b = (np.atleast_3d(each.values.T).T for each in (stored, k))
        if not grid and any(
            x.shape[-2:] != (1, 1) and x.size != max(a.size, b.size) for x in (a, b)
        ):
            raise InputError(f"{name}OVERK needs a K for each {name}; give `shape`")
        larger = max(stored, k, key=lambda each: each.values.size)
        values = a.ravel() * b.ravel() if a.size == b.size else a * b
        stored = replace(
            larger, values=values.reshape(larger.values.shape), factor=stored.factor * k.factor
        )
    doubts = [*stored.warnings]
    for key, (arrays, effect) in _NOT_APPLIED.items():
        is_set = (
            key in package.arrays
            and package.values(key, grid or (), replace(request, shape=request.shape or (1,))).any()
        )
        if name in arrays.split() and (is_set or key in package.keywords):
            doubts.append(f"{key} {effect} {name}, but {name} is taken as it stands.")
    if not grid:
        return replace(stored, warnings=tuple(doubts))
    with reading(grid_file):
        lines, inactive = _lines(dis, grid, doubts), None
        if "IDOMAIN" in dis.arrays:
            domain = dis.values("IDOMAIN", (layers, rows, columns))
            off = (domain < 0 if name == "IDOMAIN" else domain <= 0).reshape(-1, *grid).all(axis=0)
            inactive = off if off.any() else None
    if dis is not package:
        stored = replace(
            stored, orientation=f"{stored.orientation}, on the grid of {grid_file.name}"
        )
    return replace(stored, lines=lines, inactive=inactive, warnings=tuple(doubts))


def _lines(dis: _Package, grid: Shape, doubts: list[str]) -> Lines:
    """The grid lines from DELR, DELC, TOP and BOTM, with the origin in the south-west corner."""
    sizes = [
        dis.values(key, (n,)) if key in dis.arrays else None
        for key, n in (("DELR", grid[-1]), ("DELC", grid[-2]))
    ]
    lines = [
        None if size is None else dis.number(key) + np.append(0, size[::step].cumsum())
        for size, key, step in zip(sizes, ("XORIGIN", "YORIGIN"), (1, -1), strict=True)
    ] + [None] * (len(grid) - 2)
    if len(grid) > 2 and {"TOP", "BOTM"} <= set(dis.arrays):
        heights = np.vstack([dis.values("TOP", (1, *grid[1:])), dis.values("BOTM", grid)])
        used = (
            dis.values("IDOMAIN", grid).any(axis=0)
            if "IDOMAIN" in dis.arrays
            else np.ones(grid[1:], bool)
        )
        lines[2] = heights[::-1, used].mean(axis=1)
        if np.ptp(heights[:, used], axis=1).max() > _LEVEL * np.ptp(lines[2]):
            doubts.append("TOP and BOTM are not level, but each layer is laid at its mean height.")
    if any(line is not None and not (np.diff(line) > 0).all() for line in lines):
        raise InputError("DELR, DELC and the layers between TOP and BOTM must be larger than 0")
    if dis.number("ANGROT"):
        doubts.append("ANGROT turns its grid, but its rows are laid along x.")
    return tuple(lines)
