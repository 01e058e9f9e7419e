"""Files whose release derived other coefficients from the same case than this one does."""

from cem_dolfinx.problem.problem import Problem

#: The version of the rules by which coefficients follow from a case. In files that name none, a
#: Darcy velocity was less accurate, and the floor of a dispersion also raised a given diffusion.
COEFFICIENT_RULES = 2


def has_other_coefficients(problem: Problem) -> bool:
    """Whether a problem had other coefficients in the files that name no `COEFFICIENT_RULES`."""
    return problem.velocity.flow is not None or problem.diffusion.is_below_floor


def what_changed(problem: Problem) -> str:
    """The start of a notice for a problem that `has_other_coefficients`."""
    parts = {
        "its Darcy velocity": problem.velocity.flow is not None,
        "its smallest diffusion": problem.diffusion.is_below_floor,
    }
    changed = " and ".join(name for name, applies in parts.items() if applies)
    return f"was saved by an earlier release, which took {changed} less accurately"
