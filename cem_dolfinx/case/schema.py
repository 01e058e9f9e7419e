"""The tables and keys of a case file, and what each may hold."""

from collections.abc import Mapping
from typing import Any

from cem_dolfinx.case import validators
from cem_dolfinx.case.family_schema import FAMILY_TABLES, check_parameters
from cem_dolfinx.case.field_schema import CELLS, IN_TIME, POINT, TENSOR, VELOCITY, field
from cem_dolfinx.case.validators import Table, Validator, flag, listed, number, text, whole, word
from cem_dolfinx.discrete.forms import WEIGHTS
from cem_dolfinx.discrete.norms import NORMS
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.mesh.box import CUTS, grid_lines
from cem_dolfinx.offline.settings import LOCALIZATIONS, PRESETS, SPECTRAL_FORMS, STEPPINGS, Settings
from cem_dolfinx.pictures.labels import MEASURED
from cem_dolfinx.problem.boundary import TYPES
from cem_dolfinx.problem.problem import STABILIZATIONS
from cem_dolfinx.problem.time import TIME_OPTIONS, Time
from cem_dolfinx.solvers import SOLVERS, Options
from cem_dolfinx.spaces.speed import METHODS

FORMATS, DEFAULT_FORMATS = ("vtx", "xdmf", "npz", "png", "gif"), ("vtx", "npz", "png")

_SIDES = listed(validators.positive_number, "2 or 3 numbers", 2, 3)
_LINES = listed(number, "numbers, the grid lines")


@validators.validator(type=["string", "integer"])
def _name(key: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise validators.refusal(key, "the name or the tag of a boundary", value)
    return text(key, str(value))


@validators.validator(anyOf=[_name, {"type": "array", "items": _name, "minItems": 1}])
def _names(key: str, value: Any) -> list[str]:
    if value == []:
        raise validators.refusal(key, "one or more names of boundaries", value)
    return listed(_name, "names", single=True)(key, value)


@validators.validator(**text.schema)
def _condition(key: str, value: Any) -> str:
    return validators.formula(*"xyz")(key, text(key, value))


@validators.validator(anyOf=[field(), flag])
def _cells(key: str, value: Any) -> Any:
    """A field or a material. Only the mesh can tell a material's name from a formula."""
    if isinstance(value, str | int):
        return text(key, value) if isinstance(value, str) else value
    return field()(key, value)


@validators.validator(**validators.formula().schema)
def _reaction(key: str, value: Any) -> str:
    return str(validators.formula(*"uxyzt")(key, value))


@validators.validator(anyOf=[CELLS, whole(), word("auto", "tags")])
def _coarse(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return CELLS(key, value)
    if isinstance(value, str) and value.strip().lower() not in ("auto", "tags"):
        wanted = 'the elements along each axis, their number, "auto" or "tags"'
        raise validators.refusal(key, wanted, value)
    return value.strip().lower() if isinstance(value, str) else whole()(key, value)


@validators.validator()
def _setting(key: str, value: Any) -> Any:
    """Pass a value on for `Settings` to check, with a whole float such as 1e3 as an integer."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


@validators.validator(type=["string", "number", "boolean"])
def _option(key: str, value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise validators.refusal(key, "a text, a number, true or false", value)
    return value


def _entries(table: Table, what: str) -> Validator:
    """A list of tables, each of which is one condition, well or the like."""

    def check(key: str, value: Any) -> list[Any]:
        if isinstance(value, dict):
            raise InputError(f"{key}: write each {what} under [[{key}]], with double brackets")
        return listed(table, f"tables, each under [[{key}]]")(key, value)

    return Validator(check, type="array", items=table).about(table.schema["description"])


_MESH = {
    "cells": CELLS.about("The cells of a box along x, y and perhaps z."),
    "size": _SIDES.about("The box's sides; 1 by default."),
    "origin": POINT.about("The box's lowest corner; 0 by default."),
    "cell_type": word(*CUTS[2], *CUTS[3]).about(
        "The shape of a box's cells; by default quadrilaterals or hexahedra."
    ),
    "degree": whole().about("The degree of the Lagrange elements.", maximum=2, default=1),
    **{x: _LINES.about(f"The rising grid lines of a graded box along {x}.") for x in "xyz"},
    "file": text.about("In place of a box, a Gmsh or XDMF mesh with its tags."),
    "facets": text.about("The XDMF file of the facet tags, if they are not in mesh.file."),
    "active": field().about("The cells where this field is 0 or has no data are left out."),
}
_EQUATION = {
    "diffusion": TENSOR.about(
        "A in −∇·(A∇u): a field; a list is a diagonal tensor, a list of lists a full one."
    ),
    "velocity": VELOCITY.about("β in β·∇u: a field per axis, a file or a Darcy flow.", default=0),
    "capacity": field().about("Porosity times retardation, storage or heat capacity.", default=1),
    "decay": field().about("The rate of the first-order loss capacity·decay·u.", default=0),
    "dispersivity": listed(field(), "2 or 3 fields, the longitudinal one first", 2, 3).about(
        "The longitudinal and the transverse dispersivity, and in 3-D perhaps the vertical one."
    ),
    "source": field(in_time=True).about("What a unit volume gains in unit time.", default=0),
    "reaction": _reaction.about("A source that depends on u: a formula in u, x, y, z and t."),
    "lifting": field(in_time=True).about("The Dirichlet values, extended over the whole domain."),
    "stabilization": word(*STABILIZATIONS).about("How convection is stabilised.", default="none"),
}
_BOUNDARY = {
    "on": _names.about(
        "Where the condition holds: left, right, bottom, top, back, front, all, or a name or tag."
    ),
    "where": _condition.about("A formula that is true at the midpoints of the facets to keep."),
    "type": word(*TYPES).about(
        "Whether value gives u, the total flux, the diffusive flux, or (open) the u that enters."
    ),
    "value": field("diffusion", in_time=True).about("The given u or inward flux.", default=0),
    "coefficient": field("diffusion").about(
        "b in the robin condition b·u + ν·(A∇u − βu) = value; 0 by default."
    ),
    "name": text.about("The name under which this condition's flux is reported."),
}
_WELL = {
    "name": text.about("The name under which the well's flux is reported."),
    "at": POINT.about("The well's point, or one end of its segment."),
    "to": POINT.about("The other end of the well's segment, if it is not a point."),
    "rate": IN_TIME.about("The amount that the well adds in unit time."),
    "value": IN_TIME.about("For a well of the Darcy flow, the u of what it injects; 0 by default."),
}
_EXCHANGE = {
    "name": text.about("The name under which the exchange's flux is reported."),
    "where": _cells.about("The cells: a condition, a field that is not 0, or a material."),
    "level": field(in_time=True).about("The outer value of u; without a conductance, u itself."),
    "conductance": field().about(
        "A unit volume gains conductance × (level − max(u, floor)) in unit time."
    ),
    "floor": field().about("The bottom of a river's bed, or the level of a drain."),
    "value": field(in_time=True).about(
        "For an exchange of the Darcy flow, the u of the water that enters; 0 by default."
    ),
}
_AUTOMATIC: dict[str, Any] = {"anyOf": [whole(), word("auto")], "default": "auto"}
_PRESET = PRESETS["default"]
_MULTISCALE = {
    "coarse": _coarse.about("How many coarse elements: per axis, or in all.", default="auto"),
    "modes": _setting.about("The number of basis functions of a coarse element.", **_AUTOMATIC),
    "layers": _setting.about("The rings of coarse elements around one in its patch.", **_AUTOMATIC),
    "patch_group": _setting.about(
        "The width of a group of coarse elements that share one patch.", **_AUTOMATIC
    ),
    "weight": _setting.about(
        "The weight of the spectral problem.", enum=list(WEIGHTS), default=_PRESET["weight"]
    ),
    "spectral": _setting.about(
        "Whether the spectral problem leaves out the convection (symmetric) or has it (full).",
        enum=list(SPECTRAL_FORMS),
        default=_PRESET["spectral"],
    ),
    "localization": _setting.about(
        "How the basis is cut to patches. By default stable, but truncated if layers is a number.",
        enum=list(LOCALIZATIONS),
    ),
    "source_corrector": flag.about(
        "Whether the source gets a corrector.", default=_PRESET["source_corrector"]
    ),
    "preset": _setting.about(
        "A set of defaults for [multiscale] and [time].", enum=list(PRESETS), default="default"
    ),
    "stepping": _setting.about(
        "Whether a run is held to the tolerance at every step, or takes the paper's Galerkin steps."
        " By default accurate, but galerkin with a number of layers or the paper's preset.",
        enum=list(STEPPINGS),
    ),
    "tolerance": validators.positive_number.about("The relative energy error to iterate down to."),
    "enrich": whole(0).about("Rounds of online enrichment, for a steady problem.", default=0),
}
_CHOICE = {key: word(*options) for key, options in TIME_OPTIONS.items()}
_TIME = {
    "end": validators.positive_number.about("The final time."),
    "steps": whole().about("The number of steps from time 0."),
    "growth": validators.positive_number.about(
        "Each step is this many times as long as the one before.", default=1
    ),
    "times": listed(number, "numbers").about("The end of each step, in place of end and steps."),
    "initial": field().about("u at time 0.", default=0),
    "scheme": _CHOICE["scheme"].about(
        "The time scheme. By default sdirk2, of second order; with upwind, euler."
    ),
    "convection": _CHOICE["convection"].about("How a step treats β·∇u.", default="implicit"),
    "correctors": _CHOICE["correctors"].about(
        "Whether the correctors are steady (static) or solve the parabolic problem (evolving).",
        default="static",
    ),
    "splitting": _CHOICE["splitting"].about(
        "The boundary correction of a reaction f: f(uⁿ) for state, f(corrected lifting) for paper.",
        default="state",
    ),
    "reference_steps": whole().about("The steps of the fine solve of --reference."),
    "reference_scheme": _CHOICE["scheme"].about("The scheme of the fine solve of --reference."),
}
_OUTPUT = {
    "probes": listed(POINT, "points").about("The points at which to report u."),
    "fluxes": _names.about("More names whose flux to report, such as a plane inside the mesh."),
    "formats": listed(word(*FORMATS), "formats", single=True).about(
        "The files to write. npz, png and gif gather the solution on one rank.",
        default=list(DEFAULT_FORMATS),
    ),
    "every": whole().about("The steps between snapshots; by default a twentieth of all."),
    "checkpoint": whole().about("The steps between checkpoints, for --restart."),
    "localization": flag.about("Whether to report the errors of the correctors.", default=False),
    "norm": word(*NORMS).about("The norm of u that the energy error is relative to."),
}
_SOLVER = {
    "method": word(*METHODS).about(
        "Whether to solve in the multiscale space, on the fine mesh, or (auto) in the faster way.",
        default="multiscale",
    ),
    "tolerance": validators.positive_number.about(
        "The relative error that either method may have, against the fine solution."
    ),
}
_NAMES = {
    "u": text.about("What pictures call u, such as head or concentration."),
    "diffusion": text.about("What pictures call the diffusion, such as transmissivity."),
    "flux": text.about("What pictures call a flux, such as discharge."),
}
_UNITS = {key: text.about(f"The unit that pictures show for the {key}.") for key in MEASURED}
_UNITS["u"] = text.about("The unit that pictures show for u.")
TABLES = {
    "mesh": Table(_MESH).about("The fine mesh: a box, or a file."),
    "equation": Table(_EQUATION, "diffusion").about(
        "capacity (∂u/∂t + decay·u) − ∇·((A + dispersion)∇u) + β·∇u = source + wells + reaction(u)"
    ),
    "boundary": Table(_BOUNDARY, "on", "type").about(
        "A boundary condition. It overrides earlier ones, and facets without any are closed."
    ),
    "well": Table(_WELL).about("A source at a point or along a segment."),
    "exchange": Table(_EXCHANGE, "name").about(
        "A river, a drain, a leaky layer or a fixed value, on some cells."
    ),
    "solver": Table(_SOLVER).about("How the problem is solved."),
    "multiscale": Table(_MULTISCALE).about("The coarse space."),
    "time": Table(_TIME).about("The time steps. Without this table the problem is steady."),
    "output": Table(_OUTPUT).about("What a run reports and writes."),
    "names": Table(_NAMES).about("The names of the quantities in pictures."),
    "units": Table(_UNITS).about("The units in pictures. Nothing is converted."),
    **FAMILY_TABLES,
}
#: The tables of which a case has a list, and what messages call one entry.
LISTS = {
    "boundary": "condition",
    "well": "well",
    "exchange": "exchange",
    "parameter": "parameter",
    "observation": "site",
}
CASE = Table(
    {
        **TABLES,
        **{name: _entries(TABLES[name], what) for name, what in LISTS.items()},
        "petsc": validators.mapping(_option).about(
            "PETSc options, each after the name of its solver, such as fine_pc_type.",
            propertyNames={"pattern": f"^({'|'.join(SOLVERS)})_"},
        ),
    },
    "mesh",
    "equation",
)


def checked(document: Any) -> dict[str, Any]:
    """The tables of a case, checked as far as that needs no mesh and no other file."""
    try:
        tables = CASE("", document)
    except validators.UnknownKey as error:
        # The keys of [names] and [units] only repeat words whose home is elsewhere.
        others = {name: t for name, t in TABLES.items() if name not in ("names", "units")}
        homes = " or ".join(f"[{name}]" for name, t in others.items() if error.name in t.keys)
        is_moved = homes and error.key.count(".") <= 1  # deeper, it is a key of a field
        is_moved = is_moved and not error.key.startswith(("names.", "units."))
        message = (
            f"{error.key}: unknown key here; it belongs in {homes}" if is_moved else str(error)
        )
        raise InputError(message) from None
    _check_mesh(tables["mesh"])
    for index, well in enumerate(tables.get("well", [])):
        if "name" not in well and "at" not in well:
            raise InputError(
                f"well[{index}].name: is missing; it says which well of the flow this is"
            )
        well.setdefault("name", f"well {index}")
    if (time := tables.get("time")) is not None:
        if "times" not in time and (missing := [k for k in ("end", "steps") if k not in time]):
            raise InputError(f"time.{missing[0]}: is missing; give end and steps, or times")
        interval(time)
    check_parameters(tables.get("parameter", []))
    multiscale = dict(tables.get("multiscale", {}))
    tolerance = tables.get("solver", {}).get("tolerance")
    if tolerance and multiscale.get("tolerance", tolerance) != tolerance:
        raise InputError("solver.tolerance: differs from multiscale.tolerance; give one of them")
    floors = any("floor" in each for each in tables.get("exchange", []))
    is_nonlinear = floors or "reaction" in tables["equation"]
    if multiscale.pop("enrich", 0) and ("time" in tables or is_nonlinear):
        raise InputError("multiscale.enrich: needs a steady problem without reaction or floors")
    Settings.of(**multiscale)
    with naming("petsc"):
        Options.checked(tables.get("petsc"), "")
    return tables


def interval(time: Mapping[str, Any]) -> Time:
    """The `Time` of a table ``[time]``, with its steps alone: no initial value and no options."""
    return Time(**{key: time[key] for key in ("end", "steps", "growth", "times") if key in time})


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
        raise validators.refusal("mesh.degree", "1 or 2", mesh["degree"])
