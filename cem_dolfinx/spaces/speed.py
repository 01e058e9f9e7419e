"""Which method is likely to be faster for a problem, and the space that takes it.

The seconds are those of one rank of the machine in the manual. Only their ratio is told.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.errors import InputError
from cem_dolfinx.offline.basis.automatic_layers import TARGET
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.responses.inputs import MOST_VARYING
from cem_dolfinx.online.runs.transient import obstacle_to_responses
from cem_dolfinx.online.stage_solvers.prices import Prices
from cem_dolfinx.online.systems.fine_cost import FactorCost
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import with_defaults
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.spaces.fine import FineSpace
from cem_dolfinx.spaces.multiscale import MultiscaleSpace
from cem_dolfinx.spaces.plan import fine_plan

METHODS = ("multiscale", "fine", "auto")
#: Seconds per node, in 2-D and 3-D: of the assembly, and of the offline stage with its estimate.
ASSEMBLY, OFFLINE = {2: 2e-6, 3: 1e-5}, {2: 1.5e-5, 3: 1.2e-4}


class Verdict(NamedTuple):
    """Which method is likely to be faster.

    Attributes:
        method: ``"fine"`` or ``"multiscale"``.
        factor: The expected time of the other method, over that of this one.
        responds: Whether the fine method is fastest in the space of its responses.
    """

    method: str
    factor: float
    responds: bool


def faster_method(problem: Problem, data: SeparatedLoad | None) -> Verdict:
    """Compare both methods for a problem's own solve. A run needs its ``data``."""
    nodes, dim, responds = problem.grid.nodes.size_global, problem.grid.dim, False
    fine, multiscale = nodes * ASSEMBLY[dim], nodes * (ASSEMBLY[dim] + OFFLINE[dim])
    if problem.time is None or data is None:
        fine += FactorCost.of(problem).cheapest(1)[1].of(1)
    else:
        time = with_defaults(problem.time, "default", problem.is_upwind)
        shapes, both = data.count, [Prices.direct(problem, time), Prices.two_level(problem, time)]
        seconds = [each.steps for each in both]
        if not (obstacle_to_responses(problem, time) or data.loose or shapes > 1 + MOST_VARYING):
            count = both[0].expected_responses(shapes)
            seconds = [min(each.steps, each.growing(count)) for each in both]
            responds = seconds[0] < both[0].steps
        fine, multiscale = fine + seconds[0], multiscale + seconds[1]
    factor = float(f"{max(fine, multiscale) / min(fine, multiscale):.2g}")
    return Verdict("fine" if fine <= multiscale else "multiscale", factor, responds)


def choose_space(
    problem: Problem,
    *,
    tolerance: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "cem_",
    progress: Progress = silent,
    **settings: Any,
) -> FineSpace | MultiscaleSpace:
    """The space in which a problem's own solve is expected to be fastest. Its `plan` says why.

    For many solves of one medium, build a `Family` or a `MultiscaleSpace` instead.

    Args:
        problem: The problem.
        tolerance: The relative error that a solve may have against the fine solution. Without one,
            a run may have 10⁻³, as in a `MultiscaleSpace`.
        petsc_options: As for `MultiscaleSpace`.
        petsc_options_prefix: As for `MultiscaleSpace`.
        progress: As for `MultiscaleSpace`.
        **settings: Those of a `MultiscaleSpace`, in case that is the faster.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> problem = cem.Problem(mesh, diffusion=1, boundary=[cem.Boundary("all", "dirichlet", 0)])
        >>> cem.choose_space(problem).plan.method
        'fine'
    """
    if unknown := settings.keys() - Settings.__dataclass_fields__.keys():
        raise InputError(f"choose_space: unknown settings: {', '.join(sorted(unknown))}")
    Settings.of(**settings)
    options: Any = {"petsc_options": petsc_options, "petsc_options_prefix": petsc_options_prefix}
    space: FineSpace | MultiscaleSpace = FineSpace(problem, tolerance=tolerance, **options)
    discrete = space._system.discrete
    data = SeparatedLoad(discrete, problem.load, problem.time) if problem.time else None
    verdict = faster_method(discrete.problem, data)
    if verdict.method == "multiscale":
        del space, discrete, data
        space = MultiscaleSpace(
            problem, tolerance=tolerance, progress=progress, **options, **settings
        )
    elif verdict.responds and tolerance is None:
        space.plan = fine_plan(problem, TARGET, "the default, as responses are faster than steps")
    other = "multiscale" if verdict.method == "fine" else "fine"
    why = f"expected to be {verdict.factor:g} times as fast as the {other} method"
    space.plan = replace(space.plan, reasons=(why, *space.plan.reasons[1:]))
    return space
