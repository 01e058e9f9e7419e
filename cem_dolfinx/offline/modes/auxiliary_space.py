"""The auxiliary space, spanned by the lowest modes of every coarse element."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.scalar import Cellwise, Field
from cem_dolfinx.kernels.sparse import reordered_block
from cem_dolfinx.offline.modes.disconnected_elements import fragment_modes
from cem_dolfinx.offline.modes.eigensolver import EigenSolver
from cem_dolfinx.offline.modes.element_modes import Modes, lowest_modes
from cem_dolfinx.offline.partition.anisotropy import least_weight
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Indices, Mask, collective, scrambled, total
from cem_dolfinx.problem.diffusion import Diffusion
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress, silent, tracked
from cem_dolfinx.solvers import Options, plus, with_values

#: `expected_modes` solves the spectral problems of this many elements, spread at random.
SAMPLE = 40

#: The block-diagonal matrices of the two sides of the spectral problem a(φ, v) = λ s(φ, v).
type Pencil = tuple[sp.csr_array, sp.csr_array]


@dataclass(frozen=True, eq=False)
class AuxiliarySpace:
    """The paper's V^aux, with its s-orthogonal projection π = Φ Pᵀ on each element.

    Attributes:
        broken: The space of the elements' nodes.
        partition: The elements.
        modes: The modes of each element of this rank, by its number.
        counts: The number of modes of every element.
        kept: The largest eigenvalue that each element keeps, for all elements.
        dropped: The smallest eigenvalue that each element drops, for all elements.
        pencil: The matrices that the modes were computed from, unless they come from a file.
    """

    broken: BrokenSpace
    partition: Partition
    modes: Mapping[int, Modes]
    counts: Indices
    kept: Floats
    dropped: Floats
    pencil: Pencil | None

    @staticmethod
    def of(
        broken: BrokenSpace,
        partition: Partition,
        modes: Mapping[int, Modes],
        pencil: Pencil | None = None,
    ) -> "AuxiliarySpace":
        """The span of the modes that each rank has for its elements."""
        counts = broken.of_all([len(m.values) for m in modes.values()]).astype(int)
        _require_room(broken, int(counts.sum()))
        kept = broken.of_all([m.values[-1] for m in modes.values()])
        dropped = broken.of_all([m.dropped for m in modes.values()])
        return AuxiliarySpace(broken, partition, modes, counts, kept, dropped, pencil)

    def penalty(self, functions: Floats) -> Floats:
        """The loads s(πu, π·) = P Pᵀu of broken functions."""
        loads = np.zeros_like(functions)
        for index, rows in self.broken.subdomains():
            if functions[rows].any():
                p = self.modes[index].loads
                loads[rows] = p @ (p.T @ functions[rows])
        return loads

    def checked(self, element: int, mode: int = 0) -> int:
        """Return an element's number that a user gave. Raise unless it exists and has ``mode``."""
        if not 0 <= element < len(self.counts):
            raise InputError(f"element: must be from 0 to {len(self.counts) - 1}, not {element}")
        if not 0 <= mode < self.counts[element]:
            raise InputError(f"mode: must be from 0 to {self.counts[element] - 1}, not {mode}")
        return element

    def eigenpairs(self, element: int) -> tuple[list[float], Floats]:
        """An element's kept eigenvalues, and its modes as broken arrays."""
        count = self.counts[self.checked(element)]
        values, vectors = np.zeros(count), np.zeros((self.broken.size, count))
        if element in self.modes:
            values = self.modes[element].values
            vectors[dict(self.broken.subdomains())[element]] = self.modes[element].vectors
        return total(self.broken.comm, values).tolist(), vectors


def auxiliary_space(
    discrete: DiscreteProblem,
    partition: Partition,
    settings: Settings,
    options: Options,
    progress: Progress,
) -> AuxiliarySpace:
    """Solve the spectral problem (1) on every element K, and keep its lowest modes.

        a_K(φ, v) = λ s_K(φ, v)   for all v on K, with no condition on its boundary.

    With ``spectral = "full"`` the form is 𝒜_K, as in the paper.
    """
    check_settings(discrete, settings)
    pencil, every = spectral_pencil(discrete, partition, settings), np.ones(partition.count, bool)
    modes = element_modes(discrete, pencil, every, settings, options, progress)
    return AuxiliarySpace.of(discrete.broken, partition, modes, pencil)


def expected_modes(
    discrete: DiscreteProblem, partition: Partition, settings: Settings, options: Options
) -> float:
    """The mean number of modes of an element, from a sample of them."""
    if settings.modes:
        return settings.modes
    chosen = np.argsort(np.argsort(scrambled(np.arange(partition.count)))) < SAMPLE
    pencil = spectral_pencil(discrete, partition, settings)
    modes = element_modes(discrete, pencil, chosen, settings, options, silent).values()
    return float(total(discrete.comm, sum(len(each.values) for each in modes)) / chosen.sum())


def element_modes(
    discrete: DiscreteProblem,
    pencil: Pencil,
    chosen: Mask,
    settings: Settings,
    options: Options,
    progress: Progress,
) -> dict[int, Modes]:
    """Solve the spectral problem on this rank's ``chosen`` elements, for their lowest modes."""
    solver = EigenSolver(settings.spectral == "symmetric", options, loose=settings.is_stable)
    broken, problem, modes = discrete.broken, discrete.problem, {}
    # In 3-D modes are dear, and a stable space of one layer gains little by more of them.
    frugal = problem.grid.dim == 3 and settings.is_stable and settings.known_layers(problem) == 1
    is_fragmented, mine = broken.grid.domain.is_fragmented, chosen[broken.owned]
    work = list(zip(broken.owned[mine].tolist(), broken.bounds[mine].tolist(), strict=True))
    with collective(broken.comm), solver.options.applied(), ExitStack() as stack:
        stack.callback(solver.destroy)
        for index, (start, middle, stop, end) in tracked(work, "spectral problems", progress):
            # In the order of position, elements of one shape have one pattern.
            order = np.argsort(broken.keys[start:end], kind="stable")
            a, s = _element_pencil(pencil, start, order)
            if is_fragmented:
                kinds = np.digitize(start + order, [middle, stop])
                found = fragment_modes(solver, a, s, settings.modes, kinds, frugal=frugal)
            else:
                found = lowest_modes(solver, a, s, settings.modes, middle - start, frugal=frugal)
            rows = np.argsort(order, kind="stable")
            modes[index] = replace(found, vectors=found.vectors[rows], loads=found.loads[rows])
    return modes


def check_settings(discrete: DiscreteProblem, settings: Settings) -> None:
    """Raise if the weight or the number of modes cannot work on these elements."""
    broken = discrete.broken
    if settings.weight == "kappa_beta" and not discrete.problem.velocity.top_speed:
        raise InputError('multiscale.weight: "kappa_beta" needs a velocity; use "robust"')
    sizes = broken.of_all(broken.bounds[:, 3] - broken.bounds[:, 0])
    is_fragmented = discrete.grid.domain.is_fragmented  # then small elements take fewer modes
    nodes = int(sizes.max() if is_fragmented else sizes.min())
    if (modes := settings.modes or 1) > nodes:
        raise InputError(
            f"multiscale.modes: {modes} is more than the {nodes} nodes of a coarse element. "
            "Use fewer modes or fewer elements."
        )
    _require_room(broken, (1 if is_fragmented else modes) * broken.count)


def spectral_pencil(discrete: DiscreteProblem, partition: Partition, settings: Settings) -> Pencil:
    """The matrices on the left and on the right of the spectral problem."""
    broken, forms, diffusion = discrete.broken, discrete.forms, discrete.problem.diffusion
    kappa = _balanced_kappa(diffusion, partition) if settings.is_stable else diffusion.largest
    kappa = _with_storage(kappa, discrete.problem)
    s = broken.matrix(forms.weight(settings.weight, partition.sizes[partition.labels], kappa))
    if settings.spectral == "full":
        return discrete.operator.matrix, s
    a = plus(discrete.symmetric.matrix, broken.matrix(forms.streamline()))
    if forms.stabilized and total(discrete.comm, discrete.absorption.matrix.nnz):
        plain = [forms.decay(stabilized=False), forms.injection(stabilized=False)]
        plain += forms.leakages(stabilized=False)
        a = a - discrete.absorption.matrix + broken.matrix(*plain)  # SUPG's has no symmetry
    return a, s


def _with_storage(kappa: Field, problem: Problem) -> Field:
    """The κ of the weight s, raised in a run where a cell's capacity is large for its diffusion.

    In a run, the modes must approximate u in the norm of the capacity c too. So the weight is at
    least c times the harmonic mean of κ/c, unless c is the same everywhere.
    """
    if problem.time is None:
        return kappa
    domain, values, capacity = problem.domain, kappa.at_cells(), problem.capacity.at_cells()
    if not Range.of(problem.comm, capacity).width:
        return kappa
    slowness = total(problem.comm, domain.volumes @ (capacity / values)[: domain.owned_cells])
    weights = np.maximum(values, capacity * domain.volume / slowness)
    return Cellwise(problem.grid, "multiscale.weight", weights)


def _balanced_kappa(diffusion: Diffusion, partition: Partition) -> Field:
    """The κ for which κ/H² is the geometric mean of the stiffnesses A_dd/H_d², or its floor."""
    mean = diffusion.mean.at_cells()[: len(partition.labels)]
    proportions = partition.proportions[partition.labels]
    floor = least_weight(diffusion.diagonal[: len(mean)] / proportions**2)
    if not total(partition.comm, np.sum(floor > mean)):
        return diffusion.mean
    return Cellwise(partition.grid, "multiscale.weight", np.maximum(mean, floor))


def _require_room(broken: BrokenSpace, functions: int) -> None:
    """Raise if the space would have more basis functions than the fine space has free nodes."""
    free = int(total(broken.comm, np.sum(~broken.fixed_nodes)))
    if functions > free:
        raise InputError(
            f"multiscale.modes: {functions} basis functions are more than the {free} "
            "free fine nodes. Use fewer modes or fewer elements."
        )


def _element_pencil(pencil: Pencil, start: int, order: Indices) -> Pencil:
    """The rows and columns ``start + order`` of a and s, both in the pattern of s, the fuller."""
    a, s = pencil
    places = reordered_block(s, start, order)
    if a.nnz == s.nnz:
        values = a.data.take(places.data)
    else:
        rows, columns = places.tocoo().coords
        values = a[start + order[rows], start + order[columns]]
    return with_values(places, values), with_values(places, s.data.take(places.data))
