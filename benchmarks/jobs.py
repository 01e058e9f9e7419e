"""One measurement each, in a process of its own so that peak memory means something.

``python -m benchmarks.jobs NAME ARGUMENTS`` prints a job's figures as JSON.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np

import cem_dolfinx as cem
from benchmarks import baselines, problems
from benchmarks.clock import peak_gb, timed
from benchmarks.problems import COMM, G
from cem_dolfinx.solvers import one_thread

type Figures = dict[str, Any]

PROBES = np.random.default_rng(0).random((10, 2))


def compile_forms(dim: int, **changes: Any) -> None:
    """Run a small problem, so that no measurement includes the form compiler."""
    problem = problems.channels(16, dim, **changes)
    cem.MultiscaleSpace(problem, coarse=[2] * dim, modes=2, layers=1).solve().flux("top")
    if problem.time is None:
        baselines.repeat_costs(problem, baselines.solve(problem)[0])


def fine(cells: int, dim: int = 2) -> Figures:
    """DOLFINx with MUMPS."""
    compile_forms(dim)
    problem = problems.channels(cells, dim)
    linear, seconds = baselines.solve(problem)
    figures = {"seconds": seconds, "gb": peak_gb()}
    return figures | dict(
        zip(("back", "step"), baselines.repeat_costs(problem, linear), strict=True)
    )


def gamg(cells: int) -> Figures:
    """DOLFINx with GMRES and GAMG."""
    compile_forms(2)
    linear, seconds = baselines.solve(problems.channels(cells), baselines.GAMG)
    return {"seconds": seconds, "iterations": linear.solver.getIterationNumber()}


def offline(cells: int, dim: int = 2, extras: str = "", **settings: Any) -> Figures:
    """The offline stage, assembly included, and then the extras that are named."""
    compile_forms(dim)
    problem = problems.channels(cells, dim)
    space, seconds = timed(lambda: cem.MultiscaleSpace(problem, **settings))
    solution, online = timed(lambda: space.solve(estimate=False))
    cover = space._offline.cover
    figures = {"seconds": seconds, "online": online, "gb": peak_gb(), "settings": space.settings}
    figures["share"] = max(np.bincount(cover.owners)) / len(cover.groups)
    if "estimate" in extras:
        figures["estimate"], figures["estimating"] = timed(lambda: solution.error_estimate)
        figures["gb_estimating"] = peak_gb()
    if "error" in extras:
        figures["error"] = solution.error(cem.FineSpace(problem).solve())["energy"]
    if "usual" in extras:
        figures["usual"] = baselines.patch_by_patch(space)
    if "queries" in extras:
        figures |= _queries(space)
    if "harmonic" in extras:
        figures["harmonic"] = timed(lambda: space._steady.shapes(cem.Load(values=[G])))[1]
    return figures


def _queries(space: cem.MultiscaleSpace, shapes: int = 50, sources: int = 1000) -> Figures:
    rng = np.random.default_rng(1)
    loads = [cem.Load(source=rng.random((8, 8))) for _ in range(shapes)]
    weights = rng.standard_normal((sources, shapes))
    solutions, preparing = timed(lambda: space.solve_many(loads, estimate=False))
    answering = timed(lambda: solutions.combine(weights).probe(PROBES))[1]
    return {"shapes": preparing, "query": answering / sources, "sources": sources}


def stepping(cells: int, steps: int, **settings: Any) -> Figures:
    """The seconds of a step with its probes and a flux, set-up of the run included."""
    compile_forms(2, time=cem.Time(1, 2, G))
    problem = problems.channels(cells, time=cem.Time(1, steps, G))
    space, seconds = timed(lambda: cem.MultiscaleSpace(problem, **settings))
    figures = {"offline": seconds}
    for scheme in ("euler", "sdirk2"):
        for name, g in (("constant", G), ("separable", f"({G})*exp(-t)")):
            time = cem.Time(1, steps, G, scheme=scheme)
            given = {"values": [g], "lifting": g, "estimate": False}

            def run(time: cem.Time = time, given: Figures = given) -> list[Any]:
                return [(s.probe(PROBES), s.flux("top")) for s in space.steps(time, **given)]

            # The offline stage computes the correctors of a problem's own data. These are the same.
            space.solve(cem.Time(1, 1, G), **given)
            figures[f"{name} {scheme}"] = timed(run)[1] / steps
    return figures


def largest_row(cells: int, **settings: Any) -> Figures:
    """The paper's time-variant example with evolving correctors, from the mesh to the solution."""
    g, time = f"({G})*exp(-t)", cem.Time(1, 10, G, scheme="euler", correctors="evolving")
    compile_forms(2, g=g, source=None, time=time)

    def run() -> None:
        problem = problems.channels(cells, g=g, source=None, time=time)
        cem.MultiscaleSpace(problem, **settings).solve()

    return {"seconds": timed(run)[1]}


def block(path: str) -> Figures:
    """Layers of SPE10 in three dimensions, with every choice automatic."""
    problem, setup = timed(lambda: problems.spe10(path))
    space, seconds = timed(lambda: cem.MultiscaleSpace(problem))
    solution, online = timed(space.solve)
    figures = {"seconds": setup + seconds + online, "gb": peak_gb(), "settings": space.settings}
    reference, figures["reference"] = timed(lambda: cem.FineSpace(problem).solve())
    return figures | {"error": solution.error(reference)["energy"], "gb_all": peak_gb()}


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
        errors.append(solution.error(reference)["energy"])
        ratios.append(solution.error_estimate / errors[-1])

    space = cem.MultiscaleSpace(problem)
    solution = space.solve()
    error = solution.error(reference)["energy"]
    figures = {"settings": space.settings, "size": space.size, "error": error, "poor": errors}
    figures["ratios"] = [solution.error_estimate / error, *ratios]
    for name, settings in (
        ("auto", {}),
        ("three", {"coarse": coarse, "layers": 3, "patch_group": 1}),
    ):
        solution, seconds = timed(
            lambda settings=settings: cem.MultiscaleSpace(
                problem, tolerance=1e-5, **settings
            ).solve()
        )
        figures[name] = solution.iterations, seconds, solution.error(reference)["energy"]
    baselines.solve(problem)
    linear, seconds = baselines.solve(problem, baselines.GAMG)
    converged = linear.solver.getConvergedReason() > 0
    error = reference.error(linear.u)["energy"] if converged else None
    figures["gamg"] = linear.solver.getIterationNumber(), seconds, error
    return figures | {"mumps": baselines.solve(problem)[1]}


def supg(name: str, cells: int, diffusion: float) -> Figures:
    """The energy error for each weight and spectral form, and with automatic choices."""
    problem = problems.convective(name, cells, diffusion)
    reference, figures = cem.FineSpace(problem).solve(), {}
    for weight, spectral in (("robust", "symmetric"), ("robust", "full"), ("kappa", "symmetric")):
        chosen = {"modes": 4, "layers": 3, "patch_group": 2, "weight": weight, "spectral": spectral}
        space = cem.MultiscaleSpace(problem, coarse=[cells // 8] * 2, **chosen)
        figures[f"{weight}, {spectral}"] = space.solve(estimate=False).error(reference)["energy"]
    space = cem.MultiscaleSpace(problem, coarse=[cells // 8] * 2)
    figures["auto"] = space.solve().error(reference)["energy"]
    return figures | {"settings": space.settings, "peclet": problem.cell_peclet}


if __name__ == "__main__":
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    with one_thread():
        result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
