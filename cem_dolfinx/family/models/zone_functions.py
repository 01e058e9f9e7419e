"""Functions that give a family's space the kinks of u at the edges of zones and exchanges.

A jump of the multiplier is a load on a surface, for which the multiscale basis is not made. But few
zones span few such loads. So some fine solutions join the space, as in a reduced basis method.
"""

import numpy as np

from cem_dolfinx.family.models.fine_model import FineModel
from cem_dolfinx.family.models.sensitivity import residual_parts
from cem_dolfinx.family.summands.expansion import Expansion
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.progress import Progress, tracked

#: The members that are solved finely have these contrasts among their zones.
CONTRASTS = 1.0, 20.0, 1 / 20
#: A steady one adds its derivatives along at most so many directions; a run adds so many steps.
DIRECTIONS, STEPS = 16, 8


def zone_functions(expansion: Expansion, around: Floats, progress: Progress) -> Floats:
    """Broken functions, a row for each; none without zones of the diffusion or an exchange."""
    members = expansion.fine.members
    zoned = members.sharp("diffusion")
    if not zoned:
        return np.zeros((0, expansion.broken.size))
    places = np.concatenate([np.arange(len(around))[each.places] for each in zoned])
    directions = np.zeros((len(around), min(len(places), DIRECTIONS)))
    directions[places] = _mixtures(len(places))
    model, found = FineModel(expansion), []
    for contrast in tracked(CONTRASTS, "zones", progress):
        values = around * members.with_zones(contrast, "diffusion")
        c = model.solved(values)
        if time := members.base.time:
            steps = np.unique(np.rint(np.geomspace(1, time.steps, STEPS)).astype(int))
            found.append(c[model.stages.states.indices[steps]])
        else:
            dw = expansion.coefficients.jacobian(values) @ (values[:, None] * directions)
            loads = sum(factor * (part @ dw) for factor, part in residual_parts(model, c, 1))
            found += [c[1:], model.system(values).solve(0.0, np.asarray(loads)).T]
    expansion.fine.release()
    return np.vstack(found)


def _mixtures(zones: int) -> Floats:
    """A column for each direction: the zones themselves or, if those are too many, mixtures."""
    if zones <= DIRECTIONS:
        return np.eye(zones)
    return scrambled(np.arange(zones * DIRECTIONS)).reshape(zones, DIRECTIONS) - 0.5
