"""What every reader of a user's file checks: the path, the size and the choice of a variable."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from cem_dolfinx.errors import InputError

type Shape = tuple[int, ...]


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
        raise InputError(f"{path}: {error}") from error.__cause__
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except MemoryError as error:
        raise InputError(f"{path}: it announces more data than fits in memory") from error
    except Exception as error:  # the libraries raise every kind of exception on a damaged file
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: damaged, cut short or of another format ({cause})") from error


def check_size(shape: Iterable[int]) -> None:
    """Refuse an array before it is made, if two copies in double precision exceed the memory."""
    count = math.prod(int(length) for length in shape)
    if 16 * count > psutil.virtual_memory().available:
        raise InputError(f"{count:,} values do not fit in memory")


def choose(variable: str | None, names: Sequence[str]) -> str:
    """Pick a variable by its name, in any letter case if that leaves no doubt, or the only one."""
    if not names:
        raise InputError("it holds no array of numbers")
    if variable in names:
        return str(variable)
    matches = [name for name in names if variable is None or name.lower() == variable.lower()]
    if len(matches) == 1:
        return matches[0]
    fault = "it holds several variables" if variable is None else f"no variable {variable!r}"
    raise InputError(f"{fault}; set `variable` to one of: {', '.join(names)}")
