"""The error of a solution from one more multiscale solve, with its residual for the load."""

import numpy as np

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.offline.basis.correctors import correct
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats, total

#: The solve counts as an estimate only if it leaves less than this share of the residual.
LEFT = 0.05


def refinement(system: CoarseSystem, operator: Operator, residual: Floats) -> ErrorField | None:
    """Solve 𝒜e = residual as any other load: e = z + Ψc, with the residual's corrector z.

    This solve needs no set-up where the factors of the patches were kept. The result is None where
    they were not, and where the space is not good enough to find its own error.
    """
    discrete, broken, layout = system.discrete, system.broken, system.offline.layout
    if not (operator == discrete.operator and system.is_robust and layout.keeps_factors):
        return None
    # As for the conforming modes, the stiffer side of an interface takes the larger share.
    diagonal = discrete.diffusion.diagonal
    stiffness = broken.gather.add(diagonal)

    def size(load: Floats) -> float:
        return float(np.sqrt(total(broken.comm, np.sum(broken.summed(load) ** 2 / stiffness))))

    shares = diagonal * broken.read(broken.summed(residual) / stiffness)
    z = correct(system.offline.patches, shares[:, None]).values[:, 0]
    error = z + system.projection(operator, shares - operator @ z)
    before, after = size(shares), size(shares - operator @ error)
    if not after < LEFT * before:
        return None
    norm = system.norms.energy(error, quick=True)
    return ErrorField(error, norm, norm * after / before, 1)
