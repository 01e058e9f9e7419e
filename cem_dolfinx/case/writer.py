"""The fields of a run, written in the formats that its case asks for."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dolfinx import fem

from cem_dolfinx import pictures
from cem_dolfinx.case.build import AnySpace
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.pictures.flows import Plume
from cem_dolfinx.results.interruption import uninterrupted
from cem_dolfinx.results.series import SERIES, Series, write_npz
from cem_dolfinx.spaces.multiscale import MultiscaleSpace


class FieldWriter:
    """Writes snapshots while a run goes on, and what belongs to the final time at its end.

    Args:
        folder: Where the files go.
        case: The case, which gives the formats and the labels of pictures.
        space: The space of the run.
        journal: Takes the warning if a picture cannot be rendered.
        first: The step of a restart, or 0. A restart's series are new files beside the old.
    """

    def __init__(
        self, folder: Path, case: Case, space: AnySpace, journal: Journal, first: int = 0
    ) -> None:
        self.folder, self.comm, self.journal = folder, space.problem.comm, journal
        self._formats = formats = case.output["formats"]
        self._space, self._labels = space, case.labels
        self._plume = Plume() if case.flow and space.time and "png" in formats else None
        self._name = f"solution_from_{first}" if first else "solution"
        self._kinds = [kind for name, kind in SERIES.items() if name in formats]
        self._series: dict[str, list[Series]] = {}
        self._filming = "gif" in formats and space.time is not None
        self._movie: pictures.Animation | None = None
        self._studio = ExitStack()
        if "gif" in formats and space.time is None:
            journal.warn('output.formats: "gif" is left out, as the case has no [time].')

    def snapshot(self, solution: Solution) -> None:
        """Add a solution to the series and to the animation."""
        if self._kinds:
            self._add(self._name, {"u": solution.u}, solution.time)
        if self._plume:
            self._plume.offer(solution)
        if self._filming:
            self._filming = False
            with rendering(self.journal, "gif"):
                if self._movie is None:
                    path = self.folder / f"{self._name}.gif"
                    movie = pictures.Animation(path, labels=self._labels)
                    self._movie = self._studio.enter_context(movie)
                title = self._labels.title("u", "$u$") + self._labels.at(solution.time)
                self._movie.add(solution.u, title)
                self._filming = True

    def final(self, solution: Solution, reference: Solution | None, fluxes: Any = None) -> None:
        """Write the medium, the reference, the arrays and the picture, which may show fluxes."""
        grid = self._space.problem.grid
        if self._kinds:
            medium = {"diffusion": self._space.medium}
            if isinstance(self._space, MultiscaleSpace):
                medium["element"] = self._space.elements
            self._add("medium", medium, 0.0)
            if reference is not None:
                error = grid.function(solution.u.x.array - reference.u.x.array)
                self._add("reference", {"u_reference": reference.u, "error": error}, solution.time)
            self.close()
        if "npz" in self._formats:
            functions = {"u": solution.u} | ({"u_reference": reference.u} if reference else {})
            write_npz(self.folder / "solution.npz", grid, functions)
        if "png" in self._formats:
            self._space._release()  # the renderer needs some 400 MB of its own
            with rendering(self.journal, "png"):
                path = self.folder / "solution.png"
                shown = self._space, solution, reference, fluxes
                plume = self._plume.solution if self._plume else None
                pictures.solution(path, *shown, labels=self._labels, plume=plume)

    def close(self) -> None:
        """Finish the series and the animation."""
        with uninterrupted(self.comm):
            while self._series:
                for series in self._series.popitem()[1]:
                    series.close()
        if self._movie is not None:
            self._movie = None
            with rendering(self.journal, "gif"):
                self._studio.close()

    def _add(self, name: str, functions: Mapping[str, fem.Function], time: float) -> None:
        with uninterrupted(self.comm):
            if name not in self._series:
                self._series[name] = []
                self._series[name].extend(k(self.folder / name, functions) for k in self._kinds)
            for series in self._series[name]:
                series.write(functions, time)


@contextmanager
def rendering(journal: Journal, kind: str) -> Iterator[None]:
    """Turn the block's `RenderError` into a warning, so that the other results are kept."""
    try:
        yield
    except pictures.RenderError as error:
        journal.warn(f'output.formats: "{kind}" is left out. {error}')
