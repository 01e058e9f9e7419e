"""The automatic choice of layers."""

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.patches.condensation import CondensedElements
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.patches.patch_solver import Columns, PatchSolver
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.solvers import Options

#: The energy error that the automatic choices aim to stay under.
TARGET = 1e-3
#: The factor by which a basis with enough modes usually falls from one layer to the next.
USUAL_DECAY = 0.05
#: The error of the stable basis is about this, times its decay to the power of the layers.
STABLE_ERROR = 0.1
#: The layers are chosen for an error this many times below `TARGET`, as the prediction is rough.
SAFETY = 3
#: The tails of a truncated basis largely cancel, so a verified choice counts on this share of them.
UNCANCELLED = 0.1
#: By dimension, the number of patches on which the decay is measured, and their layers.
PROBES = {2: (8, 3), 3: (2, 2)}
#: Probes are ranked by dropped eigenvalues within these limits, as some are zero or infinite.
EIGENVALUE_LIMITS = 1e-6, 1e6
#: A measured decay is held within these limits. Near 1 it would ask for endless layers.
DECAY_LIMITS = 0.02, 0.7


def first_layers(
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    condensed: CondensedElements,
    settings: Settings,
    options: Options,
    *,
    verified: bool,
) -> tuple[int, float]:
    """The layers to start with, and the decay from one to the next.

    The error of the stable basis depends on neither the contrast nor H, so if it will be
    ``verified``, the usual decay is the best guess. Cutting off the paper's basis costs about its
    tail times ‖u‖ₛ, which is √contrast / H times ‖u‖ₐ. The tails largely cancel, so a choice that
    will be verified counts on the share `UNCANCELLED` of that.
    """
    if settings.is_stable and verified:
        return layers_to_gain(STABLE_ERROR, USUAL_DECAY), USUAL_DECAY
    constants = {index: modes.loads.sum(axis=0) for index, modes in auxiliary.modes.items()}
    weights = discrete.broken.of_all([constant @ constant for constant in constants.values()])
    cover = _probes(auxiliary, weights)
    tail, decay = _measured_decay(PatchSolver(condensed, cover, options), constants)
    if settings.is_stable:
        error = STABLE_ERROR
    else:
        domain, resistance = discrete.grid.domain, discrete.problem.diffusion.resistance
        energy = domain.volume**2 / resistance / np.max(domain.upper - domain.lower) ** 2
        error = tail * np.sqrt(weights.sum() / energy) * (UNCANCELLED if verified else 1.0)
    return min(layers_to_gain(error, decay), auxiliary.partition.count), decay


def layers_to_gain(error: float, decay: float) -> int:
    """The least m ≥ 1 with error · decayᵐ ≤ `TARGET` / `SAFETY`: the layers to add."""
    return max(1, int(np.ceil(np.log(TARGET / SAFETY / max(error, 1e-300)) / np.log(decay))))


def _probes(auxiliary: AuxiliarySpace, weights: Floats) -> Cover:
    """Patches where slow decay would harm most: s_K(π1, π1) over the dropped λ is largest."""
    concerns = weights / np.abs(auxiliary.dropped).clip(*EIGENVALUE_LIMITS)
    count, layers = PROBES[auxiliary.partition.grid.dim]
    worst = np.argsort(-np.float32(concerns), kind="stable")[:count]
    return Cover(auxiliary.partition, list(worst[:, None]), layers)


def _measured_decay(probes: PatchSolver, constants: dict[int, Floats]) -> tuple[float, float]:
    """How the paper's basis function of a constant decays from the probes' elements.

    Args:
        probes: The solver for the patches of `_probes`.
        constants: For each element of this rank, the coefficients of π1.

    Returns:
        The energy norm of the function in the first layer, and its factor from layer to layer.
    """
    cover, comm = probes.cover, probes.broken.comm
    units = {index: c[:, None] / (np.linalg.norm(c) or 1) for index, c in constants.items()}
    loads = {
        e.index: Columns(np.zeros(1, int), e.mode_loads @ units[e.index]) for e in probes.elements
    }
    energies = np.zeros(cover.layers + 1)
    solutions = probes.solutions(loads)
    with collective(comm):
        for group, unknown, solution in solutions:
            u, layer = np.zeros(len(unknown)), cover.layer_of(group)
            u[unknown] = solution.values[:, 0]
            for element in cover.patch(group).tolist():
                block = probes.blocks[element]
                energies[layer[element]] += abs(u[block.nodes] @ block.schur @ u[block.nodes])
    norms = np.sqrt(total(comm, energies[1:]) / len(cover.groups))
    norms = norms[norms > 0]
    if len(norms) < 2:
        return 1.0, USUAL_DECAY
    decay = (norms[-1] / norms[0]) ** (1 / (len(norms) - 1))
    return float(norms[0]), float(np.clip(decay, *DECAY_LIMITS))
