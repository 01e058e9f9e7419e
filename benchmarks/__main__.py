"""Run the benchmarks side by side, and print their ratios as Markdown tables."""

import argparse
from collections.abc import Iterator
from functools import partial
from inspect import getdoc
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.family.tables import FamilyTables
from benchmarks.fastest.tables import FastestTables
from benchmarks.problems import RUNS
from benchmarks.running import Rows, beside, fine_jobs, job, medians, share
from cem_dolfinx.study import charts

STABLE = {"localization": "stable"}
PICTURES = Path("results/benchmarks")
_BESIDE = "space", "energy error", "fine solver", "offline / fine", "ratio", "memory", "ratio"


def _beside_both(name: str, ours: Any, mumps: Any, gamg: Any) -> Rows:
    for solver, fine in (("MUMPS", mumps), ("tuned GAMG", gamg)):
        yield name, f"{ours['error']:.1e}", solver, *beside(ours, fine), *beside(ours, fine, "gb")


class Tables:
    """Each method is a table: it yields the header, and then the rows."""

    def __init__(
        self, quick: bool, layer: Path | None, block: Path | None, whole: Path | None
    ) -> None:
        self._shrink, self._layer, self._block = 4 if quick else 1, layer, block
        self._main, self._whole = self._square(800, 20), whole

    def speed(self) -> Rows:
        """The main case, 800² cells, from the problem to the first solution."""
        cells = self._main["cells"]
        automatic = partial(job, "offline", cells=cells)
        mumps, gamg, auto, two = medians(
            *fine_jobs("channels", cells=cells), automatic, partial(automatic, ranks=2)
        )
        back = job("back_substitution", cells=cells)
        # The automatic settings by name, so that the estimate is made apart from the offline stage.
        ours = job("offline", **self._main, extras="estimate usual queries")
        yield "measure", "figures", "ratio"
        yield "automatic settings: energy error", f"{automatic(extras='error')['error']:.1e}", ""
        yield "offline / fine MUMPS solve", *beside(auto, mumps)
        yield "offline / fine solve with tuned GAMG", *beside(auto, gamg)
        yield "offline, 2 ranks / 1 rank", *beside(two, auto)
        yield "peak memory / fine MUMPS", *beside(auto, mumps, "gb")
        yield "peak memory / tuned GAMG", *beside(auto, gamg, "gb")
        yield "memory that `check` expects / peak", *share(ours["gb_expected"], auto["gb"], "GB")
        yield "offline / one LU a patch", *share(ours["seconds"], ours["usual"])
        yield "error estimate / offline", *share(ours["estimating"], ours["seconds"])
        whole = ours["query"] + ours["shapes"] / ours["sources"]
        queries = {
            "one of 1,000 sources that combine 50 solved shapes, at 10 probes": ours["query"],
            "one of those sources, with its share of the shapes' solves": whole,
        }
        for name, seconds in queries.items():
            yield f"{name} / back-substitution", *share(1e3 * seconds, 1e3 * back, "ms")

    def updates(self) -> Rows:
        """The main case with an inclusion in one element: `updated` and a solve."""
        yield "layers, group", "largest error", "seconds / tuned GAMG", "ratio", "/ MUMPS", "ratio"
        for settings in ({}, {"patch_group": 2}):
            ours = job("updates", cells=self._main["cells"], **settings)
            name = "{layers}, {patch_group}".format(**ours["settings"])
            costs = *share(ours["seconds"], ours["gamg"]), *share(ours["seconds"], ours["mumps"])
            yield name + " (automatic)" * (not settings), f"{ours['error']:.1e}", *costs

    def direct(self) -> Rows:
        """Our direct solvers beside MUMPS, from the blocks to the solutions of a sample."""
        cube = {"cells": 64 // self._shrink, "coarse": [8 // self._shrink] * 3, "layers": 1}
        yield "case", "problems", "MUMPS / ours", "ratio", "relative difference"
        for dim, case in ((2, self._main), (3, cube | {"modes": 4} | STABLE)):
            for name, (ours, mumps, gap) in job("direct_solvers", dim=dim, **case).items():
                yield f"{dim}-D", name, *share(mumps, ours), f"{gap:.0e}"

    def steps(self) -> Rows:
        """2,000 sdirk2 steps of the main case with 10 probes and a flux, beside fine steps."""
        size = {"cells": self._main["cells"], "steps": 2000}
        spaces = {"multiscale": {}, "fine": {"tolerance": 1e-3}}
        cases = list(product(spaces, (["1"], ["exp(-t)", "0.25 < t <= 0.5"])))
        jobs = [
            partial(job, "stepping", kind=kind, schedules=schedules, **size, **spaces[kind])
            for kind, schedules in cases
        ]
        fine, *timings = medians(partial(job, "plain_steps", **size), *jobs)
        cost = "seconds / plain steps", "ratio"
        yield "space", "boundary values", *cost, "error", "estimate", "GB"
        for (kind, schedules), run, ours in zip(cases, jobs, timings, strict=True):
            checked = run(errors=True)
            for index, schedule in enumerate(schedules):
                name = "then " * index + f"g · ({schedule})"
                errors = (f"{checked[key][index]:.1e}" for key in ("errors", "estimates"))
                costs = share(ours["further" if index else "seconds"], fine["seconds"])
                yield kind, name, *costs, *errors, f"{ours['gb']:.1f}"

    def runs(self) -> Rows:
        """The error of a run on 100² cells, estimate / error, and the seconds with all set-up."""
        own = "error", "estimate / error", "seconds"
        others = "error with `tolerance = 1e-5`", "seconds", "error with `layers = 3`"
        yield "case", *own, *others, "seconds of fine steps"
        for name in RUNS:
            ours = job("run_accuracy", name=name, cells=100 // self._shrink)
            (error, ratio, seconds), tight = ours["auto"], ours["tight"]
            own = f"{error:.0e}", f"{ratio:.2f}", f"{seconds:.2g}"
            others = f"{tight[0]:.0e}", f"{tight[2]:.2g}", f"{ours['layers'][0]:.0e}"
            yield name, *own, *others, f"{ours['fine']:.2g}"

    def errors(self) -> Rows:
        """The bound of `total_error` between two heads; `step_error_estimate` on 100² cells."""
        cells = 400 // self._shrink
        cases = {f"checkerboard {c}, {cells}²": {"cells": cells, "contrast": c} for c in (10, 100)}
        for n in (1, 4) if self._layer else ():
            cases[f"SPE10 layer, {60 * n} × {220 * n}"] = {"cells": n, "path": str(self._layer)}
        yield "medium", "error", "bound / error", "flux", "its interval", "time / a fine solve"
        for name, given in cases.items():
            ours = job("benchmarks.errors:bound", **given)
            fluxes = f"{ours['exact']:.4g}", "{:.4g} to {:.4g}".format(*ours["flux"]["top"])
            ratio = ours["energy"] / ours["error"]
            yield name, f"{ours['error']:.2g}", f"{ratio:.2f}", *fluxes, f"{ours['cost']:.1f}"
        yield ()
        yield "run", "steps", "error", "fine: estimate / error, time / the run's", "multiscale"
        counts = {"heating from one side": (6, 200), "a well": (200,), "a plume": (200,)}
        for name, count in [*((k, n) for k in counts for n in counts[k]), ("a reaction front", 50)]:
            ours = job("benchmarks.errors:steps", name=name, cells=cells // 4, count=count)
            ratios = ("{:.2f}, {:.2f}".format(*ours[key]) for key in ("fine", "multiscale"))
            yield name, count, f"{ours['error']:.0e}", *ratios

    def localization(self) -> Rows:
        """Energy errors with 1 to 4 layers: 200² cells, 20² elements, groups of 2."""
        cells, powers = 200 // self._shrink, (2, 4, 6, 8)
        errors = {
            f"contrast 1e{e}": job("localization", cells=cells, contrast=10.0**e) for e in powers
        }
        yield "case", "truncated", "stable"
        for name, ours in errors.items():
            yield name, *(", ".join(f"{error:.1e}" for error in row) for row in ours.values())

        def chart(kind: str) -> charts.Chart:
            curves = {
                name: [(m, str(m), error) for m, error in enumerate(ours[kind], 1)]
                for name, ours in errors.items()
            }
            return charts.Chart(kind, "layers", "energy error", curves, logarithmic=False)

        PICTURES.mkdir(parents=True, exist_ok=True)
        (PICTURES / "localization.png").write_bytes(
            charts.png([[chart("truncated"), chart("stable")]])
        )

    def scale(self) -> Rows:
        """Ten times the cells, in elements of the same size."""
        cases = [self._square(*size) for size in ((500, 16), (1600, 50))]
        yield "measure", "1,600² / 500² cells", "ratio"
        small, large = (
            [partial(job, "offline", **case), *fine_jobs("channels", cells=case["cells"])]
            for case in cases
        )
        figures = medians(*small, *large)
        for index, name in enumerate(("offline", "fine MUMPS", "tuned GAMG")):
            first, second = figures[index :: len(small)]
            if second:
                yield name, *beside(second, first)
                yield "its peak memory", *beside(second, first, "gb")

    def ranks(self) -> Rows:
        """The largest rank's part of the main case."""
        yield "ranks", "peak memory (GB)", "share of the patches"
        for ranks in (1, 2, 4):
            ours = job("offline", ranks=ranks, **self._main)
            yield ranks, f"{ours['gb']:.2f}", f"{ours['share']:.2f}"

    def cube(self) -> Rows:
        """64³ and 96³ cells with 1 stable layer, from the problem to the first solution."""
        cells = 64 // self._shrink
        small, large = (
            partial(job, "offline", cells=n, dim=3, layers=1, **STABLE, extras="estimate")
            for n in (cells, cells * 3 // 2)
        )
        fine = fine_jobs("channels", cells=cells, dim=3)
        mumps, gamg, ours, larger = medians(*fine, small, large)
        yield "measure", "figures", "ratio"
        yield "64³: energy error", f"{small(extras='error')['error']:.1e}", ""
        for solver, theirs in (("fine MUMPS", mumps), ("tuned GAMG", gamg)):
            yield f"offline / {solver}", *beside(ours, theirs)
            yield f"peak memory / {solver}", *beside(ours, theirs, "gb")
        yield "96³: estimated energy error", f"{larger['estimate']:.1e}", ""
        yield "offline, 96³ / 64³", *beside(larger, ours)
        yield "peak memory, 96³ / 64³", *beside(larger, ours, "gb")
        for name, run in (("64³", ours), ("96³", larger)):
            memories = share(run["gb_expected"], run["gb_estimating"], "GB")
            yield f"{name}: memory that `check` expects / peak with the estimate", *memories

    def automatic_cube(self) -> Rows:
        """64³ cells with every choice automatic, in one turn."""
        given = {"cells": 64 // self._shrink, "dim": 3}
        mumps, gamg = (each and each() for each in fine_jobs("channels", **given))
        ours = job("offline", **given, extras="error")
        yield _BESIDE
        yield from _beside_both(f"{ours['settings']['layers']} layers", ours, mumps, gamg)

    def spe10(self) -> Rows:
        """All of SPE10 from --spe10, with its own kz, on 2 ranks and in one turn."""
        yield "solve", "energy error", "flux, off the fine one", "seconds", "GB a rank"
        if self._whole:
            given = {"path": str(self._whole), "window": 24 if self._shrink > 1 else None}
            ours, fine = job("whole_spe10", 2, **given), job("fine_spe10", 2, **given)
            first = f"1 stable layer, {ours['size']:,} unknowns"
            first += f"; `check` expects {ours['gb_expected']:.1f} GB"
            error = f"{ours['error']:.1e}, estimated {ours['estimate']:.1e}"
            close = f"`tolerance = 1e-5`, {ours['iterations']} iterations"
            rows = (first, error, ours), (close, "", ours["close"]), ("`FineSpace`", "", fine)
            for name, error, run in rows:
                gap = "" if run is fine else f"{abs(run['flux'] / fine['flux'] - 1):.1e}"
                yield name, error, gap, f"{run['seconds']:.0f}", f"{run['gb']:.2f}"

    def paper(self) -> Rows:
        """The paper's largest row on 2 ranks: H = 1/40, 9 layers, evolving correctors."""
        row = self._square(200, 40) | {"layers": 9, "modes": 3, "localization": "truncated"}
        yield "settings", "seconds", "estimated run error"
        presets = {"defaults": "default", '`preset = "paper"`': "paper"}
        jobs = (partial(job, "largest_row", 2, **row, preset=each) for each in presets.values())
        for name, ours in zip(presets, medians(*jobs), strict=True):
            yield name, f"{ours['seconds']:.3g}", f"{ours['error']:.1e}"

    def block(self) -> Rows:
        """The layers of SPE10 that --block names, on 2 ranks, with every choice automatic."""
        yield _BESIDE
        if self._block:
            path = str(self._block)
            ours = partial(job, "block", 2, path=path)
            mumps, gamg, auto = medians(*fine_jobs("spe10", 2, path=path), ours)
            name = "{coarse} elements, {layers} layers".format(**auto["settings"])
            yield from _beside_both(name, auto, mumps, gamg)

    def trust(self) -> Rows:
        """Automatic choices, and the estimate over the true error with them and with poor ones."""
        yield (
            "case",
            "elements, unknowns, layers",
            "error",
            "estimate / error",
            "poor errors",
            "estimate / error",
        )
        for name, ours in self._trusted():
            chosen = f"{ours['settings']['elements']}, {ours['size']}, {ours['settings']['layers']}"
            own, *poor = ours["ratios"]
            low, high = float(f"{min(ours['poor']):.1g}"), float(f"{max(ours['poor']):.2g}")
            errors = f"{low:g} to {high:g}"
            yield (
                name,
                chosen,
                f"{ours['error']:.0e}",
                f"{own:.2f}",
                errors,
                f"{min(poor):.2f} to {max(poor):.2f}",
            )

    def tolerance(self) -> Rows:
        """Iterations, seconds and true energy error for a tolerance of 1e-5."""
        yield "case", "automatic", "tuned GAMG", "MUMPS (s)"
        for name, ours in self._trusted():
            runs = (ours[key] for key in ("auto", "gamg"))
            cells = ("{}, {:.2g} s, {:.0e}".format(*run) if run else "fails" for run in runs)
            yield name, *cells, f"{ours['mumps']:.2g}"

    def supg(self) -> Rows:
        """Energy errors with SUPG: 128² cells, 16² elements, 4 modes, 2 stable layers, group 2."""
        kinds = "robust, symmetric", "robust, full", "kappa, symmetric"
        yield "flow", "cell Péclet", *kinds, "automatic (modes, layers)"
        for name in ("inner layer", "boundary layer", "vortex", "channels"):
            for diffusion in (1e-3, 1e-5)[: 1 if self._shrink > 1 else 2]:
                ours = job("supg", name=name, cells=128 // self._shrink, diffusion=diffusion)
                chosen = f"({ours['settings']['modes']['mean']:.0f}, {ours['settings']['layers']})"
                errors = (f"{ours[kind]:.0e}" for kind in kinds)
                yield name, f"{ours['peclet']:.0f}", *errors, f"{ours['auto']:.0e} {chosen}"

    def _square(self, cells: int, elements: int) -> dict[str, Any]:
        coarse = [elements // self._shrink] * 2
        return {"cells": cells // self._shrink, "coarse": coarse, "layers": 2} | STABLE

    def _trusted(self) -> Iterator[tuple[str, Any]]:
        square = {"cells": 200 // self._shrink}
        cases = {f"contrast 1e{e}": square | {"contrast": 10.0**e} for e in (2, 4, 6, 8)}
        vortex = ["200*sin(pi*x)*cos(pi*y)", "-200*cos(pi*x)*sin(pi*y)"]
        flows = {
            "no flow": None,
            "speed 20": [16, 12],
            "speed 200": [160, 120],
            "vortex, 200": vortex,
        }
        cases |= {name: square | {"velocity": velocity} for name, velocity in flows.items()}
        for name, given in cases.items():
            yield name, job("trust", builder="channels", given=given, coarse=[10, 10])
        yield "triangles", job("trust", builder="unstructured", given={}, coarse=40)
        cube = {"cells": 32 if self._shrink == 1 else 16, "dim": 3}
        yield "3-D", job("trust", builder="channels", given=cube, coarse=[5, 5, 5])
        if self._layer:
            given = {"path": str(self._layer), "refinement": 2}
            yield "SPE10 layer", job("trust", builder="spe10", given=given, coarse=[6, 22])


def _print(rows: Rows) -> None:
    """Print each row as it comes. An empty one ends a table, and the next is a header."""
    is_header = True
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |" if row else "", flush=True)
        if is_header:
            print("|---" * len(row) + "|", flush=True)
        is_header = not row


def main() -> None:
    """Print the tables that the command line names, or all."""
    others, family, fastest = (
        [name for name in vars(each) if name[0] != "_"]
        for each in (Tables, FamilyTables, FastestTables)
    )
    groups = {"family": family, "fastest": fastest}
    names = [*others, "family", *family, "fastest", *fastest]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(names))
    parser.add_argument("--quick", action="store_true", help="a quarter of the cells on each axis")
    parser.add_argument("--layer", type=Path, help="a field file with one layer of SPE10")
    parser.add_argument("--block", type=Path, help="a field file with several layers of SPE10")
    parser.add_argument("--spe10", type=Path, help="an .npz with kx and kz of all of SPE10")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(names):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    quick, layer, block = arguments.quick, arguments.layer, arguments.block
    owners = (
        Tables(quick, layer, block, arguments.spe10),
        FamilyTables(quick, block),
        FastestTables(quick, layer, block),
    )
    for asked in arguments.tables or [*others, *groups]:
        for name in groups.get(asked, [asked]):
            table = next(getattr(each, name) for each in owners if hasattr(each, name))
            print(f"\n## {name}\n\n{getdoc(table)}\n", flush=True)
            _print(table())


if __name__ == "__main__":
    main()
