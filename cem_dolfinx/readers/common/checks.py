"""What every reader of a user's file checks: the path, the size and the choice of a variable."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from cem_dolfinx.errors import InputError

type Shape = tuple[int, ...]
_BYTES = 16  #: The memory that reading takes for a value: two copies in double precision.


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an `InputError` that starts with its path."""
    try:
        if not path.exists():
            raise InputError("no such file")
        if not path.is_file():
            raise InputError("is a directory, not a file" if path.is_dir() else "is not a file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error}") from error.__cause__
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except ImportError as error:
        raise InputError(f"{path}: the library that reads it does not load ({error})") from error
    except MemoryError as error:
        raise InputError(f"{path}: it announces more data than fits in memory") from error
    except Exception as error:  # the libraries raise every kind of exception on a damaged file
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: damaged, cut short or of another format ({cause})") from error


def check_size(shape: Iterable[int]) -> None:
    """Refuse an array before it is made, if two copies in double precision exceed the memory."""
    count = math.prod(int(length) for length in shape)
    if _BYTES * count > psutil.virtual_memory().available:
        raise InputError(f"{count:,} values do not fit in memory")


def choose(variable: str | int | None, names: Sequence[str], key: str = "variable") -> str:
    """Pick a variable by its name, or the only one.

    Letter case, a unit in brackets and the name of a struct may be left out if no doubt remains.
    """
    if not names:
        raise InputError("it holds no array of numbers")
    if variable in names:
        return str(variable)
    wanted = str(variable).lower()
    for spelling in (str.lower, bare_name, lambda name: name.lower().rpartition(".")[2]):
        matches = [name for name in names if variable is None or spelling(name) == wanted]
        if len(matches) == 1:
            return matches[0]
    fault = "it holds several variables" if variable is None else f"no variable {variable!r}"
    raise InputError(f"{fault}; set `{key}` to one of: {', '.join(names)}")


def choose_with_column(variable: str | int | None, names: Sequence[str]) -> tuple[str, int | None]:
    """Pick an array and perhaps a column: ``"perm:2"``, or ``2`` if there is only one array."""
    if isinstance(variable, int):
        if len(names) > 1:
            raise InputError(
                f"it holds several variables: {', '.join(names)}; "
                f'name one with its column, as in `variable = "{names[0]}:{variable}"`'
            )
        return choose(None, names), variable
    name, _, column = (variable or "").rpartition(":")
    if name and column.isdecimal() and variable not in names:
        return choose(name, names), int(column)
    return choose(variable, names), None


def pick_column(number: int, count: int, key: str = "variable") -> int:
    """The index of a column or band whose number is counted from 1."""
    if not 1 <= number <= count:
        raise InputError(f"`{key}` asks for number {number}, but there are only 1 to {count}")
    return number - 1


def bare_name(name: str) -> str:
    """The name of a column in small letters, without a unit in brackets."""
    return re.split(r"[(\[]", name.lower())[0].strip()
