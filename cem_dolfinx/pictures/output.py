"""Picture files, written by the first rank: whole or absent."""

from collections.abc import Callable, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.pictures.labels import UNNAMED, Labels
from cem_dolfinx.pictures.opengl import window_class
from cem_dolfinx.pictures.panel import Chart, Panel
from cem_dolfinx.storage.drafts import replacing

type PathName = str | PathLike[str]


def write_png(
    comm: MPI.Comm,
    path: PathName,
    panels: Callable[[], Sequence[Panel | Chart]],
    labels: Labels = UNNAMED,
) -> None:
    """Draw the panels, which only the first rank asks for. Its errors are raised on all."""
    path = with_suffix(path, ".png")
    with collective(comm):
        if comm.rank == 0:
            window_class()
            from cem_dolfinx.pictures import figure, rendering

            with closing(rendering.Renderer()) as renderer, replacing(path) as stream:
                figure.draw(renderer, panels(), labels).save(stream, "PNG")


def with_suffix(path: PathName, suffix: str) -> Path:
    """Return a picture's path, or raise an `InputError` if it does not end in ``suffix``."""
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{path}: the name of this picture must end in {suffix}")
    return Path(path)
