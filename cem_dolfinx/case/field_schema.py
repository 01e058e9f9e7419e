"""The forms that a field may take in a case file."""

from collections.abc import Mapping
from typing import Any

from cem_dolfinx.case import validators
from cem_dolfinx.case.validators import Table, Validator, flag, listed, number, text, whole, word
from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.options import UNITS, time_unit
from cem_dolfinx.readers.tables.dates import ORDERS

CELLS = listed(whole(), "2 or 3 whole numbers", 2, 3)
POINT = listed(number, "2 or 3 numbers", 2, 3)


@validators.validator(anyOf=[text, whole()])
def _variable(key: str, value: Any) -> str | int:
    if isinstance(value, str):
        return text(key, value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise validators.refusal(key, "a name, or the number of a column counted from 1", value)
    return value


@validators.validator(anyOf=[{"type": "string"}, number])
def _mark(key: str, value: Any) -> str | float:
    if isinstance(value, str) or value != value:  # TOML's nan stands for the usual gaps
        return str(value)
    return number(key, value)


#: The keys of a field file that a velocity in one file takes too.
_ARRAY = {
    "file": text.about("An array, a raster, a table or a deck, stretched over the mesh."),
    "levels": listed(number, "numbers").about(
        "The values that replace the file's distinct entries, in their rising order."
    ),
    "scale": number.about("A factor on the file's values, applied after levels.", default=1),
    "variable": _variable.about("The array, keyword or column to read; columns count from 1."),
    "shape": CELLS.about("The file's cells along x, y and perhaps z. A flat list has x fastest."),
    "transpose": flag.about("Whether the file is [ix, iy] or [ix, iy, iz].", default=False),
    "nodata": number.about("The entry that marks no data, as the file has it."),
    "dtype": text.about('The type of a raw volume, such as "uint8" or, big-endian, ">f4".'),
}
FILE = Table(
    {
        **_ARRAY,
        "flip": listed(word(*"xyz"), "axes", single=True).about("The axes to mirror the field in."),
        "georeferenced": flag.about("Whether to use the file's own coordinates.", default=False),
        "floor": number.about("The field's least value, after scale; also where it has no data."),
    },
    "file",
    name="file",
)
SERIES = Table(
    {
        "series": text.about("A table of times and values."),
        "hold": flag.about("Whether each value stays until the next time.", default=False),
        "variable": _variable.about("The column of values, by its name or its number from 1."),
        "scale": number.about("A factor on the series' values.", default=1),
        "unit": Validator(time_unit, enum=list(UNITS)).about("The unit of time, for dates."),
        "dates": word(*ORDERS).about("The order of dates that can be read in two ways."),
        "time": listed(_variable, "columns", single=True).about(
            "The column or the columns of the time."
        ),
        "skip": whole(0).about("The number of lines before the header."),
        "nodata": listed(_mark, "marks", single=True).about(
            'The marks of a missing value; "" for empty cells.'
        ),
        "site": _variable.about("The site whose rows to read, in a table of several."),
    },
    "series",
    name="series",
)
NEAREST = Table(
    {
        "nearest": text.about("A .npz file with points. Each cell takes the nearest one's value."),
        "variable": text.about("The array of values, with one for each point."),
    },
    "nearest",
    "variable",
    name="nearest",
)
MEDIUM = Table(
    {
        "medium": word("channels").about("A generated medium, on a box."),
        "contrast": number.about("The value in the channels, with 1 around them.", default=1e4),
        "roughness": number.about("The background is exp(roughness · N(0, 1)).", default=0),
        "seed": whole(0).about("The seed of the random channels and roughness.", default=0),
    },
    "medium",
    name="medium",
)
_BY_MATERIAL = validators.mapping(validators.formula(*"xyz"))
MATERIALS = Table(
    {"materials": _BY_MATERIAL.about("A value for each material of the mesh, by name or tag.")},
    "materials",
    name="materials",
)
DARCY = Table(
    {
        "darcy": text.about("The file of a steady case, whose flux −A∇p is the velocity."),
        "scale": number.about("A factor on the velocity and on its wells' rates.", default=1),
    },
    "darcy",
)


def _or_table(plain: Validator, sources: Mapping[str, Table]) -> Validator:
    """A validator of a plain value, or of the table in ``sources`` whose key the value holds."""
    known = dict.fromkeys(name for source in sources.values() for name in source.keys)

    def check(key: str, value: Any) -> Any:
        if not isinstance(value, dict):
            return plain(key, value)
        if len(marks := [mark for mark in sources if mark in value]) == 1:
            return sources[marks[0]](key, value)
        if not marks and (unknown := [name for name in value if name not in known]):
            raise validators.UnknownKey(f"{key}.", unknown[0], known)
        raise InputError(f"{key}: a table here needs exactly one of: {', '.join(sources)}")

    return Validator(check, anyOf=[plain, *sources.values()])


def field(*variables: str, in_time: bool = False) -> Validator:
    """A validator of a scalar field, whose formula may use ``variables`` beside x, y, z and t.

    With ``in_time``, the field may also be a series.
    """
    sources = {"file": FILE, "materials": MATERIALS, "medium": MEDIUM, "nearest": NEAREST}
    sources |= {"series": SERIES} if in_time else {}
    given = _or_table(validators.formula(*"xyzt", *variables), sources)

    def check(key: str, value: Any) -> Any:
        if isinstance(value, dict) and "series" in value and not in_time:
            raise InputError(f"{key}: cannot depend on t, so it cannot be a series")
        return given(key, value)

    return Validator(check, **given.schema)


def _or_list(entry: Validator) -> Validator:
    """A validator of a scalar field, or of a list with an entry for each axis."""
    scalar, rows = field(), listed(entry, "2 or 3 entries", 2, 3)
    return Validator(
        lambda key, value: (rows if isinstance(value, list) else scalar)(key, value),
        anyOf=[*scalar.schema["anyOf"], rows],
    )


_COMPONENTS = listed(field(), "2 or 3 fields, one for each axis", 2, 3)


@validators.validator(anyOf=[{"const": 0}, _COMPONENTS])
def _zero_or_components(key: str, value: Any) -> Any:
    return 0 if value == 0 and value is not False else _COMPONENTS(key, value)


TENSOR = _or_list(_or_list(field()))
VELOCITY = _or_table(_zero_or_components, {"file": Table(_ARRAY, "file"), "darcy": DARCY})
IN_TIME = _or_table(validators.formula("t"), {"series": SERIES})
