"""The multiscale space: the offline stage behind one object."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from cem_dolfinx.errors import AccuracyWarning, InputError, choice, count, positive
from cem_dolfinx.offline import tuning
from cem_dolfinx.offline.partition import partition
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.offline.stage import Offline
from cem_dolfinx.online import localization
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.online.galerkin import Accuracy
from cem_dolfinx.online.krylov import LARGE_ERROR
from cem_dolfinx.online.preconditioner import TwoLevel
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.solution import Solution
from cem_dolfinx.online.system import STEADY
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.data import Data
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solvers import Options, one_thread
from cem_dolfinx.spaces.base import Space
from cem_dolfinx.storage import space_file


class MultiscaleSpace(Space):
    """The CEM-GMsFEM space of a problem. Building it is the offline stage.

    On each coarse element the lowest modes φ of a(φ, v) = λ s(φ, v) define a projection π. Each
    mode gives a basis function: the solution of 𝒜(ψ, v) + s(πψ, πv) = s(φ, πv) on a patch.

    An option that is None takes the preset's value, which by default is the first one named here.

    Args:
        problem: The problem.
        coarse: ``"auto"``, the elements along each axis, their number, or cell tags.
        modes: ``"auto"``, or the number of modes of an element, the paper's l.
        layers: ``"auto"``, or the layers of elements around one in its patch, the paper's m.
        patch_group: ``"auto"``, or the width of a group of elements that share one patch.
        weight: That of s: ``"robust"``, ``"kappa"`` or ``"kappa_beta"``.
        spectral: ``"symmetric"`` for the form a in the spectral problem, ``"full"`` for 𝒜.
        source_corrector: Whether f gets a corrector, as g and q do; true by default.
        preset: ``"paper"`` for the method as published.
        tolerance: The default of `solve`'s.
        petsc_options: Options that start with the name of a solver: ``spectral_``, ``patch_``,
            ``coarse_``, ``krylov_``, ``lifting_``, ``reaction_`` or ``fine_``.
        petsc_options_prefix: What precedes those names in PETSc's database.
        progress: Called with a label, the items done and their number, as long loops advance.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        coarse: Any = "auto",
        modes: int | str = "auto",
        layers: int | str = "auto",
        patch_group: int | str | None = None,
        weight: str | None = None,
        spectral: str | None = None,
        source_corrector: bool | None = None,
        preset: str | None = None,
        tolerance: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cem_",
        progress: Progress = silent,
    ) -> None:
        settings = Settings.of(
            preset,
            coarse=coarse,
            modes=modes,
            layers=layers,
            patch_group=patch_group,
            weight=weight,
            spectral=spectral,
            source_corrector=source_corrector,
            tolerance=tolerance,
        )
        options = Options.checked(petsc_options, petsc_options_prefix)
        PETSc.garbage_cleanup(problem.comm)
        with one_thread():
            elements = partition(problem.grid, settings.coarse, transient=bool(problem.time))
            tuning.plan(elements, settings)
            self._adopt(Offline(problem, elements, settings, options, progress))
            self._build()

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        problem: Problem,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cem_",
        progress: Progress = silent,
        **settings: Any,
    ) -> "MultiscaleSpace":
        """Read a space that `save` wrote, on any number of ranks.

        The problem may have other data, but must have the same mesh, coefficients and boundary
        types. Settings of the constructor that are given, and not ``"auto"``, must be the file's.
        """
        options = Options.checked(petsc_options, petsc_options_prefix)
        PETSc.garbage_cleanup(problem.comm)
        space = cls.__new__(cls)
        with one_thread():
            offline, known = space_file.read(Path(path), problem, settings, options, progress)
            space._adopt(offline)
            # Other ranks round differently, and their harmonic extension stops elsewhere.
            space._coarse.known, space._coarse.slack = known, 1e-8
            space._factorize()
        return space

    def save(self, path: str | PathLike[str]) -> None:
        """Write the space to one file. An earlier file stays until the new one is whole."""
        space_file.write(Path(path), self._offline, self._coarse.known)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._offline.basis.size

    @property
    def settings(self) -> dict[str, Any]:
        """Every choice as it was resolved. Automatic ``modes`` are given by their range."""
        return self._offline.resolved() | {"enriched": len(self._offline.basis.enriched)}

    @property
    def eigenvalues(self) -> dict[str, float]:
        """The ``largest_kept`` and the ``smallest_dropped`` eigenvalue, the theory's Λ."""
        offline = self._offline
        return {
            "largest_kept": float(offline.kept.max()),
            "smallest_dropped": float(offline.dropped.min()),
        }

    @property
    def coarse_peclet(self) -> float:
        """The largest |β| H / 2κ."""
        elements = self._offline.partition
        return self.problem.largest_peclet(elements.sizes[elements.labels])

    def enrich(self, *, rounds: int = 1, fraction: float = 0.999) -> Solution:
        """Add basis functions that the residual of the steady solution drives, and solve again.

        Args:
            rounds: How often to solve and add.
            fraction: Each round gives a function to the fewest patches whose groups hold this share
                of the squared `Solution.indicators`.
        """
        if self.time is not None or self.problem.reaction is not None:
            raise InputError("multiscale.enrich: needs a steady problem without reaction")
        if positive("fraction", fraction) > 1:
            raise InputError(f"fraction: must be at most 1, not {fraction}")
        broken, assembly = self._system.broken, self._system.assembly
        with one_thread():
            for _ in range(count("multiscale.enrich", rounds)):
                solution = self._steady.solve(self.problem.load, None)
                if solution.error_estimate < 1e-11:
                    break
                residual = broken.share(broken.gather.add(self._steady.residual(solution._state)))
                energies = assembly.subdomain_energies(solution._remainder.error)
                self._offline.enrich(residual, energies, fraction)
                self._forget()
        return self.solve()

    def preconditioner(self, pc: PETSc.PC, *, symmetric: bool = False) -> None:
        """Make a PETSc PC the two-level Schwarz method whose coarse level is this space.

        Its matrix must be that of the steady problem on `Problem.function_space`, with unit rows
        and columns at the Dirichlet nodes, as DOLFINx assembles it. Options for the local solves
        go under the PC's prefix and ``schwarz_``.

        Args:
            pc: For example ``ksp.getPC()``, or ``linear_problem.solver.getPC()``.
            symmetric: Whether it must be symmetric, for CG. That costs a second coarse solve.
        """
        pc.setType("python")
        pc.setPythonContext(TwoLevel(self._system, STEADY, symmetric=symmetric))

    def corrector(self, kind: str, *, localized: bool = True) -> fem.Function:
        """The paper's D or N, or the corrector of the source, at the final time.

        Args:
            kind: ``"dirichlet"``, ``"neumann"`` (for all conditions with a q) or ``"source"``.
            localized: Whether it is the sum over the patches, or the global corrector.
        """
        kind = choice("kind", kind, localization.SIGNS)
        with one_thread():
            values = localization.corrector(self._coarse, kind, self.time, localized=localized)
        return self._function(values, f"{kind}_corrector")

    def localization_errors(self) -> dict[str, float]:
        """The paper's ``D_a``, ``D_L``, ``N_a``, ``N_L``, of the correctors that are not zero."""
        with one_thread():
            return localization.localization_errors(self._coarse, self.time)

    @property
    def elements(self) -> fem.Function:
        """On each cell, the number of its coarse element."""
        return self.problem.grid.cell_function(self._offline.partition.labels, "element")

    def element_at(self, point: ArrayLike) -> int:
        """The number of the coarse element that holds a point."""
        return self._offline.partition.element_at(point)

    def patch(self, element: int) -> fem.Function:
        """On each cell, its layer in an element's patch: 0 in the element's group, -1 outside."""
        offline = self._offline
        layers = offline.cover.layer_of(offline.cover.group_of(offline.checked(element)))
        return self.problem.grid.cell_function(layers[offline.partition.labels], "layer")

    def eigenfunctions(self, element: int) -> list[tuple[float, fem.Function]]:
        """The kept eigenvalues of an element, each with its mode φ, which is zero elsewhere."""
        values, vectors = self._offline.eigenpairs(element)
        grid, nodal = self.problem.grid, self._system.broken.gather.add(vectors)
        return [(value, grid.function(u, "phi")) for value, u in zip(values, nodal.T, strict=True)]

    def basis_function(self, element: int, mode: int = 0) -> fem.Function:
        """The basis function ψ of a mode of an element."""
        unit = np.zeros(self.size)
        unit[self._offline.basis.first[self._offline.checked(element, mode)] + mode] = 1
        return self._function(self._system.prolong(unit), "psi")

    def _function(self, values: Floats, name: str) -> fem.Function:
        return self.problem.grid.function(self._system.broken.join(values), name)

    def _adopt(self, offline: Offline) -> None:
        self._offline, self._coarse = offline, CoarseSystem(offline)
        settings = offline.settings
        self._attach(self._coarse, Accuracy(self._coarse), settings.preset, settings.tolerance)

    def _build(self) -> None:
        """Run the offline stage. Automatic layers grow until the estimate meets the target."""
        offline, system, settings = self._offline, self._coarse, self._offline.settings
        if self.time is None:
            shapes = self._steady.shapes(self.problem.load)
        else:
            shapes = system.shaper.of(Data(system.assembly, self.problem.load, self.time.end))
        loads = system.corrector_loads(shapes, convective=True)
        del shapes
        offline.find_modes()
        # Without a source corrector, or in time, part of the error does not depend on the layers.
        given = settings.layers or settings.tolerance
        verified = settings.source_corrector and self.time is None and not given
        layers = settings.layers or offline.choose_layers(verified=verified)
        error, added = np.inf, 1
        while True:
            offline.lay_patches(layers, settings.patch_group)
            system.known = loads, offline.solve(loads)
            self._factorize()
            if not verified or offline.cover.is_global:
                return
            before, error = error, self._steady.solve(self.problem.load, None).error_estimate
            if error <= tuning.TARGET / 2 or (before < 0.1 and error > 0.9 * before):
                return
            if error < before < np.inf:  # downstream, the decay can be slower than the probes'
                offline.decay = min((error / before) ** (1 / added), 0.5)
            layers += (added := tuning.layers_to_gain(error, offline.decay))
            self._forget()

    def _factorize(self) -> None:
        self._system.solver((self._steady if self.time is None else Scheme(self.time)).operator)

    def _forget(self) -> None:
        assert self._accuracy is not None
        self._accuracy.forget()
        self._system.forget()

    def vet(self, solution: Solution) -> None:
        if (error := solution.error_estimate) <= LARGE_ERROR:
            return
        offline = self._offline
        remedies = [] if offline.cover.is_global else [f"more layers than {offline.cover.layers}"]
        if (dropped := offline.dropped.min()) < 0.2:
            remedies.append(f"more modes (an eigenvalue as small as {dropped:.2g} was dropped)")
        if not offline.settings.source_corrector:
            remedies.append("source_corrector = true")
        if self.time is not None or not remedies:
            remedies.append("more coarse elements")
        warnings.warn(
            f"The estimated relative energy error is {error:.2g}. "
            f"Use {', or '.join(remedies)}; or set a tolerance.",
            AccuracyWarning,
            stacklevel=3,
        )
