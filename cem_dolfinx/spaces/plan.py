"""What a space does with a problem, and why."""

from dataclasses import astuple, dataclass, fields

from cem_dolfinx.offline.basis.automatic_layers import TARGET
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.responses.inputs import MOST_VARYING
from cem_dolfinx.online.runs.transient import obstacle_to_responses
from cem_dolfinx.problem.problem import Problem


@dataclass(frozen=True)
class Plan:
    """The choices by which a space solves its problem. Printing gives each with its reason.

    Attributes:
        method: ``"multiscale"`` or ``"fine"``.
        localization: ``"stable"`` or ``"truncated"``; None for the fine method.
        stepping: How a time-dependent run steps: ``"accurate"``, within the tolerance of the fine
            steps; ``"galerkin"``, as the paper does; or ``"fine"``, on the fine mesh.
        tolerance: The relative error that the problem's own solve is held to, if any.
        reasons: The reasons for the method, localization, stepping and tolerance, in that order.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> problem = cem.Problem(mesh, diffusion=1, boundary=[cem.Boundary("all", "dirichlet", 0)])
        >>> plan = cem.MultiscaleSpace(problem, coarse=(2, 2), layers=1).plan
        >>> plan.method, plan.localization, plan.stepping, plan.tolerance
        ('multiscale', 'truncated', 'galerkin', None)
    """

    method: str
    localization: str | None
    stepping: str
    tolerance: float | None
    reasons: tuple[str, ...]

    def __str__(self) -> str:
        rows = zip(fields(self), astuple(self), self.reasons, strict=False)
        return "\n".join(f"{key.name}: {value or 'none'} ({why})" for key, value, why in rows)

    def run_tolerance(self, given: float | None) -> float | None:
        """A run's tolerance: the ``given`` one, or the plan's. None for Galerkin or fine steps."""
        return given or self.tolerance or (TARGET if self.stepping == "accurate" else None)


def multiscale_plan(problem: Problem, settings: Settings) -> Plan:
    """The plan of a `MultiscaleSpace`."""
    cause, usual = "the default with automatic layers", "stable"
    if settings.preset == "paper" or settings.layers:
        cause = "the default with " + ("a number of layers" if settings.layers else "this preset")
        usual = "truncated"
    why_localized = cause if settings.localization == usual else "as asked for, or as saved"
    if settings.stepping or settings.tolerance:
        cause = "as asked for" if settings.stepping else "as a tolerance is set"
    tolerance, why_held = settings.tolerance, "as asked for"
    if tolerance is None and settings.iterates(problem):
        subject = "of accurate steps" if problem.time else "where an exchange can fall dry"
        tolerance, why_held = TARGET, f"the default {subject}"
    elif tolerance is None:
        why_held = "none is set, so the error is that of the space, and is estimated"
    stepping = "accurate" if settings.is_accurate else "galerkin"
    cause += _way(problem, "iterating every stage") if settings.is_accurate else ""
    reasons = "this is a MultiscaleSpace", why_localized, cause, why_held
    return Plan("multiscale", settings.localization, stepping, tolerance, reasons)


def fine_plan(problem: Problem, tolerance: float | None, why: str = "as asked for") -> Plan:
    """The plan of a `FineSpace`. ``why`` is the reason for its tolerance."""
    stepping, cause = "fine", "as no tolerance is set"
    why_held = "the fine equations are solved as they are"
    if tolerance is not None:
        stepping, why_held = "accurate", why
        cause = "as a tolerance is set" + _way(problem, "fine steps")
    reasons = "this is a FineSpace", "the fine space has no patches", cause, why_held
    return Plan("fine", None, stepping, tolerance, reasons)


def _way(problem: Problem, otherwise: str) -> str:
    """The end of a reason, which says how a problem's own run meets its tolerance."""
    if problem.time is None:
        return ""
    if obstacle := obstacle_to_responses(problem, problem.time):
        return f"; by {otherwise}, as {obstacle} rules out responses"
    return (
        f"; by responses if at most {MOST_VARYING} shapes of the data vary and they cost less, "
        f"else by {otherwise}"
    )
