"""The tables of ``make bench ARGS=fastest``."""

import json
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.fastest import reservoirs
from benchmarks.problems import EXAMPLES, RUNS
from benchmarks.running import Job, Rows, beside, job, medians, printed
from benchmarks.targets import TARGETS, ratio, row

#: The tolerance of a `FineSpace` that is to be as accurate as a multiscale space is by default.
TOLERANCE = 1e-3
#: A case counts for the automatic choice if its slowest way takes more seconds than this.
NOTICEABLE = 2.0

#: The name of a function in `benchmarks.problems`, and its arguments.
type Case = tuple[str, dict[str, Any]]


def _solve(case: Case, method: str, **settings: Any) -> Job:
    named = {"builder": case[0], "given": case[1], "method": method}
    return partial(job, "benchmarks.fastest.jobs:solve", **named, **settings)


def _processes(commands: list[tuple[Path, list[str]]]) -> Job:
    """The job of some commands, each run in its folder."""
    listed = json.dumps([(str(folder), words) for folder, words in commands])
    words = sys.executable, "-m", "benchmarks.fastest.process", listed
    return lambda attempt: printed(words, attempt)


def _command(case: Path, *more: str) -> Job:
    """``cem-dolfinx run --fine``, into a folder that is named after the case."""
    program = str(Path(sys.executable).with_name("cem-dolfinx"))
    words = [program, "run", case.name, "--fine", "--output", case.stem, *more]
    return _processes([(case.parent, words)])


class FastestTables:
    """Each method is a part. It yields a header and rows."""

    def __init__(self, quick: bool, layer: Path | None, block: Path | None) -> None:
        self._shrink, self._layer, self._block = 4 if quick else 1, layer, block

    def fine_steps(self) -> Rows:
        """`FineSpace` beside a bare loop with PETSc's LU, and with a tolerance beside without."""
        size = {"cells": 300 // self._shrink, "steps": 1000}
        ours, bare = medians(
            _solve(("main_run", size), "fine", estimate=False), partial(job, "plain_steps", **size)
        )
        yield TARGETS
        name = "1,000 steps at 300² without the estimate / a bare loop"
        yield ratio(name, ours["seconds"], bare["seconds"], 1.5)
        for name, case in self._runs():
            ours, plain = medians(_solve(case, "fine", tolerance=TOLERANCE), _solve(case, "fine"))
            yield ratio(f"{name}: with a tolerance / without", ours["seconds"], plain["seconds"], 2)

    def convection(self) -> Rows:
        """Runs at 120² that need fine iterations at every step: multiscale beside fine steps."""
        cells = {"cells": 120 // self._shrink}
        tracer = "tracer", cells | {"steps": 200}
        front = "transient", cells | {"name": "a reaction front", "steps": 100}
        yield TARGETS
        for name, case, target in (("a tracer", tracer, 8), ("a reaction front", front, 6)):
            ours, fine, bare = medians(
                _solve(case, "multiscale"),
                _solve(case, "fine"),
                _solve(case, "fine", estimate=False),
            )
            name += f" (estimated error {ours['error']:.0e}) / fine steps"
            yield ratio(name, ours["seconds"], fine["seconds"], target)
            name = "the same / fine steps without their estimate"
            yield ratio(name, ours["seconds"], bare["seconds"], target)

    def auto(self) -> Rows:
        """`choose_space` beside the fastest way, which one turn of each way finds.

        Cases whose every way takes under 2 s are left out.
        """
        yield "case", "it takes", "the fastest", "seconds / the fastest", "ratio", "slowest (s)"
        for name, case, is_run in self._cases():
            ways = {method: _solve(case, method) for method in ("multiscale", "fine")}
            if is_run:
                ways["fine, with a tolerance"] = _solve(case, "fine", tolerance=TOLERANCE)
            seconds = {way: each()["seconds"] for way, each in ways.items()}
            if (slowest := max(seconds.values())) > NOTICEABLE:
                best = min(seconds, key=seconds.__getitem__)
                ours, theirs = medians(_solve(case, "auto"), ways[best])
                yield name, ours["method"], best, *beside(ours, theirs), f"{slowest:.3g}"

    def modflow(self) -> Rows:
        """Whole processes of `cem-dolfinx run --fine` and of MODFLOW 6, which draws no pictures.

        Steady flow through the layers of SPE10 that --block names, and a tracer in that of --layer.
        """
        needs = {
            "mf6 on the path": shutil.which("mf6"),
            "flopy": find_spec("flopy"),
            "--layer and --block, as .npy files": self._layer and self._block,
        }
        if missing := [name for name, found in needs.items() if not found]:
            yield from (("skipped",), (f"It needs {'; '.join(missing)}.",))
            return
        yield TARGETS
        with TemporaryDirectory() as folder:
            for kind, path, target in (("steady", self._block, 2.5), ("tracer", self._layer, 0.8)):
                yield from self._beside_modflow(Path(folder) / kind, np.load(path), target)

    def _beside_modflow(self, folder: Path, medium: np.ndarray, target: float) -> Rows:
        """The rows of the job in `reservoirs` that a folder is named after."""
        kind = folder.name
        write_case, write_model, results = reservoirs.JOBS[kind]
        medium = medium[..., : medium.shape[-2] // self._shrink, :]
        folder.mkdir()
        case, models = write_case(folder, medium), write_model(folder / "modflow", medium)
        _command(case)(attempt=-1)  # compiles the forms
        drawn, bare, theirs = medians(
            _command(case),
            _command(case, "--set", "output.formats=[vtx,npz]"),
            _processes([(model, ["mf6"]) for model in models]),
        )
        name = "{}, with the results {:.4g} / {:.4g}".format(kind, *results(case, models[-1]))
        yield ratio(name, drawn["seconds"], theirs["seconds"], target)
        yield ratio("the same without pictures", bare["seconds"], theirs["seconds"], target)
        yield row("peak memory (GB)", beside(drawn, theirs, "gb")[0], drawn["gb"], 1)

    def _runs(self) -> Iterator[tuple[str, Case]]:
        cells = {"cells": 100 // self._shrink}
        yield from ((name, ("transient", cells | {"name": name})) for name in RUNS)
        yield "a tracer", ("tracer", {"cells": 120 // self._shrink, "steps": 200})
        size = {"cells": 400 // self._shrink, "steps": 500}
        yield "the main case at 400², 500 steps", ("main_run", size)

    def _cases(self) -> Iterator[tuple[str, Case, bool]]:
        """The examples and the problems of the benchmarks, and whether each is a run."""
        for path in sorted(EXAMPLES.glob("*.toml")):
            case = "example", {"name": path.stem}
            yield f"the example {path.stem}", case, "[time]" in path.read_text()
        yield from ((name, case, True) for name, case in self._runs())
        yield "the main case", ("channels", {"cells": 800 // self._shrink}), False
        yield "the cube, 64³", ("channels", {"cells": 64 // self._shrink, "dim": 3}), False
        if self._block:
            yield "layers of SPE10", ("spe10", {"path": str(self._block)}), False
