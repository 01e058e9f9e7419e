"""The correctors one by one, on patches and on the whole domain, and what localisation costs."""

import numpy as np

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.online.stepping import loads_in_time
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Load, Problem
from cem_dolfinx.problem.time import INSIDE, Time

#: The paper's u = w − D + N + g̃ counts the Dirichlet corrector negatively.
SIGNS = {"dirichlet": -1.0, "neumann": 1.0, "source": 1.0}


def corrector(system: CoarseSystem, kind: str, time: Time | None, *, localized: bool) -> Floats:
    """The corrector of one kind of the problem's data, at the final time, as a broken function."""
    discrete = system.discrete
    data = SeparatedLoad(discrete, _part(system.problem, kind), time, system.extension, level=0.0)
    explicit = time and time.convection == "explicit"
    operator = system.corrector_form(discrete.symmetric if explicit else discrete.operator)
    if time is None or not loads_in_time.evolves(data, time):
        end = np.array([time.end * (1 - INSIDE) if time else 0.0])
        shapes, weights = next(loads_in_time.windows(data, end, 1))
        loads = system.corrector_loads(shapes.combine(weights), operator)
        if localized:
            return SIGNS[kind] * system.correct(loads, operator)[:, 0]
        with system.global_correctors(operator) as solver:
            return SIGNS[kind] * solver.solve(loads)[:, 0]

    times = time.stage_times(np.ones(1))
    parabolic = loads_in_time.parabolic_loads(system, data, times, 1, operator)
    windows = (loads for *_, loads in parabolic)
    storage = discrete.mass / time.step
    if localized:
        patches = system.evolving_correctors(operator, storage)
        for index, loads in enumerate(windows):
            z = patches.advance(loads, first=index == 0)[:, -1:]
        return SIGNS[kind] * z[:, 0]
    levels = (load[:, None] for loads in windows for load in loads.T)
    with system.global_correctors(operator) as solver:
        z = solver.solve(next(levels))
    with system.global_correctors(operator + storage) as solver:  # (28) and (29)
        for load in levels:
            z = solver.solve(load + storage @ z)
    return SIGNS[kind] * z[:, 0]


def localization_errors(system: CoarseSystem, time: Time | None) -> dict[str, float]:
    """‖local − global‖ / ‖global‖ of the correctors D and N, in energy (_a) and in L² (_L).

    A corrector that is zero has no entries.
    """
    norms, errors = system.norms, {}
    for kind, letter in (("dirichlet", "D"), ("neumann", "N")):
        local = corrector(system, kind, time, localized=True)
        if system.broken.largest(local):
            exact = corrector(system, kind, time, localized=False)
            errors[f"{letter}_a"] = norms.energy(local - exact) / norms.energy(exact)
            errors[f"{letter}_L"] = norms.l2(local - exact) / norms.l2(exact)
    return errors


def _part(problem: Problem, kind: str) -> Load:
    held, levels = {x.name for x in problem.fixed_exchanges}, problem.load.levels or {}
    levels = {n: x for n, x in levels.items() if kind == ("dirichlet" if n in held else "source")}
    if kind == "source":
        return Load(source=problem.load.source, wells=problem.load.wells, levels=levels)
    fixed = kind == "dirichlet"
    pairs = zip(problem.conditions.parts, problem.boundary_values(problem.load), strict=True)
    values = [value if (part.type == "dirichlet") == fixed else None for part, value in pairs]
    return Load(values=values, lifting=problem.load.lifting if fixed else None, levels=levels)
