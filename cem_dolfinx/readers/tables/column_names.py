"""What the names of a table's columns mean."""

import re
from collections.abc import Sequence
from functools import lru_cache
from string import ascii_lowercase
from typing import NamedTuple

from cem_dolfinx.readers.common.checks import bare_name

_BEFORE = r"(?:(?:utm|point|pos\w*|coord\w*|cent\w*|cell|grid|node|mid)[ _.-]?)?"
_AFTER = r"(?:[ _.-]?(?:coord\w*|pos\w*|loc\w*|cent\w*|utm|mid|c|[kcmu]?m|ft)| .*)?"
_VECTOR = r"(?:points|coordinates|cellcenters)[:_]"  # as ParaView writes them


def _coordinate(*words: str, component: int | None = None) -> str:
    vector = "" if component is None else f"|{_VECTOR}{component}"
    return f"{_BEFORE}(?:{'|'.join(words)}){_AFTER}{vector}"


def _index(letter: str, axis: str) -> str:
    return rf"(?:cell[ _]?)?{letter}(?:[ _]?(?:index|idx))?|i{axis}|{axis}[ _]?(?:index|idx)"


#: For each kind of axis, the pattern of the names that a column of that kind has.
_AXES = {
    "x": _coordinate("x", "east(?:ing)?", "lon(?:g|gitude)?", component=0),
    "y": _coordinate("y", "north(?:ing)?", "lat(?:itude)?", component=1),
    "z": _coordinate("z", "elev(?:ation)?", "alt(?:itude)?", component=2),
    "depth": _coordinate("depth", "tvd(?:ss)?"),
    "i": _index("i", "x"),
    "j": _index("j", "y"),
    "k": _index("k", "z"),
    "column": r"i?col(?:umn)?",
    "row": r"i?row",
    "layer": r"i?lay(?:er)?",
}
#: The kinds of axes that place values together. The first to fit wins, coordinates before indices.
_FRAMES = (
    *(("x", "y", third) for third in ("z", "depth", "layer")),
    ("i", "j", "k"),
    ("i", "j", "layer"),
    ("column", "row", "layer"),
    *(("x", "y"), ("x", "z"), ("x", "depth"), ("i", "j"), ("column", "row")),
)
_TIME = re.compile(
    r"(?:(?:elapsed|sample|mess|peil|obs|sim|model|local|utc|unix|tot(?:al)?)[ _]?)?"
    r"(?:t|(?:date)?[ _.-]?time(?:stamp)?|date|datum|zeit|tijd|fecha|elapsed|totim|uhrzeit|"
    r"yyyy\W?mm\w*|(?:sec(?:ond)?|min(?:ute)?|hour|day|week|month|year)s?)(?:[ _/,].*)?"
)
#: The parts of a time that may have columns of their own, and the names of those.
_PARTS = {
    "year": r"year|yr|yy(?:yy)?|jahr|jaar|ann[ée]e|a[ñn]o",
    "month": r"month|mon?|mnth|mm|monat|maand|mois|mes",
    "day": r"day|dy|dd?|tag|dag|jour|d[ií]a|doy|day ?of ?(?:year|month)|julian ?day|[jy]day",
    "hour": r"hour|hr|hh|stunde|uur|heure|hora|hh ?mm(?: ?ss)?|hrmn",
    "minute": r"minute|min|mn|mi",
    "second": r"second|sec|ss",
    "ms": r"ms|msec|milliseconds?",
    "time": r"(?:\w+ )?(?:time|tm)(?: of day)?|(?:uhr)?zeit|tijd",
    "zone": r"tz(?: cd)?|time ?zone|(?:utc|gmt|tz) ?offset",
}
_PLACE = r"site|well|stations?|stn|location|piezometer|bore(?:hole)?|point|probe|sensor|gau?ge"
_MEASURED = r"obs|observed|observation|measured|measurement"
_QUANTITY = (
    r"value|val|reading|(?:hydraulic)?head|(?:(?:ground)?water)?level|drawdown|pressure"
    r"|conc(?:entration)?|temp(?:erature)?|u|h"
)
_FLUX = r"flux|flow|rate|discharge|q"
#: The names of each role, in small letters and without units, spaces and underscores. The role
#: "flux" holds the values in a long table, but may be the name of a flux in a wide one.
_ROLES = {
    "name": rf"(?:{_PLACE})(?:name|id|no|nr|number|code)?|name|id|obs(?:name|nme|id)",
    "value": rf"(?:{_MEASURED})?(?:{_QUANTITY})s?(?:{_MEASURED}|m|ft)?|(?:{_MEASURED})s?",
    "flux": rf"(?:{_MEASURED})?(?:{_FLUX})",
    "sigma": r"sigma|σ|sd|std|stdd?ev|(?:standard|std)(?:deviation|error)|stderr|uncertainty",
    "weight": r"weights?",
    "remark": r"(?:comment|remark|note|flag|unit)s?|quality|status|index|unnamed:0",
}
_HEIGHTS = ("elev", "alt")  #: Beside a well these are mostly of the ground, and so are not z.
_UNIT = re.compile(
    r"|-+|%|[(\[].*[)\]]|\S*[/^°²³]\S*|[kcmµu]?m[23]?|ft|m?d(?:arcy)?|deg(?:rees?)?|s|h|yr?|days?"
    r"|[km]?(?:pa|w|g)|bar|psi|met(?:er|re)s?|feet|frac(?:tion)?|min",
    re.IGNORECASE,
)


class Axis(NamedTuple):
    """A column that places the values: its number from 0, and a key of `_AXES`."""

    column: int
    kind: str


def axes_named(names: Sequence[str]) -> list[Axis]:
    """The columns of coordinates or else of indices, x first, if there are at least two."""
    found: dict[str, Axis] = {}
    for column, name in enumerate(names):
        for kind, pattern in _AXES.items():
            if re.fullmatch(pattern, bare_name(name)):
                found.setdefault(kind, Axis(column, kind))
    frames = [frame for frame in _FRAMES if set(frame) <= set(found)]
    frames.sort(key=lambda frame: frame[0] != "x")
    return [found[kind] for kind in frames[0]] if frames else []


def axis_kind(name: str) -> str | None:
    """The kind of axis, such as ``"x"`` or ``"layer"``, that the name of a column stands for."""
    return next((kind for kind in _AXES if re.fullmatch(_AXES[kind], bare_name(name))), None)


def is_time(name: str) -> bool:
    """Whether a column has a name of the time."""
    return _TIME.fullmatch(bare_name(name)) is not None


def time_part(name: str, *, after_hour: bool = False) -> str | None:
    """The key of `_PARTS` that a name stands for. MM is the month, but the minute after an hour."""
    word = re.sub(r"[\s_.#:-]+", " ", bare_name(name)).strip()
    word = re.sub(r"^(?:obs|meas|sample) ?| (?:nu|utc|gmt|lst|local|ending)$", "", word)
    word = "minute" if after_hour and word == "mm" else word
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, word)), None)


@lru_cache
def role_of(name: str) -> str | None:
    """What a column of some name holds: a key of `_ROLES`, "time", "x", "y", "z", or None."""
    word = re.sub(r"[\s_.-]", "", bare_name(name))
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, word):
            return role
    if is_time(name):
        return "time"
    kind = axis_kind(name)
    return kind if kind in ("x", "y", "z") and not word.startswith(_HEIGHTS) else None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row under a header gives the units of the columns."""
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def are_numbered(names: Sequence[str]) -> bool:
    """Whether names only count the columns of a picture, as ``V1, V2`` and ``A, B`` do."""
    stems = {re.sub(r"[-+.\d]+", "", name) for name in names}
    letters = "".join(names[: len(ascii_lowercase)]).lower()
    return len(stems) == 1 or letters == ascii_lowercase[: len(names)]
