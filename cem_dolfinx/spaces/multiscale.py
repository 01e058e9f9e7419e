"""The multiscale space: the offline stage behind one object."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from cem_dolfinx.discrete.loads.lifting import HarmonicExtension
from cem_dolfinx.errors import InputError, choice, count, positive, warn
from cem_dolfinx.offline.enrichment import enriched
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.iterative.two_level import TwoLevel
from cem_dolfinx.online.outputs import paper_correctors
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.online.stage_solvers.stage_solver import GalerkinSolver
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solvers import Options, one_thread
from cem_dolfinx.spaces.advice import complaint
from cem_dolfinx.spaces.base import Space
from cem_dolfinx.spaces.construction import build
from cem_dolfinx.spaces.plan import multiscale_plan
from cem_dolfinx.spaces.updating import update
from cem_dolfinx.storage import space_file
from cem_dolfinx.storage.earlier_rules import what_changed

#: Below this relative error a residual is rounding, and enrichment would add noise.
NO_ERROR = 1e-11
#: By default, enrichment serves the patches that hold this share of the squared error.
FRACTION = 0.999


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
        localization: ``"stable"``, whose error does not grow with the contrast, or the paper's
            ``"truncated"``, which is the default if ``layers`` is a number.
        weight: The weight of the inner product s: ``"robust"``, ``"kappa"`` or ``"kappa_beta"``.
        spectral: ``"symmetric"`` for the form a in the spectral problem, ``"full"`` for 𝒜.
        source_corrector: Whether f gets a corrector, as g and q do; true by default.
        preset: ``"paper"`` for the method as published.
        stepping: How a time-dependent run steps: ``"accurate"``, held to the tolerance (1e-3 by
            default), or by the paper's ``"galerkin"`` steps. Without a tolerance, those are the
            default if ``layers`` is a number, and in the paper's preset.
        tolerance: The default ``tolerance`` of `solve`: the relative error to iterate to.
        petsc_options: Options that start with the name of a solver: ``spectral_``, ``patch_``,
            ``coarse_``, ``krylov_``, ``lifting_``, ``reaction_``, ``velocity_`` or ``fine_``.
        petsc_options_prefix: What precedes those names in PETSc's database.
        progress: Called with a label, the items done and their number, as long loops advance.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (16, 16))
        >>> ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 0)]
        >>> problem = cem.Problem(mesh, diffusion=1, source=8, boundary=ends)
        >>> space = cem.MultiscaleSpace(problem, coarse=(4, 4), modes=3)
        >>> space.size, space.solve().probe([[0.5, 0.5]]).round(2).tolist()  # u = 4x(1 - x)
        (48, [1.0])
    """

    _solver: GalerkinSolver

    def __init__(
        self,
        problem: Problem,
        *,
        coarse: Any = "auto",
        modes: int | str = "auto",
        layers: int | str = "auto",
        patch_group: int | str | None = None,
        localization: str | None = None,
        weight: str | None = None,
        spectral: str | None = None,
        source_corrector: bool | None = None,
        preset: str | None = None,
        stepping: str | None = None,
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
            localization=localization,
            weight=weight,
            spectral=spectral,
            source_corrector=source_corrector,
            stepping=stepping,
            tolerance=tolerance,
        )
        options = Options.checked(petsc_options, petsc_options_prefix)
        PETSc.garbage_cleanup(problem.comm)
        with one_thread():
            self._adopt(problem, build(problem, settings, options, progress))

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
        If an earlier release gave the problem other coefficients, the space is built anew.
        """
        options = Options.checked(petsc_options, petsc_options_prefix)
        PETSc.garbage_cleanup(problem.comm)
        space = cls.__new__(cls)
        with one_thread():
            try:
                saved = space_file.read(Path(path), problem, settings, options, progress)
            except space_file.Outdated as old:
                warn(
                    f"{path}: {what_changed(problem)}. So the space is built anew for the problem "
                    "as it is now, with the file's elements and settings. Save it to spare that."
                )
                given: Any = {"elements": old.elements, "layers": old.layers}
                space._adopt(problem, build(problem, old.settings, options, progress, **given))
                while len(space._offline.basis.enriched) < old.enriched and space._enrich_once():
                    pass
                return space
            offline, correctors = saved
            is_stable = offline.settings.is_stable
            extension = None if is_stable else HarmonicExtension(offline.discrete, options)
            system = CoarseSystem(offline, correctors, extension, options, progress)
            space._adopt(problem, GalerkinSolver(system))
        return space

    def updated(self, problem: Problem) -> "MultiscaleSpace":
        """The space of a problem whose coefficients differ in places. This one stays valid.

        Only the elements that differ, and the patches and coarse entries that they reach, are
        computed again. The result is the space that these `settings` would give, to rounding:
        the elements, layers and groups stay, and automatic modes are chosen anew.

        Args:
            problem: A problem with the same mesh, degree and Dirichlet nodes. It may be this
                space's own, if a function in its coefficients has changed since.
        """
        PETSc.garbage_cleanup(self.problem.comm)
        space = type(self).__new__(type(self))
        with one_thread():
            space._adopt(problem, GalerkinSolver(update(self._coarse, problem)))
        return space

    def save(self, path: str | PathLike[str]) -> None:
        """Write the space to one file. An earlier file stays until the new one is whole."""
        space_file.write(Path(path), self._offline, self._coarse.latest)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._offline.basis.size

    @property
    def settings(self) -> dict[str, Any]:
        """Every choice as it was resolved. Automatic ``modes`` are given by their range.

        A steady problem takes no steps, so it has no ``stepping`` unless one was asked for.
        """
        settings = self._offline.resolved() | {"enriched": len(self._offline.basis.enriched)}
        if settings.pop("stepping") or self.time:
            settings["stepping"] = self.plan.stepping
        return settings

    @property
    def eigenvalues(self) -> dict[str, float]:
        """The ``largest_kept`` and the ``smallest_dropped`` eigenvalue, the theory's Λ."""
        auxiliary = self._offline.auxiliary
        return {
            "largest_kept": float(auxiliary.kept.max()),
            "smallest_dropped": float(auxiliary.dropped.min()),
        }

    @property
    def coarse_peclet(self) -> float:
        """The largest |β| H / 2κ."""
        elements = self._offline.partition
        return self._system.problem.largest_peclet(elements.sizes[elements.labels])

    def enrich(self, *, rounds: int = 1, fraction: float = FRACTION) -> Solution:
        """Add basis functions that the residual of the steady solution drives, and solve again.

        Args:
            rounds: How often to solve and add.
            fraction: Each round gives a function to the fewest patches whose groups hold this share
                of the squared `Solution.indicators`.
        """
        if self.time is not None or self.problem.nonlinearity:
            raise InputError("multiscale.enrich: needs a steady problem without reaction or floors")
        if positive("fraction", fraction) > 1:
            raise InputError(f"fraction: must be at most 1, not {fraction}")
        with one_thread():
            for _ in range(count("multiscale.enrich", rounds)):
                if not self._enrich_once(fraction):
                    break
        return self.solve()

    def preconditioner(self, pc: PETSc.PC, *, symmetric: bool = False) -> None:
        """Make a PETSc PC the two-level Schwarz method whose coarse level is this space.

        The PC's matrix must be that of the steady problem on `Problem.function_space`, with unit
        rows and columns at the Dirichlet nodes, as DOLFINx assembles it. Options for the local
        solves go under the PC's prefix and ``schwarz_``.

        Args:
            pc: For example ``ksp.getPC()``, or ``linear_problem.solver.getPC()``.
            symmetric: Whether the PC must be symmetric, for CG, at twice the local solves.
        """
        operator = self._offline.discrete.operator
        pc.setType("python")
        pc.setPythonContext(TwoLevel(self._coarse, operator, symmetric=symmetric))

    def corrector(self, kind: str, *, localized: bool = True) -> fem.Function:
        """The paper's D or N, or the corrector of the source, at the final time.

        Args:
            kind: ``"dirichlet"``, ``"neumann"`` (for all conditions with a q) or ``"source"``.
            localized: Whether to give the sum over the patches, or else the global corrector.
        """
        kind = choice("kind", kind, paper_correctors.SIGNS)
        with one_thread():
            values = paper_correctors.corrector(self._coarse, kind, self.time, localized=localized)
        return self._function(values, f"{kind}_corrector")

    def localization_errors(self) -> dict[str, float]:
        """The paper's ``D_a``, ``D_L``, ``N_a``, ``N_L``, of the correctors that are not zero.

        Each is ‖localized − global‖ / ‖global‖ of D or N, in energy (``_a``) or in L² (``_L``).
        """
        with one_thread():
            return paper_correctors.localization_errors(self._coarse, self.time)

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
        layers = offline.cover.layer_of(offline.cover.group_of(offline.auxiliary.checked(element)))
        return self.problem.grid.cell_function(layers[offline.partition.labels], "layer")

    def eigenfunctions(self, element: int) -> list[tuple[float, fem.Function]]:
        """The kept eigenvalues of an element, each with its mode φ, which is zero elsewhere."""
        values, vectors = self._offline.auxiliary.eigenpairs(element)
        grid, nodal = self.problem.grid, self._system.broken.gather.add(vectors)
        return [(value, grid.function(u, "phi")) for value, u in zip(values, nodal.T, strict=True)]

    def basis_function(self, element: int, mode: int = 0) -> fem.Function:
        """The basis function ψ of a mode of an element."""
        unit = np.zeros(self.size)
        unit[self._offline.basis.first[self._offline.auxiliary.checked(element, mode)] + mode] = 1
        return self._function(self._system.prolong(unit), "psi")

    def _function(self, values: Floats, name: str) -> fem.Function:
        return self.problem.grid.function(self._system.broken.join(values), name)

    def _adopt(self, problem: Problem, solver: GalerkinSolver) -> None:
        """Become the space of a solver, and factorise its matrix for the problem's own solve."""
        system, settings = solver.system, solver.system.offline.settings
        super().__init__(problem, solver, multiscale_plan(problem, settings), settings.preset)
        if self.time is None and problem.reaction is None:
            system.solver(system.discrete.operator)
        elif self.time is not None and self.plan.stepping == "galerkin":
            system.solver(Scheme(solver, self.time).operator)

    @property
    def _coarse(self) -> CoarseSystem:
        return self._solver.system

    @property
    def _offline(self) -> Offline:
        return self._coarse.offline

    def _enrich_once(self, fraction: float = FRACTION) -> bool:
        """Go on with a larger space, unless there is no error left. Old solutions keep theirs."""
        old, broken = self._coarse, self._coarse.broken
        solution = self._steady.solve(self.problem.load)
        if solution.error_estimate < NO_ERROR:
            return False
        residual = broken.share(broken.gather.add(self._steady.residual(solution._state)))
        energies = old.norms.subdomain_energies(solution._error_field.error)
        self._solver.control.release()
        offline = enriched(self._offline, residual, energies, fraction, old.progress)
        system = CoarseSystem(offline, old.latest, old.extension, old.options, old.progress)
        self._use(GalerkinSolver(system))
        return True

    def _complaint(self, solution: Solution) -> str | None:
        return complaint(solution, self._offline)
