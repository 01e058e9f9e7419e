"""The errors and the warning that the package raises on every rank, and checks that raise them."""

import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from math import inf
from numbers import Integral, Real
from pathlib import Path

_PACKAGE, _STDLIB = Path(__file__).parent, Path(warnings.__file__).parent
#: A warning is not attributed to files whose paths start so: the package's own, and the modules of
#: the standard library through which it calls itself, in cached properties and context managers.
_NOT_THE_CALLER = f"{_PACKAGE}{os.sep}", str(_STDLIB / "functools"), str(_STDLIB / "contextlib")


class InputError(ValueError):
    """The problem, a setting or a file is not valid. The message names the cause."""


class SolveError(RuntimeError):
    """A solver failed on valid input. The message names the solver and a remedy."""


class AccuracyWarning(UserWarning):
    """The answer may be less accurate than it looks. The message names a remedy."""


def warn(message: str) -> None:
    """Give an `AccuracyWarning`, attributed to the line outside the package that led to it.

    Python's default filter then shows each distinct message once for each such line.
    """
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=_NOT_THE_CALLER)


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put the name of a key in front of the input errors that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def choice(key: str, value: object, options: Collection[str]) -> str:
    """Return the option that a value names, in any letter case. Raise under ``key`` if none."""
    if not isinstance(value, str) or value.strip().lower() not in options:
        raise InputError(f"{key}: must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value.strip().lower()


def count(key: str, value: object) -> int:
    """Return a value that must be a whole number above zero."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{key}: must be a whole number above 0, not {value!r}")
    return int(value)


def positive(key: str, value: object) -> float:
    """Return a value that must be a finite number above zero."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < inf:
        raise InputError(f"{key}: must be a finite number above 0, not {value!r}")
    return float(value)
