"""Picture files, written by the first rank: whole or absent."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.pictures.opengl import window_class
from cem_dolfinx.pictures.panel import Chart, Panel

type PathName = str | PathLike[str]


def write_png(
    comm: MPI.Comm, path: PathName, panels: Callable[[], Sequence[Panel | Chart]]
) -> None:
    """Draw the panels, which only the first rank asks for. Its errors are raised on all."""
    path = with_suffix(path, ".png")
    with collective(comm):
        if comm.rank == 0:
            window_class()
            from cem_dolfinx.pictures.figure import draw
            from cem_dolfinx.pictures.rendering import Renderer

            with closing(Renderer()) as renderer, replacing(path) as stream:
                draw(renderer, panels()).save(stream, "PNG")


def with_suffix(path: PathName, suffix: str) -> Path:
    """A path that must have this suffix."""
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{path}: the name of this picture must end in {suffix}")
    return Path(path)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of the old one when the block has ended well."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as stream:
            yield stream
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror or error}", str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
