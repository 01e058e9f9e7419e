"""What a flow adds to the diffusion: mechanical dispersion, and that of upwinding."""

from itertools import combinations

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.coefficients import require_sign, sharp_coefficient
from cem_dolfinx.fields.scalar import Field, FieldLike
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.velocity import Velocity

KEY = "equation.dispersivity"


class Spreading:
    """The diffusion that a velocity brings on each local cell, by dispersivities and upwinding.

    Attributes:
        dispersion: The tensor of mechanical dispersion, if there is any.
        numerical: |β| h / 2 with upwinding, else 0: an estimate of the diffusion that it adds.
        velocity: The velocity.
        is_upwind: Whether there is upwinding, which takes the diffusion at the midpoints.
        why_none: What to tell a user if all this, and the diffusion, is 0 on every cell.
    """

    def __init__(self, velocity: Velocity, lengths: list[Field], is_upwind: bool) -> None:
        lengths = [require_sign(length, strict=False) for length in lengths]
        self.dispersion = dispersion(velocity, lengths) if lengths else None
        self.numerical = velocity.speed * velocity.lengths / 2 if is_upwind else 0 * velocity.speed
        self.velocity, self.is_upwind = velocity, is_upwind
        self.why_none = "Nothing flows, so nothing disperses. Give a diffusion above 0"
        if velocity.top_speed:
            self.why_none = (
                f"{KEY} is 0 wherever the fluid moves, so nothing disperses. Give a dispersivity "
                'or a diffusion above 0, or use stabilization = "upwind"'
            )


def dispersivities(grid: Grid, given: FieldLike) -> list[Field]:
    """The fields α_L, α_T and perhaps the vertical dispersivity; an empty list for None."""
    if given is None:
        return []
    if not isinstance(given, list | tuple | np.ndarray) or len(given) not in (2, grid.dim):
        third = ", and perhaps the vertical one" * (grid.dim == 3)
        raise InputError(f"{KEY}: needs a list of the longitudinal and the transverse one{third}")
    return [sharp_coefficient(grid, f"{KEY}[{i}]", x) for i, x in enumerate(given)]


def dispersion(velocity: Velocity, lengths: list[Field]) -> Floats:
    """The mean over each cell of D = (α_L ββᵀ + Σ α_ij w_ij w_ijᵀ) / |β|.

    The sum is over the pairs of axes, and w_ij = β_j e_i − β_i e_j. With one α_ij = α_T, that is
    α_T |β| I + (α_L − α_T) ββᵀ/|β|. The pairs with the z axis take the vertical dispersivity.
    """

    def outer(vectors: Floats, length: Field) -> Floats:
        means = np.einsum("cpi,cpj,cp->cij", vectors, vectors, weights)
        return length.at_cells()[:, None, None] * means

    beta, weights = velocity.samples()
    speed = np.linalg.norm(beta, axis=2)
    weights = weights / np.where(speed > 0, speed, np.inf)
    tensors = outer(beta, lengths[0])
    for i, j in combinations(range(beta.shape[2]), 2):
        turned = np.zeros_like(beta)
        turned[..., i], turned[..., j] = beta[..., j], -beta[..., i]
        tensors += outer(turned, lengths[-1 if j == 2 else 1])
    return tensors
