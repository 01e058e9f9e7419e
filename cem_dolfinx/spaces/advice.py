"""What to tell a user whose solution is less accurate than it should be."""

import math

from cem_dolfinx.offline.modes.element_modes import SMALL_EIGENVALUE
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.online.iterative.energy_gmres import LARGE_ERROR
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.problem.time import Time


def complaint(solution: Solution, offline: Offline) -> str | None:
    """The warning for a solution whose error is large, with remedies; None if it is small."""
    if solution.interval is None:
        if (error := solution.error_estimate) <= LARGE_ERROR:
            return None
        remedies = ", or ".join(_better_spaces(offline))
        return (
            f"The estimated relative energy error is {error:.2g}. That is against the fine "
            f"mesh. Use {remedies}; or set a tolerance."
        )
    limit = solution.tolerance or LARGE_ERROR
    error, time = solution.run_error_estimate, solution.worst_time
    if error <= limit and solution.tolerance is None:  # a run that decays can hide a poor end
        error, time = solution.error_estimate, solution.time
    if error <= limit:
        return None
    remedies = " ".join(_better_runs(solution, solution.interval, offline))
    if error == math.inf:
        return f"The error of the run is unknown: the solver failed to measure it. {remedies}"
    return (
        f"The estimated relative energy error is {error:.2g} at t = {time:.6g}. That is against "
        f"the fine mesh with the same steps. {remedies}"
    )


def _better_runs(solution: Solution, time: Time, offline: Offline) -> list[str]:
    """What would bring a time-dependent run nearer to the fine one, in sentences."""
    remedies = []
    if solution.tolerance is None:
        stable = "" if offline.settings.is_stable else 'localization = "stable" with '
        remedies.append(
            f"Use {stable}automatic layers and the default preset, or set a tolerance: either "
            "makes every step accurate, which more layers do not."
        )
    if time.convection == "explicit":
        remedies.append('A part of it goes only with time.convection = "implicit", or more steps.')
    if time.splitting == "paper" and offline.discrete.problem.reaction is not None:
        remedies.append('A part of it goes only with time.splitting = "state".')
    return remedies or [
        f"That is above the {solution.tolerance:g} that the run aims at: rounding is the limit, "
        "and a reaction may amplify it. Compare with the fine solution."
    ]


def _better_spaces(offline: Offline) -> list[str]:
    """What would make a steady solution more accurate, the likeliest first."""
    settings, cover, remedies = offline.settings, offline.cover, []
    if not cover.is_global:
        remedies += ['localization = "stable"'] * (not settings.is_stable)
        remedies.append(f"more layers than {cover.layers}")
    if (dropped := offline.auxiliary.dropped.min()) < SMALL_EIGENVALUE:
        remedies.append(f"more modes (an eigenvalue as small as {dropped:.2g} was dropped)")
    if not settings.source_corrector:
        remedies.append("source_corrector = true")
    return remedies or ["more coarse elements"]
