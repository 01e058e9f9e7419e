"""A case: read from its file, changed by overrides, and checked."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.case import schema
from cem_dolfinx.case.overrides import overridden
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.problem.boundary import Boundary
from cem_dolfinx.problem.time import Time
from cem_dolfinx.readers.common.checks import reading
from cem_dolfinx.readers.common.encoding import read_text

#: The number of snapshots after the first that a time-dependent run writes by default, at most.
SNAPSHOTS = 20

#: An error quotes at most this many characters of a line, which may hold a whole array.
_QUOTED = 200
#: Patterns of common mistakes in a line of TOML, and the advice for each.
_SLIPS = {
    "[“”‘’„]": "use straight quotes",
    "[\xa0\u2000-\u200b\u202f]": "it has a special space; retype it",
    "[−–]": "use a plain minus sign",
    r'"[^"]*\\': "write a path with /, or in 'single quotes'",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"=\s*-?\d+,\d+\s*(#|$)": "write a decimal point, or a list in [brackets]",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side",
    r"=\s*\[?\s*(?!true|false)[A-Za-z(]": 'texts and formulas need "quotes"',
}


@dataclass(frozen=True)
class Case:
    """The checked tables of a case. ``case["mesh"]`` is one of them, empty if it was left out.

    Attributes:
        tables: The tables, as given but with words in small letters.
        folder: Where the case's relative paths start from.
        flow: The case whose Darcy velocity this one takes, if any.
    """

    tables: Mapping[str, Any]
    folder: Path
    flow: "Case | None" = None

    @staticmethod
    def of(
        tables: Mapping[str, Any],
        folder: Path | str = ".",
        overrides: Mapping[str, Any] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> "Case":
        """The case of a dictionary like the one that `tomllib` makes of a file."""
        with collective(comm):
            return _case(overridden(tables, overrides or {}), Path(folder), ())

    def changed(self, overrides: Mapping[str, Any], comm: MPI.Comm = MPI.COMM_WORLD) -> "Case":
        """A copy with other values at keys such as ``"multiscale.layers"``. None removes a key."""
        return Case.of(self.tables, self.folder, overrides, comm)

    def __getitem__(self, table: str) -> Any:
        return self.tables.get(table, [] if table in schema.LISTS else {})

    def path(self, name: str) -> Path:
        """The file that a name in the case stands for. Names from Windows work too."""
        name = name.replace("\\", "/")
        return Path.home() / name[2:] if name.startswith("~/") else self.folder / name

    @property
    def method(self) -> str:
        """``"multiscale"``, ``"fine"`` or ``"auto"``, as ``[solver]`` has it."""
        return self["solver"].get("method", "multiscale")

    @property
    def is_fine(self) -> bool:
        """Whether the case asks to be solved on the fine mesh."""
        return self.method == "fine"

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of a multiscale space: ``[multiscale]``, and any ``solver.tolerance``."""
        given = self["multiscale"] | {k: v for k, v in self["solver"].items() if k == "tolerance"}
        return {key: value for key, value in given.items() if key != "enrich"}

    @property
    def grid_lines(self) -> list[Floats] | None:
        """The coordinates of a graded box's grid lines along each axis; None for other meshes."""
        return [np.array(self["mesh"][axis]) for axis in "xyz" if axis in self["mesh"]] or None

    @property
    def cells(self) -> list[int] | None:
        """The number of cells of a box along each axis; None for a mesh from a file."""
        lines = self.grid_lines
        return [len(line) - 1 for line in lines] if lines else self["mesh"].get("cells")

    @property
    def boundary_names(self) -> list[str]:
        """Each name in the ``on`` of a ``[[boundary]]``, once."""
        return list(dict.fromkeys(name for entry in self["boundary"] for name in entry["on"]))

    @property
    def well_names(self) -> list[str]:
        """The names of the wells and exchanges of the case's Darcy flow, and then of its own."""
        theirs = self.flow.well_names if self.flow else []
        return list(dict.fromkeys([*theirs, *(x["name"] for x in self["well"] + self["exchange"])]))

    @cached_property
    def flux_names(self) -> list[str]:
        """What fluxes are reported for: boundaries, their pieces, wells, and ``output.fluxes``."""
        labels = filter(None, (Boundary(**entry).label for entry in self["boundary"]))
        asked = self["output"].get("fluxes", [])
        return list(dict.fromkeys([*self.boundary_names, *labels, *self.well_names, *asked]))

    @property
    def interval(self) -> Time:
        """The time steps of a case with ``[time]``."""
        return schema.interval(self["time"])

    @property
    def labels(self) -> Labels:
        """The tables ``[names]`` and ``[units]``, with those of the case's Darcy flow."""
        return Labels(self["names"], self["units"], self.flow.labels if self.flow else None)

    @property
    def output(self) -> dict[str, Any]:
        """The table ``[output]``, with its defaults."""
        defaults = {"probes": [], "formats": list(schema.DEFAULT_FORMATS), "localization": False}
        if self["time"]:
            defaults |= {"every": -(-self.interval.steps // SNAPSHOTS), "checkpoint": None}
        return defaults | self["output"]


def read_case(
    path: Path | str, overrides: Mapping[str, Any] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Case:
    """Read a case file, and check all that needs neither its mesh nor its fields.

    Args:
        path: The TOML file.
        overrides: Other values for keys such as ``"multiscale.layers"``. None removes a key.
        comm: The ranks. All of them must make the call.

    Raises:
        InputError: On every rank, with the key and the cause.
    """
    with collective(comm):
        return _read(Path(path), overrides or {}, ())


def _read(path: Path, overrides: Mapping[str, Any], readers: tuple[Path, ...]) -> Case:
    with reading(path):
        if path.resolve() in readers:
            raise InputError("this case would need its own solution as its velocity")
        document = _parse(read_text(path))
    return _case(overridden(document, overrides), path.parent, (*readers, path.resolve()))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: its lists or tables are nested too deeply") from None
    except ValueError as error:
        message = f"not valid TOML: {error}"
    if place := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1].strip()[:_QUOTED]
        advice = [f"; {advice}" for slip, advice in _SLIPS.items() if re.search(slip, line)]
        message += f" in {line!r}{''.join(advice[:1])}"
    raise InputError(message)


def _case(document: dict[str, Any], folder: Path, readers: tuple[Path, ...]) -> Case:
    case = Case(schema.checked(document), folder)
    velocity = case["equation"].get("velocity")
    if not isinstance(velocity, dict) or "darcy" not in velocity:
        return case
    with naming("equation.velocity.darcy"):
        flow = _read(case.path(velocity["darcy"]), {}, readers)
        if flow["time"]:
            raise InputError(f"{velocity['darcy']} must be steady, but has a table [time]")
        if _region(flow) != _region(case):
            raise InputError(
                f"{velocity['darcy']} must have the same mesh.file and mesh.facets, or a box of "
                "the same size and origin"
            )
        if _active(flow) != _active(case):
            raise InputError(f"{velocity['darcy']} must have the same mesh.active")
    return Case(case.tables, folder, flow)


def _region(case: Case) -> Any:
    mesh = case["mesh"]
    if "file" in mesh:
        return [case.path(mesh[key]).resolve() for key in ("file", "facets") if key in mesh]
    if lines := case.grid_lines:
        ends = [(line[0], line[-1] - line[0]) for line in lines]
    else:
        dim = len(mesh["cells"])
        ends = list(zip(mesh.get("origin", [0] * dim), mesh.get("size", [1] * dim), strict=False))
    return [f"{start + 0.0:.12g} {size:.9g}" for start, size in ends]  # a difference is rounded


def _active(case: Case) -> Any:
    active = case["mesh"].get("active")
    if isinstance(active, dict) and "file" in active:
        return active | {"file": case.path(active["file"]).resolve()}
    return active
