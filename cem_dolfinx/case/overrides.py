"""Changes to a case from outside its file, such as ``multiscale.layers=4``."""

import copy
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from cem_dolfinx.errors import InputError


def parse_override(assignment: str) -> tuple[str, Any]:
    """The key and the value of ``KEY=VALUE``."""
    key, _, value = (part.strip() for part in assignment.partition("="))
    if not key or not value:
        raise InputError(f"--set {assignment}: must be KEY=VALUE, such as multiscale.layers=4")
    return key, parse_value(value)


def parse_value(text: str) -> Any:
    """A TOML value. As shells remove quotes, texts need none, alone or in a flat list."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if items := re.fullmatch(r"\[([^][]*)\]", text):
            return [parse_value(item) for item in re.split(r",(?![^(]*\))", items[1])]
        return text
    return value


def overridden(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a case's tables with other values at keys such as ``boundary[0].value``.

    None removes a key.
    """
    result = copy.deepcopy(dict(document))
    for key, value in overrides.items():
        *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        holder: Any = result
        for name in path:
            place = _place(holder, name, key)
            holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
        place = _place(holder, last, key)
        holder[place] = copy.deepcopy(value)
        if value is None:
            del holder[place]
    return result


def _place(holder: Any, name: str, key: str) -> Any:
    if isinstance(holder, dict):
        return name
    if not isinstance(holder, list):
        raise InputError(f"{key}: cannot set {name!r} inside the value {holder!r}")
    if name not in map(str, range(len(holder))):
        raise InputError(
            f"{key}: needs an index from 0 in place of {name!r}; the list has {len(holder)} entries"
        )
    return int(name)
