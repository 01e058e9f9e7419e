"""An animated GIF of a function in time."""

from contextlib import closing
from tempfile import TemporaryFile
from typing import IO, Self

import numpy as np
from dolfinx import fem
from PIL import GifImagePlugin, Image

from cem_dolfinx.errors import InputError, positive
from cem_dolfinx.parallel import collective
from cem_dolfinx.pictures.gathered import gather, gather_values
from cem_dolfinx.pictures.labels import UNNAMED, Labels
from cem_dolfinx.pictures.opengl import window_class
from cem_dolfinx.pictures.output import PathName, with_suffix
from cem_dolfinx.pictures.panel import Panel
from cem_dolfinx.storage.drafts import replacing

#: The shortest frame, in milliseconds. Browsers slow down a GIF whose frames are shorter.
_SHORTEST = 20


class Animation:
    """A GIF with one colour range for all its frames. It is drawn when the ``with`` block ends.

    Until then the values wait in a temporary file, so memory does not grow with the frames.
    If the block raises, or adds no frame, nothing is written.

    Args:
        path: The GIF.
        rate: Frames a second, up to 50.
        labels: Gives the axes the unit of length.
    """

    def __init__(self, path: PathName, *, rate: float = 10, labels: Labels = UNNAMED) -> None:
        self._path, self._units = with_suffix(path, ".gif"), labels
        self._milliseconds = max(_SHORTEST, 1000 / positive("rate", rate))
        self._labels: list[str] = []
        self._limits = np.inf, -np.inf
        self._waiting: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def add(self, function: fem.Function, label: str = "") -> None:
        """Add a frame, with a title. All frames are functions in one space."""
        if not self._labels:
            self._start(function)
        values = gather_values(function)
        if function.function_space != self._space:
            raise InputError("function: every frame must be in the space of the first")
        with collective(self._space.mesh.comm):
            if self._waiting:
                self._waiting.write(values.astype(float).tobytes())
        finite, (low, high) = values[np.isfinite(values)], self._limits
        self._limits = finite.min(initial=low), finite.max(initial=high)
        self._labels.append(label)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if self._labels and failure is None:
                with collective(self._space.mesh.comm):
                    if self._waiting:
                        self._write(self._waiting)
        finally:
            if self._waiting:
                self._waiting.close()

    def _start(self, function: fem.Function) -> None:
        self._first, self._space = gather(function), function.function_space
        with collective(self._space.mesh.comm):
            if self._space.mesh.comm.rank == 0:
                window_class()  # fail before the run, not after it
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._waiting = TemporaryFile(dir=self._path.parent)  # noqa: SIM115

    def _write(self, waiting: IO[bytes]) -> None:
        """Draw and write frame by frame: Pillow's ``save_all`` would hold them all."""
        from cem_dolfinx.pictures import colours, figure, rendering

        shared = colours.palette(Panel.colours)
        waiting.seek(0)
        with replacing(self._path) as stream, closing(rendering.Renderer()) as renderer:
            for index, label in enumerate(self._labels):
                field = self._first.having(np.fromfile(waiting, float, len(self._first.values)))
                panel = Panel(label, field, limits=self._limits)
                frame = figure.draw(renderer, [panel], self._units)
                indexed = frame.quantize(palette=shared, dither=Image.Dither.NONE)
                if index == 0:
                    stream.writelines(GifImagePlugin.getheader(indexed, info={"loop": 0})[0])
                stream.writelines(GifImagePlugin.getdata(indexed, duration=self._milliseconds))
            stream.write(b";")
