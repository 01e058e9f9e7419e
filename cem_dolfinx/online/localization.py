"""The correctors one by one, on patches and on the whole domain, and what localisation costs."""

from dataclasses import replace

import numpy as np

from cem_dolfinx.offline.parabolic import EvolvingCorrectors, GlobalCorrectors
from cem_dolfinx.online import forcing
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.data import Data
from cem_dolfinx.problem.problem import Load, Time

#: The paper's u = w − D + N + g̃ counts the Dirichlet corrector negatively.
SIGNS = {"dirichlet": -1.0, "neumann": 1.0, "source": 1.0}


def corrector(system: CoarseSystem, kind: str, time: Time | None, *, localized: bool) -> Floats:
    """The corrector of one kind of the problem's data, at the final time, as a broken function."""
    assembly, offline = system.assembly, system.offline
    data = Data(assembly, _part(system, kind), time.end if time else 0.0)
    convective = time is None or time.convection == "implicit"
    matrix = assembly.operator if convective else assembly.symmetric
    if time is None or time.correctors == "static" or not data.varies_in_time:
        shapes, weights = next(
            forcing.windows(system, data, np.array([time.end if time else 0.0]), 1, None)
        )
        loads = system.corrector_loads(shapes.combine(weights), convective=convective)
        if localized:
            return SIGNS[kind] * offline.correct(loads, convective=convective)[:, 0]
        with GlobalCorrectors(offline, matrix) as solver:
            return SIGNS[kind] * solver.solve(loads)[:, 0]

    times = np.linspace(0, time.end, time.steps + 1)
    windows = (loads for *_, loads in forcing.parabolic_loads(system, data, times, 1, convective))
    if localized:
        patches = EvolvingCorrectors(offline, matrix, time.step)
        for index, loads in enumerate(windows):
            z = patches.advance(loads, first=index == 0)[:, -1:]
        return SIGNS[kind] * z[:, 0]
    levels = (load[:, None] for loads in windows for load in loads.T)
    with GlobalCorrectors(offline, matrix) as solver:
        z = solver.solve(next(levels))
    with GlobalCorrectors(offline, matrix + assembly.mass / time.step) as solver:
        for load in levels:
            z = solver.solve(load + assembly.mass @ z / time.step)
    return SIGNS[kind] * z[:, 0]


def localization_errors(system: CoarseSystem, time: Time | None) -> dict[str, float]:
    """The paper's D_a, D_L, N_a and N_L, for those of the two correctors that are not zero."""
    assembly, errors = system.assembly, {}
    for kind, letter in (("dirichlet", "D"), ("neumann", "N")):
        local = corrector(system, kind, time, localized=True)
        if assembly.largest(local):
            exact = corrector(system, kind, time, localized=False)
            errors[f"{letter}_a"] = assembly.energy(local - exact) / assembly.energy(exact)
            errors[f"{letter}_L"] = assembly.l2(local - exact) / assembly.l2(exact)
    return errors


def _part(system: CoarseSystem, kind: str) -> Load:
    problem = system.problem
    if kind == "source":
        return Load(source=problem.load.source)
    fixed = kind == "dirichlet"
    pairs = zip(problem.conditions.parts, problem.boundary_values(problem.load), strict=True)
    values = [value if (part.type == "dirichlet") == fixed else None for part, value in pairs]
    return replace(
        problem.load, source=None, values=values, lifting=problem.load.lifting if fixed else None
    )
