"""The tables and keys of a case file, and what each may hold."""

from collections.abc import Mapping
from typing import Any

from cem_dolfinx.case.validators import (
    Table,
    UnknownKey,
    Validator,
    flag,
    formula,
    listed,
    mapping,
    number,
    refusal,
    text,
    whole,
    word,
)
from cem_dolfinx.errors import InputError, naming, positive
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.problem.box import CUTS, grid_lines
from cem_dolfinx.problem.norms import NORMS
from cem_dolfinx.problem.problem import STABILIZATIONS
from cem_dolfinx.problem.time import TIME_OPTIONS, Time
from cem_dolfinx.readers.dates import ORDERS
from cem_dolfinx.readers.series import time_unit
from cem_dolfinx.solvers import Options

FORMATS = ("vtx", "xdmf", "npz", "png", "gif")

_CELLS = listed(whole(), "2 or 3 whole numbers", 2, 3)
_POINT = listed(number, "2 or 3 numbers", 2, 3)
_LINES = listed(number, "numbers, the grid lines")


def _variable(key: str, value: Any) -> str | int:
    if isinstance(value, str):
        return text(key, value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise refusal(key, "a name, or the number of a column counted from 1", value)
    return value


_ARRAY = {
    "file": text,
    "levels": listed(number, "numbers"),
    "scale": number,
    "variable": _variable,
    "shape": _CELLS,
    "transpose": flag,
    "nodata": number,
    "dtype": text,
}
_PLACED = {"flip": listed(word(*"xyz"), "axes", single=True), "georeferenced": flag}
_FILE = Table({**_ARRAY, **_PLACED, "floor": number}, "file")
_VECTOR_FILE = Table(_ARRAY, "file")
_SERIES = Table(
    {
        "series": text,
        "hold": flag,
        "variable": _variable,
        "scale": number,
        "unit": time_unit,
        "dates": word(*ORDERS),
    },
    "series",
)
_MEDIUM = Table(
    {"medium": word("channels"), "contrast": number, "roughness": number, "seed": whole(0)},
    "medium",
)
_DARCY = Table({"darcy": text, "scale": number}, "darcy")


def _sourced(sources: Mapping[str, Table], key: str, value: dict[str, Any]) -> dict[str, Any]:
    """A table of the kind that one of its keys marks."""
    if not (marks := [mark for mark in sources if mark in value]):
        Table({name: lambda *_: 0 for s in sources.values() for name in s.keys})(key, value)
    if len(marks) != 1:
        raise InputError(f"{key}: a table here needs exactly one of: {', '.join(sources)}")
    return sources[marks[0]](key, value)


def _field(*variables: str, in_time: bool = False) -> Validator:
    materials = Table({"materials": mapping(formula(*"xyz"))})
    sources = {"file": _FILE, "materials": materials, "medium": _MEDIUM}
    sources |= {"series": _SERIES} if in_time else {}

    def check(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            if "series" in value and not in_time:
                raise InputError(f"{key}: cannot depend on t, so it cannot be a series")
            return _sourced(sources, key, value)
        return formula(*"xyzt", *variables)(key, value)

    return check


def _diffusion(key: str, value: Any, depth: int = 2) -> Any:
    if isinstance(value, list) and depth:
        return listed(lambda k, v: _diffusion(k, v, depth - 1), "2 or 3 entries", 2, 3)(key, value)
    return _field()(key, value)


def _velocity(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return _sourced({"file": _VECTOR_FILE, "darcy": _DARCY}, key, value)
    if value == 0 and value is not False:
        return 0
    return listed(_field(), "2 or 3 fields, one for each axis", 2, 3)(key, value)


def _name(key: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise refusal(key, "the name or the tag of a boundary", value)
    return text(key, str(value))


def _names(key: str, value: Any) -> list[str]:
    if value == []:
        raise refusal(key, "one or more names of boundaries", value)
    return listed(_name, "names", single=True)(key, value)


def _coarse(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return _CELLS(key, value)
    if isinstance(value, str) and value.strip().lower() not in ("auto", "tags"):
        raise refusal(key, 'the elements along each axis, their number, "auto" or "tags"', value)
    return value.strip().lower() if isinstance(value, str) else whole()(key, value)


def _setting(key: str, value: Any) -> Any:
    """A key that `Settings` checks."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _option(key: str, value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise refusal(key, "a text, a number, true or false", value)
    return value


def _positive(key: str, value: Any) -> float:
    return positive(key, number(key, value))


def _in_time(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return _sourced({"series": _SERIES}, key, value)
    return formula("t")(key, value)


def _entries(what: str) -> Validator:
    """A list of tables, each of which is one condition or well."""

    def check(key: str, value: Any) -> list[Any]:
        if isinstance(value, dict):
            raise InputError(f"{key}: write each {what} under [[{key}]], with double brackets")
        return listed(TABLES[key], f"tables, each under [[{key}]]")(key, value)

    return check


TABLES = {
    "mesh": Table(
        {
            "cells": _CELLS,
            "size": listed(_positive, "2 or 3 numbers", 2, 3),
            "origin": _POINT,
            "cell_type": word(*CUTS[2], *CUTS[3]),
            "degree": whole(),
            **dict.fromkeys("xyz", _LINES),
            "file": text,
            "facets": text,
            "active": _field(),
        }
    ),
    "equation": Table(
        {
            "diffusion": _diffusion,
            "velocity": _velocity,
            "capacity": _field(),
            "decay": _field(),
            "dispersivity": listed(_field(), "2 or 3 fields, the longitudinal one first", 2, 3),
            "source": _field(in_time=True),
            "reaction": lambda key, value: str(formula(*"uxyzt")(key, value)),
            "lifting": _field(in_time=True),
            "stabilization": word(*STABILIZATIONS),
        },
        "diffusion",
    ),
    "boundary": Table(
        {
            "on": _names,
            "where": lambda key, value: formula(*"xyz")(key, text(key, value)),
            "type": word("dirichlet", "neumann", "robin", "outflow"),
            "value": _field("diffusion", in_time=True),
            "coefficient": _field("diffusion"),
            "name": text,
        },
        "on",
        "type",
    ),
    "well": Table({"name": text, "at": _POINT, "to": _POINT, "rate": _in_time, "value": _in_time}),
    "multiscale": Table(
        {
            "coarse": _coarse,
            **dict.fromkeys(("modes", "layers", "patch_group", "weight", "spectral"), _setting),
            "localization": _setting,
            "source_corrector": flag,
            "preset": _setting,
            "tolerance": _positive,
            "enrich": whole(0),
        }
    ),
    "time": Table(
        {
            "end": _positive,
            "steps": whole(),
            "growth": _positive,
            "times": listed(number, "numbers"),
            "initial": _field(),
            **{key: word(*options) for key, options in TIME_OPTIONS.items()},
            "reference_steps": whole(),
            "reference_scheme": word(*TIME_OPTIONS["scheme"]),
        }
    ),
    "output": Table(
        {
            "probes": listed(_POINT, "points"),
            "fluxes": _names,
            "formats": listed(word(*FORMATS), "formats", single=True),
            "every": whole(),
            "checkpoint": whole(),
            "localization": flag,
            "norm": word(*NORMS),
        }
    ),
}
_LISTS = {"boundary": _entries("condition"), "well": _entries("well")}
_CASE = Table({**TABLES, **_LISTS, "petsc": mapping(_option)}, "mesh", "equation")


def checked(document: Any) -> dict[str, Any]:
    """The tables of a case, checked as far as that needs no mesh and no other file."""
    try:
        tables = _CASE("", document)
    except UnknownKey as error:
        homes = " or ".join(f"[{name}]" for name, t in TABLES.items() if error.name in t.keys)
        message = f"{error.key}: unknown key here; it belongs in {homes}" if homes else str(error)
        raise InputError(message) from None
    _check_mesh(tables["mesh"])
    for index, well in enumerate(tables.get("well", [])):
        if "name" not in well and "at" not in well:
            raise InputError(
                f"well[{index}].name: is missing; it says which well of the flow this is"
            )
        well.setdefault("name", f"well {index}")
    if "time" in tables:
        _check_time(tables["time"])
    multiscale = dict(tables.get("multiscale", {}))
    if multiscale.pop("enrich", 0) and ("time" in tables or "reaction" in tables["equation"]):
        raise InputError("multiscale.enrich: needs a steady problem without reaction")
    Settings.of(**multiscale)
    with naming("petsc"):
        Options.checked(tables.get("petsc"), "")
    return tables


def interval(time: Mapping[str, Any]) -> Time:
    """The steps of a table ``[time]``."""
    return Time(**{key: time[key] for key in ("end", "steps", "growth", "times") if key in time})


def _check_time(time: dict[str, Any]) -> None:
    for key in () if "times" in time else ("end", "steps"):
        if key not in time:
            raise InputError(f"time.{key}: is missing; give end and steps, or times")
    interval(time)


def _check_mesh(mesh: dict[str, Any]) -> None:
    if not {"file", "cells", "x", "y", "z"} & set(mesh):
        raise InputError("mesh: needs cells, for a box, x and y, for a graded one, or file")
    if "file" in mesh:
        if others := [key for key in mesh if key not in ("file", "facets", "active", "degree")]:
            raise InputError(f"mesh.{others[0]}: describes a box, so it cannot go with mesh.file")
    elif "facets" in mesh:
        raise InputError("mesh.facets: needs an XDMF mesh as mesh.file")
    elif {"x", "y", "z"} & set(mesh):
        if others := [key for key in ("cells", "size", "origin") if key in mesh]:
            raise InputError(f"mesh.{others[0]}: cannot go with the grid lines x, y and z")
        for axis in "xyz" if "z" in mesh else "xy":
            grid_lines(f"mesh.{axis}", mesh.get(axis))
    if mesh.get("degree", 1) > 2:
        raise refusal("mesh.degree", "1 or 2", mesh["degree"])
