"""The family that users hold: one problem, its parameters, and one space for all members."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from cem_dolfinx import errors
from cem_dolfinx.errors import InputError, choice, warn
from cem_dolfinx.family import trust
from cem_dolfinx.family.member import Fluxes, Member, requested
from cem_dolfinx.family.members.parameter import Parameter
from cem_dolfinx.family.members.placement import multiplier_on_cells
from cem_dolfinx.family.members.prior import Prior
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.family.methods import FineMethod, Method, Outcome, ReducedMethod
from cem_dolfinx.family.models.construction import reduced_family
from cem_dolfinx.family.models.fine_model import fine_family
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solvers import Options, one_thread

METHODS = ("multiscale", "fine")
#: The settings of a family's space. Wider functions would cost much, and gain nothing.
NARROW: dict[str, Any] = {"layers": 1, "patch_group": 1, "localization": "stable"}
#: In `Family.evaluate`, each rank solves so many members between two exchanges with the others.
BATCH = 100


class Family:
    """The problems that differ from one by some multipliers, for calibration and Monte Carlo.

    With a multiplier m, −∇·(mκ∇u) = f is −∇·(κ∇u) = f/m + κ∇u·∇ln m. The multiscale space of κ
    answers every such load, so it serves all members, with an energy error of order H |∇ln m| at
    any contrast. A member's matrix is a sum of stored summands, and costs no work on the fine mesh.

    The problem is read now, its data too.

    Args:
        problem: The problem, which is the member whose values are all 1.
        parameters: The `Parameter` objects. Their values follow one another in one flat array.
        method: ``"multiscale"``, or ``"fine"`` to solve each member on the fine mesh.
        trial: Whether to solve a member or two on the fine mesh too, and warn if the space is poor
            for them. A large automatic space without zones or a velocity needs no trial.
        petsc_options: As for `MultiscaleSpace`.
        petsc_options_prefix: As for `MultiscaleSpace`.
        progress: Called with a label, the items done and their number, as long loops advance.
        **settings: Those of `MultiscaleSpace` that define its basis, such as ``coarse``; by
            default 1 stable layer. The fine method takes a ``tolerance``, as `FineSpace` does.

    Attributes:
        names: The name of each value.
        method: ``"multiscale"`` or ``"fine"``.
        settings: Every choice of the space as it was resolved, with its number of ``unknowns``.
        time: The problem's time interval with every option resolved, or None if it is steady.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (20, 20))
        >>> ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
        >>> problem = cem.Problem(mesh, diffusion=1, boundary=ends)
        >>> family = cem.Family(problem, [cem.Parameter("diffusion", zones="x > 0.5")])
        >>> family.evaluate([[1, 1], [1, 3]], fluxes=["right"]).round(2).tolist()  # harmonic means
        [[1.0], [1.5]]
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Sequence[Parameter],
        *,
        method: str = "multiscale",
        trial: bool = True,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cem_",
        progress: Progress = silent,
        **settings: Any,
    ) -> None:
        self.method, self._progress = choice("method", method, METHODS), progress
        self._settings = _settings(settings, self.method)
        self._options = Options.checked(petsc_options, petsc_options_prefix)
        self._members = members = Members(problem, parameters)
        if self.method != "fine" and members.base.has_floors:
            warn(
                "exchange.floor: makes the problem nonlinear, so one space cannot serve the "
                'family. Each member is solved on the fine mesh; method = "fine" asks for that.'
            )
            self.method = "fine"
        if (
            problem.time
            and problem.time.convection == "explicit"
            and members.base.velocity.top_speed
        ):
            warn(
                'time.convection: a family takes it as "implicit", so its members differ from runs '
                'with "explicit" by the error of their steps. Leave it out.'
            )
        self._prior, self.names = Prior(members.parameters), tuple(members.names)
        self.time, self._comm = members.base.time, problem.comm
        self._trust: trust.Trust | None = None
        self.settings: dict[str, Any] = {}
        PETSc.garbage_cleanup(problem.comm)
        with one_thread():
            if self.method == "fine":
                fine = fine_family(members, self._options, self._settings.tolerance)
                self._method: Method = FineMethod(fine)
            else:
                is_automatic = self._settings == _settings({}, self.method)
                built = self._build(np.ones(self.size))
                self._trust = trust.Trust(built, tries=trial, is_automatic=is_automatic)

    @property
    def size(self) -> int:
        """The number of multipliers."""
        return len(self.names)

    def problem(self, values: ArrayLike) -> Problem:
        """The `Problem` of the member with some values, for any space."""
        return self._members.problem(self._members.checked(values)).snapshot()

    def multiplier(self, values: ArrayLike, of: str = "diffusion") -> fem.Function:
        """On each cell, the product of the multipliers that some values give one thing."""
        if not (factors := self._members.of(of)):
            known = ", ".join(dict.fromkeys(each.of for each in self._members.parameters))
            raise InputError(f"of: the family has parameters of {known}, and none of {of!r}")
        cells = multiplier_on_cells(factors, self._members.checked(values))
        return self._members.base.grid.cell_function(cells, "multiplier")

    def solve(self, values: ArrayLike, *, estimate: bool = False) -> Member:
        """Solve the member with some values; if it has a time interval, up to the final time.

        Args:
            values: The multipliers, a flat array of `size` positive numbers.
            estimate: Whether to solve it on the fine mesh too, and warn if its error is large.
        """
        return deque(self._solutions(values, estimate), maxlen=1)[0]

    def steps(self, values: ArrayLike, *, estimate: bool = False) -> Iterator[Member]:
        """Iterate over a member's solution at time 0 and after each step. See `solve`."""
        if self.time is None:
            raise InputError("steps: the problem is steady; give it a Time")
        return self._solutions(values, estimate)

    def samples(self, count: int, *, seed: int | None = None) -> Floats:
        """Draw members from the prior, as ``[member, value]``.

        A seed gives the same members on any number of ranks. A larger count adds to them.
        """
        return self._comm.bcast(self._prior.samples(count, seed))

    def evaluate(
        self, members: ArrayLike, *, probes: ArrayLike | None = None, fluxes: Fluxes = None
    ) -> Floats:
        """The probes and then the fluxes of many members, which are dealt over the ranks.

        Args:
            members: The values, a row for each member.
            probes: Points at which to read u.
            fluxes: Names as `Solution.flux` takes them.

        Returns:
            ``[member, observation]``, or in a run ``[member, step, observation]`` from time 0, on
            all ranks. A member that fails has NaN there, and a warning names it.
        """
        rows, (points, names) = self._rows(members), requested(self._members.base, probes, fluxes)
        steps = self.time.steps + 1 if self.time else 1
        results, failures = np.full((len(rows), steps, len(points) + len(names)), np.nan), {}
        self._progress("members", 0, len(rows))
        for index, outcome in enumerate(self._outcomes(rows, points, names, BATCH)):
            if outcome.table is None:
                failures[index] = outcome.failure
            else:
                results[index] = outcome.table
            self._progress("members", index + 1, len(rows))
        if failures:
            first, listed = min(failures), ", ".join(map(str, failures))
            warn(
                f"{len(failures)} of {len(rows)} members failed, and have NaN for results: "
                f"{listed:.200}. Member {first}: {failures[first]}"
            )
        return results if self.time else results[:, 0]

    def check(
        self,
        members: ArrayLike,
        results: ArrayLike,
        *,
        probes: ArrayLike | None = None,
        fluxes: Fluxes = None,
        count: int = 3,
    ) -> dict[str, Any]:
        """Solve a few members of an ensemble on the fine mesh, and warn of large errors.

        Those are the member with the most extreme multiplier, that with the most extreme result,
        the first one, and then those furthest from 1.

        Args:
            members: The members that `evaluate` was given.
            results: What it returned.
            probes: The points that it was given.
            fluxes: The names that it was given.
            count: The number of members to solve.

        Returns:
            The indices of those ``members``; for each observation, its largest ``errors``; and
            its ``relative_errors``: a probe's over the range of all probes, a flux's over its size.
        """
        rows, (points, names) = self._rows(members), requested(self._members.base, probes, fluxes)
        tables, steps = np.asarray(results, float), [self.time.steps + 1] if self.time else []
        if tables.shape != (shape := (len(rows), *steps, len(points) + len(names))):
            raise InputError(f"results: must have the shape {shape}, not {tables.shape}")
        tables, fine = tables.reshape(len(rows), -1, shape[-1]), FineMethod(self._method.fine)
        with one_thread():
            return trust.checked_members(
                fine, rows, tables, points, names, errors.count("count", count)
            )

    def _outcomes(
        self, members: Floats, points: Floats, names: tuple[str, ...], batch: int
    ) -> Iterator[Outcome]:
        """The outcome of each of some valid members, in turn and on all ranks."""
        if self._trust:
            self._trust.warn_of(members)
        return _on_one_thread(self._method.outcomes(members, points, names, batch))

    def _around(self, values: Floats) -> Self:
        """The same family, in a space that is built for the member with some values."""
        other = copy(self)
        other._build(values)
        return other

    def _build(self, around: Floats) -> ReducedMethod:
        model, resolved = reduced_family(
            self._members, around, self._settings, self._options, self._progress
        )
        unused = ("stepping", "tolerance")
        self.settings = {key: value for key, value in resolved.items() if key not in unused}
        self.settings["unknowns"] = model.pencil.core + len(model.pencil.kept)
        self._method = method = ReducedMethod(model)
        return method

    def _solutions(self, values: ArrayLike, estimate: bool) -> Iterator[Member]:
        """A member's solutions. Bad values are refused at once."""
        checked, last = self._members.checked(values), self.time.steps if self.time else 0
        if self._trust and not estimate:
            self._trust.warn_of(checked[None])

        def vetted() -> Iterator[Member]:
            for member in self._method.members(checked):
                if estimate and member.step == last:
                    trust.vet(member)
                yield member

        return _on_one_thread(vetted())

    def _rows(self, members: ArrayLike) -> Floats:
        """What a user gave as many members, checked. All ranks must give the same."""
        try:
            rows = np.array(members, dtype=float)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim != 2 or rows.shape[1] != self.size:
            raise InputError(
                f"members: needs a row of {self.size} multipliers for each member, not an array of "
                f"shape {rows.shape}"
            )
        for index in np.flatnonzero(~((rows > 0) & (rows < np.inf)).all(axis=1))[:1]:
            self._members.checked(rows[index], f"members[{index}]")
        if len(set(self._comm.allgather(np.log(rows).sum().round(6)))) > 1:
            raise InputError("members: differ between the ranks; draw them with one seed on all")
        return rows


def _settings(given: Mapping[str, Any], method: str) -> Settings:
    """The settings of a family's space, from those that a user gave."""
    if unknown := given.keys() - Settings.__dataclass_fields__.keys():
        raise InputError(f"Family: unknown settings: {', '.join(sorted(unknown))}")
    given = {key: value for key, value in given.items() if value is not None}
    if "tolerance" in given and method != "fine":
        raise InputError(
            "multiscale.tolerance: a family's members are not iterated on the fine mesh. Leave it "
            'out, and use more coarse elements, or method = "fine".'
        )
    chosen = {key: value for key, value in given.items() if not _is_auto(key, value)}
    return Settings.of(**NARROW | chosen | {"stepping": "accurate"})


def _is_auto(key: str, value: Any) -> bool:
    return key in NARROW and isinstance(value, str) and value.strip().lower() == "auto"


def _on_one_thread[T](items: Iterator[T]) -> Iterator[T]:
    """Make each item with BLAS on one thread, and leave the caller's code between them alone."""
    while True:
        with one_thread():
            if (item := next(items, None)) is None:
                return
        yield item
