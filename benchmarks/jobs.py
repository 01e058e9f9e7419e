"""One measurement each, in a process of its own so that peak memory means something.

``python -m benchmarks.jobs NAME ARGUMENTS`` prints a job's figures as JSON. A job of another module
is named ``module:function``.
"""

import json
import sys
import warnings
from functools import partial
from itertools import islice
from pkgutil import resolve_name
from typing import Any

import numpy as np

import cem_dolfinx as cem
from benchmarks import baselines, direct, problems
from benchmarks.clock import in_turns, peak_gb, timed
from benchmarks.problems import COMM, G
from cem_dolfinx.offline.modes.auxiliary_space import expected_modes
from cem_dolfinx.offline.patches.layout import expected_size
from cem_dolfinx.solvers import Options, one_thread

type Figures = dict[str, Any]

PROBES = np.random.default_rng(0).random((10, 2))


def compile_forms(dim: int, **changes: Any) -> None:
    """Run a small problem, so that no measurement includes the form compiler."""
    problem = problems.channels(16, dim, **changes)
    cem.MultiscaleSpace(problem, coarse=[2] * dim, modes=2).solve().flux("top")
    if problem.time is None:
        baselines.stages(problem, 1)


def back_substitution(cells: int) -> float:
    """The seconds of one for the main case."""
    return baselines.back_substitution(problems.channels(cells))


def tuning(builder: str, given: Figures) -> int | None:
    """The best tuning of GAMG for a problem, if any converges."""
    problem = getattr(problems, builder)(**given)
    baselines.linear_problem(problem)  # compiles the forms
    return baselines.best_tuning(problem)


def baseline(builder: str, given: Figures, tuned: int | None = None) -> Figures:
    """DOLFINx with MUMPS, or with GAMG in one of its tunings."""
    problem = getattr(problems, builder)(**given)
    baselines.linear_problem(problem)
    linear, seconds = baselines.solve(
        problem, None if tuned is None else baselines.tunings(problem)[tuned]
    )
    return {"seconds": seconds, "gb": peak_gb(), "iterations": linear.solver.getIterationNumber()}


def offline(cells: int, dim: int = 2, extras: str = "", **settings: Any) -> Figures:
    """All from the problem to the first solution, and then the extras that are named."""
    compile_forms(dim)
    problem = problems.channels(cells, dim)
    space, seconds = timed(lambda: cem.MultiscaleSpace(problem, **settings))
    solution, online = timed(lambda: space.solve(estimate=False))
    cover = space._offline.cover
    figures = {"seconds": seconds + online, "gb": peak_gb(), "settings": space.settings}
    figures["share"] = max(np.bincount(cover.owners)) / len(cover.groups)
    if "estimate" in extras:
        figures["estimate"], figures["estimating"] = timed(lambda: solution.error_estimate)
        figures |= {"gb_estimating": peak_gb(), "gb_expected": _expected_gb(space)}
    if "error" in extras:
        figures["error"] = solution.error(cem.FineSpace(problem).solve())["energy"]
    if "usual" in extras:
        figures["usual"] = baselines.patch_by_patch(space)
    if "queries" in extras:
        figures |= _queries(space)
    return figures


def _expected_gb(space: cem.MultiscaleSpace) -> float:
    """The memory that `check` foresees."""
    stages, problem = space._offline, space.problem
    modes = expected_modes(stages.discrete, stages.partition, stages.settings, Options())
    return expected_size(problem, stages.partition, stages.settings, modes)["memory_mb"] / 1e3


def updates(cells: int, **settings: Any) -> Figures:
    """An inclusion in one element, five times at random: an update beside fine solves, in turns."""
    compile_forms(2)
    problem, rng = problems.channels(cells), np.random.default_rng(0)
    space, tuned = cem.MultiscaleSpace(problem, **settings), baselines.best_tuning(problem)
    medium, count = cem.channel_medium([cells] * 2, roughness=0.3), space.settings["coarse"][0]

    def turn() -> list[float]:
        y, x = (rng.integers(count, size=2)[:, None] + [0.3, 0.7]) * cells / count
        changed = medium.copy()
        changed[slice(*y.astype(int)), slice(*x.astype(int))] = 3e4
        other = problems.channels(cells, domain=problem.domain, diffusion=changed)
        solution, ours = timed(lambda: space.updated(other).solve(estimate=False))
        gamg = baselines.solve(other, baselines.tunings(problem)[tuned or 0])[1]
        linear, mumps = baselines.solve(other)
        return [ours, gamg, mumps, solution.error(linear.u)["energy"]]

    turn()  # compiles the forms over a part of the cells
    *seconds, errors = np.array([turn() for _ in range(5)]).T
    figures = dict(zip(("seconds", "gamg", "mumps"), np.median(seconds, axis=1), strict=True))
    return figures | {"error": errors.max(), "settings": space.settings}


def direct_solvers(cells: int, dim: int, **settings: Any) -> Figures:
    """The seconds of our direct solvers and of MUMPS, on some patches and some interiors."""
    offline = cem.MultiscaleSpace(problems.channels(cells, dim), **settings)._offline
    samples = len(offline.cover.groups) if dim == 2 else 3  # in 2-D, neighbours share much work
    return {
        "patches": direct.on_patches(offline, samples),
        "interiors": direct.on_interiors(offline),
    }


def _queries(space: cem.MultiscaleSpace, shapes: int = 50, sources: int = 1000) -> Figures:
    rng = np.random.default_rng(1)
    loads = [cem.Load(source=rng.random((8, 8))) for _ in range(shapes)]
    weights = rng.standard_normal((sources, shapes))
    solutions, preparing = timed(lambda: space.solve_many(loads, estimate=False))
    answering = timed(lambda: solutions.combine(weights).probe(PROBES))[1]
    return {"shapes": preparing, "query": answering / sources, "sources": sources}


def plain_steps(cells: int, steps: int) -> Figures:
    """A bare loop with the work of so many sdirk2 steps of the main case: two stages for each."""
    compile_forms(2)
    problem = problems.channels(cells)
    return {"seconds": timed(lambda: baselines.stages(problem, 2 * steps))[1], "gb": peak_gb()}


def stepping(
    cells: int, steps: int, kind: str, schedules: list[str], errors: bool = False, **settings: Any
) -> Figures:
    """Runs with probes and a flux in one space: the first with the offline stage, and a further.

    The ``errors`` are those of a hundred steps, against the fine space's responses to 1e-5.
    """
    compile_forms(2, time=cem.Time(1, 2, G), g=f"({G})*exp(-t)")
    loads = [f"({G})*({schedule})" for schedule in schedules]
    problem = problems.main_run(cells, steps, schedules[0])
    build = {"multiscale": cem.MultiscaleSpace, "fine": cem.FineSpace}[kind]
    space, offline = timed(lambda: build(problem, **settings))

    def run(g: str) -> list[cem.Solution]:
        solutions = list(space.steps(values=[g]))
        for solution in solutions:
            solution.probe(PROBES), solution.flux("top")
        return solutions

    runs, seconds = zip(*(timed(partial(run, g)) for g in loads), strict=True)
    figures = {"seconds": offline + seconds[0], "further": seconds[-1], "gb": peak_gb()}
    if not errors:
        return figures
    figures["errors"] = []
    starts = np.array([0, 0.25, 0.5])[:, None] * steps  # where the schedules switch
    chosen = np.unique((starts + np.geomspace(1, steps / 2, 36)).astype(int)).tolist()
    fine = cem.FineSpace(problem, tolerance=1e-5)
    for g, ours in zip(loads, runs, strict=True):
        references = (s for s in fine.steps(values=[g]) if s.step in chosen)
        figures["errors"].append(max(cem.run_error((ours[n] for n in chosen), references).values()))
    return figures | {"estimates": [ours[-1].run_error_estimate for ours in runs]}


def run_accuracy(name: str, cells: int) -> Figures:
    """The error, its estimate and the seconds of a run: automatic, to 1e-5, and with 3 layers."""
    problem = problems.transient(name, cells)
    next(islice(cem.FineSpace(problem).steps(), 1, None))  # compiles the forms
    reference, seconds = timed(lambda: list(cem.FineSpace(problem).steps()))
    figures: Figures = {"fine": seconds}
    for key, settings in (("auto", {}), ("tight", {"tolerance": 1e-5}), ("layers", {"layers": 3})):
        run, seconds = timed(lambda s=settings: list(cem.MultiscaleSpace(problem, **s).steps()))
        error = max(cem.run_error(run, reference).values())
        figures[key] = error, run[-1].run_error_estimate / error, seconds
    return figures


def localization(cells: int, contrast: float) -> Figures:
    """The energy error with 1 to 4 layers, for both localisations."""
    problem = problems.channels(cells, contrast=contrast)
    reference = cem.FineSpace(problem).solve()

    def error(kind: str, layers: int) -> float:
        settings = {"layers": layers, "patch_group": 2, "localization": kind}
        space = cem.MultiscaleSpace(problem, coarse=[cells // 10] * 2, **settings)
        return space.solve(estimate=False).error(reference)["energy"]

    return {kind: [error(kind, m) for m in (1, 2, 3, 4)] for kind in ("truncated", "stable")}


def largest_row(cells: int, **settings: Any) -> Figures:
    """The paper's time-variant example with evolving correctors, from the mesh to the solution."""
    g, time = f"({G})*exp(-t)", cem.Time(1, 10, G, scheme="euler", correctors="evolving")
    compile_forms(2, g=g, source=None, time=time)

    def run() -> cem.Solution:
        problem = problems.channels(cells, g=g, lifting=g, source=None, time=time)
        return cem.MultiscaleSpace(problem, **settings).solve(estimate=False)

    solution, seconds = timed(run)
    return {"seconds": seconds, "error": solution.run_error_estimate}


def block(path: str) -> Figures:
    """Layers of SPE10 in three dimensions, with every choice automatic."""
    problem = problems.spe10(path)
    space, seconds = timed(lambda: cem.MultiscaleSpace(problem))
    solution, online = timed(space.solve)
    figures = {"seconds": seconds + online, "gb": peak_gb(), "settings": space.settings}
    return figures | {"error": solution.error(cem.FineSpace(problem).solve())["energy"]}


def whole_spe10(path: str, window: int | None) -> Figures:
    """One stable layer with its estimate, and then a tolerance, which also gives its error."""
    cem.MultiscaleSpace(problems.whole_spe10(path, 8)).solve().flux("top")  # compiles the forms
    problem = problems.whole_spe10(path, window)
    space, offline = timed(lambda: cem.MultiscaleSpace(problem, layers=1, localization="stable"))
    first, online = timed(space.solve)
    figures = {"seconds": offline + online, "gb": peak_gb(), "estimate": first.error_estimate}
    close, iterating = timed(lambda: space.solve(tolerance=1e-5))
    figures["close"] = {"seconds": offline + iterating, "gb": peak_gb(), "flux": close.flux("top")}
    figures |= {"flux": first.flux("top"), "error": first.error(close)["energy"]}
    figures |= {"iterations": close.iterations, "size": space.size, "settings": space.settings}
    return figures | {"gb_expected": _expected_gb(space)}


def fine_spe10(path: str, window: int | None) -> Figures:
    """`FineSpace`, which takes a tuned GAMG for all of SPE10."""
    cem.FineSpace(problems.whole_spe10(path, 8)).solve().flux("top")
    problem = problems.whole_spe10(path, window)
    solution, seconds = timed(lambda: cem.FineSpace(problem).solve())
    return {"seconds": seconds, "gb": peak_gb(), "flux": solution.flux("top")}


def trust(builder: str, given: Figures, coarse: Any) -> Figures:
    """The automatic choices, the estimate for poor ones, and a tolerance beside GAMG and MUMPS."""
    problem = getattr(problems, builder)(**given)
    reference = cem.FineSpace(problem).solve()
    ratios, errors = [], []
    for modes, layers in ((3, 1), (1, 2), (3, 2)):
        poor = cem.MultiscaleSpace(
            problem, coarse=coarse, modes=modes, layers=layers, patch_group=1
        )
        solution = poor.solve()
        errors.append(solution.error(reference, norm="variation")["energy"])
        ratios.append(solution.error_estimate / errors[-1])

    space = cem.MultiscaleSpace(problem)
    solution = space.solve()
    error = solution.error(reference)["energy"]
    figures = {"settings": space.settings, "size": space.size, "error": error, "poor": errors}
    figures["ratios"] = [solution.error_estimate / error, *ratios]

    def ours() -> cem.Solution:
        return cem.MultiscaleSpace(problem, tolerance=1e-5).solve()

    solution, linear = ours(), baselines.solve(problem)[0]
    works = [ours, partial(baselines.solve, problem)]
    if (tuned := baselines.best_tuning(problem)) is not None:
        works.append(partial(baselines.solve, problem, baselines.tunings(problem)[tuned]))
        linear = baselines.solve(problem, baselines.tunings(problem)[tuned])[0]
    seconds, figures["mumps"], *gamg = in_turns(*works)
    figures["auto"] = solution.iterations, seconds, solution.error(reference)["energy"]
    iterations, error = linear.solver.getIterationNumber(), reference.error(linear.u)["energy"]
    return figures | {"gamg": (iterations, *gamg, error) if gamg else None}


def supg(name: str, cells: int, diffusion: float) -> Figures:
    """The energy error for each weight and spectral form, and with automatic choices."""
    problem = problems.convective(name, cells, diffusion)
    reference, figures = cem.FineSpace(problem).solve(), {}
    for weight, spectral in (("robust", "symmetric"), ("robust", "full"), ("kappa", "symmetric")):
        chosen = {"modes": 4, "layers": 2, "patch_group": 2, "localization": "stable"}
        chosen |= {"weight": weight, "spectral": spectral}
        space = cem.MultiscaleSpace(problem, coarse=[cells // 8] * 2, **chosen)
        figures[f"{weight}, {spectral}"] = space.solve(estimate=False).error(reference)["energy"]
    space = cem.MultiscaleSpace(problem, coarse=[cells // 8] * 2)
    figures["auto"] = space.solve().error(reference)["energy"]
    return figures | {"settings": space.settings, "peclet": problem.cell_peclet}


if __name__ == "__main__":
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    work = resolve_name(sys.argv[1]) if ":" in sys.argv[1] else globals()[sys.argv[1]]
    with one_thread():
        result = work(**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
