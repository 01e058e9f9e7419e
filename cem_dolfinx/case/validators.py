"""Validators of the values that a case holds, each with the JSON Schema of what it takes."""

import difflib
import reprlib
from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import Any, Self

from cem_dolfinx.errors import InputError, choice, naming, positive
from cem_dolfinx.fields.formula.parser import Formula

#: The bounds of numbers in a case, so that they fit a double and a 64-bit integer.
_LARGEST, _WHOLE_LIMIT = 1e308, 2**63
#: Called with a key's full name and its value. Returns the value in plain form, or refuses it.
type Check = Callable[[str, Any], Any]


class Validator:
    """A check of a key's value, and the JSON Schema of the values that pass.

    Args:
        check: Takes the key's full name and its value. Returns the value in plain form, or raises.
        **schema: Keywords of JSON Schema, in which other validators stand for their schemas.
    """

    def __init__(self, check: Check, **schema: Any) -> None:
        self._check, self.schema = check, schema

    def __call__(self, key: str, value: Any) -> Any:
        return self._check(key, value)

    def about(self, description: str, **schema: Any) -> Self:
        """A copy whose schema has a description, and more keywords such as ``default``."""
        described = copy(self)
        described.schema = {"description": description} | self.schema | schema
        return described


def validator(**schema: Any) -> Callable[[Check], Validator]:
    """A decorator that makes a check a `Validator`."""
    return lambda check: Validator(check, **schema)


def refusal(key: str, wanted: str, value: Any) -> InputError:
    """The error for a value of the wrong kind."""
    shown = str(value).lower() if isinstance(value, bool) else reprlib.repr(value)
    return InputError(f"{key}: must be {wanted}, not {shown}")


def suggestion(word: str, known: Collection[str]) -> str:
    """`` (did you mean 'x'?)`` with the known word x that is nearest to a wrong one, or nothing."""
    word = word.strip().lower()
    close = difflib.get_close_matches(word, known)
    near = min(close, key=lambda name: sorted(name) != sorted(word), default=None)  # swaps first
    return f" (did you mean {near!r}?)" if near else ""


@validator(type="number")
def number(key: str, value: Any) -> float:
    """A finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= _LARGEST:
        raise refusal(key, "a finite number", value)
    return float(value)


def whole(least: int = 1) -> Validator:
    """A whole number from ``least`` up. ``1e3`` is one too."""

    def check(key: str, value: Any) -> int:
        numeric = isinstance(value, int | float) and not isinstance(value, bool)
        if not (numeric and least <= value < _WHOLE_LIMIT and value == int(value)):
            raise refusal(key, f"a whole number from {least} up", value)
        return int(value)

    return Validator(check, type="integer", minimum=least)


@validator(type="number", exclusiveMinimum=0)
def positive_number(key: str, value: Any) -> float:
    """A finite number above zero."""
    return positive(key, number(key, value))


@validator(type="boolean")
def flag(key: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise refusal(key, "true or false", value)
    return value


@validator(type="string", minLength=1)
def text(key: str, value: Any) -> str:
    """A text that is not empty."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise refusal(key, "a text in quotes", value)
    return value.strip()


def word(*options: str) -> Validator:
    """One of some words, in any letter case."""
    return Validator(lambda key, value: choice(key, value, options), enum=list(options))


def formula(*variables: str) -> Validator:
    """A number, or a formula in some variables."""

    def check(key: str, value: Any) -> str | float:
        if isinstance(value, str):
            with naming(key):
                Formula(value, variables)
            return value
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise refusal(key, "a number or a formula in quotes", value)
        return number(key, value)

    return Validator(check, type=["number", "string"])


def listed(item: Validator, what: str, *lengths: int, single: bool = False) -> Validator:
    """A list of items, of one of ``lengths`` if given. With ``single``, a lone item passes too."""

    def check(key: str, value: Any) -> list[Any]:
        if single and not isinstance(value, list):
            return [item(key, value)]
        if not isinstance(value, list) or (lengths and len(value) not in lengths):
            raise refusal(key, f"a list of {what}", value)
        return [item(f"{key}[{index}]", entry) for index, entry in enumerate(value)]

    bounds = {"minItems": min(lengths), "maxItems": max(lengths)} if lengths else {}
    schema = {"type": "array", "items": item} | bounds
    return Validator(check, anyOf=[item, schema]) if single else Validator(check, **schema)


def mapping(item: Validator) -> Validator:
    """A table whose keys are the user's."""

    def check(key: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise refusal(key, "a table", value)
        return {name: item(f"{key}.{name}", entry) for name, entry in value.items()}

    return Validator(check, type="object", additionalProperties=item)


class Table(Validator):
    """A table with fixed keys.

    Args:
        keys: The validator of each key.
        required: The keys that must be there.
        name: If given, the JSON Schema defines the table once under this name, and refers to it.
    """

    def __init__(self, keys: Mapping[str, Validator], *required: str, name: str = "") -> None:
        super().__init__(self._checked, type="object", properties=keys, additionalProperties=False)
        self.schema |= {"required": list(required)} if required else {}
        self.keys, self.name, self._required = keys, name, required

    def _checked(self, key: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise refusal(key, "a table", value)
        start = f"{key}." if key else ""
        for name in value:
            if name not in self.keys:
                raise UnknownKey(start, name, self.keys)
        for name in self._required:
            if name not in value:
                raise InputError(f"{start}{name}: is missing")
        return {name: self.keys[name](start + name, entry) for name, entry in value.items()}


class UnknownKey(InputError):
    """A key that its table does not have."""

    def __init__(self, start: str, name: str, known: Collection[str]) -> None:
        hint = suggestion(name, known)
        super().__init__(f"{start}{name}: unknown key{hint}; the keys here: {', '.join(known)}")
        self.key, self.name = start + name, name
