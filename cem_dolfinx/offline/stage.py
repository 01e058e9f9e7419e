"""The offline stage, step by step: spectral problems, condensation, patches, basis."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cem_dolfinx.errors import InputError
from cem_dolfinx.memory import require_memory
from cem_dolfinx.offline import tuning
from cem_dolfinx.offline.basis import Basis
from cem_dolfinx.offline.cover import Cover
from cem_dolfinx.offline.eigensolver import EigenSolver
from cem_dolfinx.offline.element import Element
from cem_dolfinx.offline.partition import Partition
from cem_dolfinx.offline.patches import KEPT_MEMORY, Correction, Patches, correct
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.offline.spectral import Modes, lowest_modes
from cem_dolfinx.parallel import Floats, Indices, collective, total
from cem_dolfinx.problem.assembly import Assembly, require_unique
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress, tracked
from cem_dolfinx.solvers import Options, diagonal_block, plus


class Offline:
    """What the offline stage makes of a problem on a partition.

    The constructor assembles. Then come `find_modes` or `set_modes`, `lay_patches`, and `solve`.

    Attributes:
        modes: The auxiliary basis of each element of this rank.
        counts: The number of modes of every element.
        elements: This rank's elements, condensed.
        patches: The patch problems.
        basis: The multiscale basis.
        decay: The factor by which the basis falls from one layer to the next.
    """

    def __init__(
        self,
        problem: Problem,
        partition: Partition,
        settings: Settings,
        options: Options,
        progress: Progress,
    ) -> None:
        self.problem, self.partition, self.settings = problem, partition, settings
        self.comm, self.options, self.progress = problem.comm, options, progress
        self.assembly = Assembly(problem, partition.labels, partition.owners)
        self.broken = self.assembly.broken
        self.decay = tuning.USUAL_DECAY

    def require_unique(self) -> None:
        """Raise unless the steady problem has one solution."""
        bodies = connected_components(self.partition.neighbours)[1]
        anchors = np.zeros((bodies.max() + 1, 3))
        np.add.at(anchors, bodies[self.broken.owned], self.assembly.anchors())
        require_unique(total(self.comm, anchors))

    def check_settings(self) -> None:
        """Raise if the weight or the number of modes cannot work on these elements."""
        settings, bounds = self.settings, self.broken.bounds
        if settings.weight == "kappa_beta" and not self.problem.velocity.top_speed:
            raise InputError('multiscale.weight: "kappa_beta" needs a velocity; use "robust"')
        nodes = int(self._of_all(list(bounds[:, 3] - bounds[:, 0])).min())
        if (modes := settings.modes or 1) > nodes:
            raise InputError(
                f"multiscale.modes: {modes} is more than the {nodes} nodes of a coarse element. "
                "Use fewer modes or fewer elements."
            )
        self._require_room(modes * self.partition.count)

    def find_modes(self) -> None:
        """Solve the spectral problem of each element, and condense it."""
        assembly, settings, broken = self.assembly, self.settings, self.broken
        self.check_settings()
        sizes = self.partition.sizes[self.partition.labels]
        s = broken.matrix(assembly.forms.weight(settings.weight, sizes))
        symmetric = settings.spectral == "symmetric"
        a = assembly.operator
        if symmetric:
            a = plus(assembly.symmetric, broken.matrix(assembly.forms.streamline()))
        # In the order of position, elements of one shape have one pattern.
        elements = np.repeat(broken.owned, broken.bounds[:, 3] - broken.bounds[:, 0])
        order = np.lexsort((broken.keys, elements))
        (a, s), back = _permuted([a, s], order), np.argsort(order)

        solver, modes = EigenSolver(symmetric, self.options), {}
        work = list(zip(broken.owned.tolist(), broken.bounds.tolist(), strict=True))
        with collective(self.comm), solver.options.applied(), ExitStack() as stack:
            stack.callback(solver.destroy)
            for index, (start, middle, _, end) in tracked(work, "spectral problems", self.progress):
                blocks = diagonal_block(a, start, end), diagonal_block(s, start, end)
                found = lowest_modes(solver, *blocks, settings.modes, middle - start)
                rows = back[start:end] - start
                modes[index] = replace(found, vectors=found.vectors[rows], loads=found.loads[rows])
        del a, s
        self.set_modes(modes)

    def set_modes(self, modes: Mapping[int, Modes]) -> None:
        """Take the modes of this rank's elements, and condense them."""
        self.modes = modes
        self.counts = self._of_all([len(m.values) for m in modes.values()]).astype(int)
        self.kept = self._of_all([m.values[-1] for m in modes.values()])
        self.dropped = self._of_all([m.dropped for m in modes.values()])
        self._require_room(int(self.counts.sum()))
        self.elements = self._condense(self.assembly.operator)

    def choose_layers(self, *, verified: bool) -> int:
        """The layers that the contrast, H and the measured decay call for.

        Cutting the basis off costs about its tail times ‖u‖ₛ, which is √contrast / H times ‖u‖ₐ.
        The tails largely cancel, so a choice that will be verified counts on a tenth of that.
        """
        levels = {index: m.loads.sum(axis=0) for index, m in self.modes.items()}
        weights = self._of_all([level @ level for level in levels.values()])
        cover = tuning.decay_probes(self.partition, weights / np.abs(self.dropped).clip(1e-6, 1e6))
        units = {index: c / (np.linalg.norm(c) or 1) for index, c in levels.items()}
        probes = Patches(cover, self.broken, self.elements, self.options)
        first, self.decay = tuning.measure_decay(probes, units)

        grid = self.problem.grid
        kappa = self.problem.diffusion.smallest[: len(grid.volumes)]
        volume, resistance = total(self.comm, [grid.volumes.sum(), np.sum(grid.volumes / kappa)])
        energy = volume**2 / resistance / np.max(grid.domain.upper - grid.domain.lower) ** 2
        error = first * np.sqrt(weights.sum() / energy) * (0.1 if verified else 1.0)
        return min(tuning.layers_to_gain(error, self.decay), self.partition.count)

    def lay_patches(self, layers: int, group: int | None, cover: Cover | None = None) -> None:
        """Lay out the patches, and an empty basis on them."""
        model = tuning.Model.of(self.partition, float(self.counts.mean()), layers)
        self.group = group or model.best_group()
        self.is_dense = model.is_dense(self.group)
        require_memory(self.comm, model.memory(self.group, self.comm.size), tuning.TOO_LARGE)
        for stale in ("basis", "patches", "diffusive_patches"):
            vars(self).pop(stale, None)
        self.cover = cover or Cover.grouped(self.partition, layers, self.group)
        self._keep = model.factors(self.group) / self.comm.size <= KEPT_MEMORY
        self.patches = Patches(
            self.cover, self.broken, self.elements, self.options, keep=self._keep
        )
        self.basis = Basis(self.cover, self.broken, self.elements, self.counts)

    def solve(self, loads: Floats) -> Floats:
        """Compute the basis and, with the same factorisations, the correctors of broken loads."""
        correction = Correction(self.patches, loads)
        both = {
            e.index: np.hstack([e.mode_loads, correction.loads[e.index]]) for e in self.elements
        }

        def receive(group: int, numbers: Indices, values: Floats) -> None:
            self.basis.insert(group, numbers, values[:, : values.shape[1] - correction.count])
            correction.receive(group, numbers, values)

        self.patches.sweep(both, correction.count, receive, self.progress)
        return correction.result()

    def correct(self, loads: Floats, *, convective: bool) -> Floats:
        """The correctors of broken loads, for the form 𝒜 or, if not convective, for a."""
        return correct(self.patches if convective else self.diffusive_patches, loads, self.progress)

    def enrich(self, residual: Floats, energies: Floats, fraction: float) -> None:
        """Add to the basis the correctors of some groups' shares of a residual.

        Those groups are the fewest that hold a fraction of the elements' energies.
        """
        sums = np.array([energies[group].sum() for group in self.cover.groups])
        order = np.argsort(-sums)
        needed = np.searchsorted(np.cumsum(sums[order]), fraction * sums.sum() * (1 - 1e-12)) + 1
        groups = np.sort(order[:needed])
        chosen = np.isin(self.broken.owned, np.concatenate([self.cover.groups[g] for g in groups]))
        lengths = self.broken.bounds[:, 3] - self.broken.bounds[:, 0]
        shares = residual * np.repeat(chosen, lengths)
        # Scale each new function as those of the modes are, to an energy near 1.
        sizes = self.cover.spread(np.sqrt(sums))[self.broken.owned].clip(min=1e-300)
        shares /= np.repeat(sizes, lengths)
        correction = Correction(self.patches, shares[:, None])
        self.basis.widen(groups, correction.bubbles)
        self.patches.sweep(correction.loads, 1, self.basis.insert, self.progress)

    def resolved(self) -> dict[str, Any]:
        """Every choice as it was resolved."""
        counts = self.counts
        spread = {"min": int(counts.min()), "mean": float(counts.mean()), "max": int(counts.max())}
        return vars(self.settings) | {
            "coarse": self.partition.boxes or self.partition.count,
            "elements": self.partition.count,
            "modes": self.settings.modes or spread,
            "layers": self.cover.layers,
            "patch_group": self.group,
        }

    def checked(self, element: int, mode: int = 0) -> int:
        """Return the number of an element that a user gave, if it exists and has such a mode."""
        if not 0 <= element < self.partition.count:
            raise InputError(
                f"element: must be from 0 to {self.partition.count - 1}, not {element}"
            )
        if not 0 <= mode < self.counts[element]:
            raise InputError(f"mode: must be from 0 to {self.counts[element] - 1}, not {mode}")
        return element

    def eigenpairs(self, element: int) -> tuple[list[float], Floats]:
        """An element's kept eigenvalues, and its modes as broken arrays."""
        count = self.counts[self.checked(element)]
        values, vectors = np.zeros(count), np.zeros((self.broken.size, count))
        if element in self.modes:
            start, *_, end = self.broken.bounds[np.searchsorted(self.broken.owned, element)]
            values, vectors[start:end] = self.modes[element].values, self.modes[element].vectors
        return total(self.comm, values).tolist(), vectors

    @cached_property
    def diffusive_patches(self) -> Patches:
        """The patch problems of the D-approach, with a in place of 𝒜."""
        elements = self._condense(self.assembly.symmetric)
        return Patches(self.cover, self.broken, elements, self.options, keep=self._keep)

    def _require_room(self, functions: int) -> None:
        free = round(float(total(self.comm, np.sum(~self.broken.fixed / self.broken.multiplicity))))
        if functions > free:
            raise InputError(
                f"multiscale.modes: {functions} basis functions are more than the {free} "
                "free fine nodes. Use fewer modes or fewer elements."
            )

    def _condense(self, matrix: sp.csr_array) -> list[Element]:
        work = list(zip(self.broken.owned.tolist(), self.broken.bounds, strict=True))
        with collective(self.comm):
            return [
                Element(index, matrix, bounds, self.modes[index].loads)
                for index, bounds in tracked(work, "condensation", self.progress)
            ]

    def _of_all(self, values: list[Any]) -> Floats:
        """Collect a number of each element of this rank into an array over all elements."""
        array = np.zeros(self.partition.count)
        array[self.broken.owned] = values
        return total(self.comm, array)


def _permuted(matrices: list[sp.csr_array], order: Indices) -> list[sp.csr_array]:
    """Reorder rows and columns. The matrices get the pattern of the last, which has every entry."""
    full = matrices[-1]
    places = sp.csr_array((np.arange(full.nnz), full.indices, full.indptr), full.shape)[order]
    places.indices = np.argsort(order).astype(places.indices.dtype)[places.indices]
    places.has_sorted_indices = False
    places.sort_indices()
    values = (m.data if m.nnz == full.nnz else m[full.tocoo().coords] for m in matrices)
    return [
        sp.csr_array((v[places.data], places.indices, places.indptr), full.shape) for v in values
    ]
