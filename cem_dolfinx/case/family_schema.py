"""The tables of a case file that `ensemble` and `calibrate` read."""

from datetime import date
from math import inf
from typing import Any

from cem_dolfinx.case import validators
from cem_dolfinx.case.field_schema import POINT, SERIES, field
from cem_dolfinx.case.validators import Table, Validator, listed, positive_number, text, whole
from cem_dolfinx.errors import InputError
from cem_dolfinx.family.members.parameter import Parameter

_FIELD = field()


def _or_inf(finite: Validator) -> Validator:
    """A validator that also takes TOML's ``inf``."""
    return Validator(
        lambda key, value: inf if value == inf else finite(key, value), **finite.schema
    )


def _for_each_axis(item: Validator, what: str) -> Validator:
    """A validator of one item for all axes, or of a list with one for each."""
    items = listed(item, f"2 or 3 {what}", 2, 3)
    return Validator(
        lambda key, value: (items if isinstance(value, list) else item)(key, value),
        anyOf=[item, items],
    )


@validators.validator(**_FIELD.schema)
def _zones(key: str, value: Any) -> Any:
    is_word = isinstance(value, str) and value.strip().lower() == "materials"
    return "materials" if is_word else _FIELD(key, value)


@validators.validator(**text.schema)
def _date(key: str, value: Any) -> str:
    return value.isoformat() if isinstance(value, date) else text(key, value)


_PARAMETER = {
    "of": text.about(
        "What it multiplies: diffusion, capacity, decay, source, or a well or an exchange by name."
    ),
    "pilots": _for_each_axis(whole(), "whole numbers").about(
        "The points of a regular grid along each axis, corners included, each with a multiplier."
    ),
    "zones": _zones.about('A field of whole numbers, or "materials": a multiplier for each.'),
    "spread": _or_inf(positive_number).about(
        "The prior's deviation of a multiplier's natural logarithm; inf for no prior.", default=1
    ),
    "length": _for_each_axis(positive_number, "numbers").about(
        "The correlation length of the pilots, or one for each axis."
    ),
    "bounds": listed(_or_inf(validators.number), "2 numbers", 2).about(
        "The least and the largest multiplier."
    ),
}
_READING = {
    "sigma": positive_number.about("The deviation of the noise, where a row gives none."),
    **{key: SERIES.keys[key] for key in ("unit", "dates", "time", "skip", "nodata")},
}
_CALIBRATION = {
    "observations": text.about("A table of readings: x, y, perhaps z and t, or a name; and value."),
    "sites": text.about("A table of names and coordinates."),
    "start": _date.about("The date that is t = 0."),
    **_READING,
}
_OBSERVATION = {
    "name": text.about("The name of the site, or of a flux."),
    "at": POINT.about("The site's point, unless calibration.sites has it."),
    **{key: SERIES.keys[key] for key in ("series", "variable", "site", "scale")},
    **_READING,
}
FAMILY_TABLES = {
    "parameter": Table(_PARAMETER, "of").about("Multipliers that ensemble and calibrate vary."),
    "calibration": Table(_CALIBRATION).about("The observations that calibrate fits."),
    "observation": Table(_OBSERVATION, "name", "series").about(
        "One site and its own file, or its column of a wide one."
    ),
}


def check_parameters(entries: list[dict[str, Any]]) -> None:
    """Apply the rules between the keys of each ``[[parameter]]``."""
    for index, entry in enumerate(entries):
        try:
            Parameter(**entry)
        except InputError as error:
            raise InputError(f"parameter[{index}].{error}") from None
