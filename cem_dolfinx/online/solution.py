"""What a solve gives back: the fine field on request, probes, fluxes and errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.errors import InputError, choice
from cem_dolfinx.online import functionals
from cem_dolfinx.online.excursion import Excursion
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.state import State
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.norms import NORMS, Range
from cem_dolfinx.solvers import one_thread


@dataclass(frozen=True)
class Instant:
    """Where in a time-dependent run a solution stands.

    Attributes:
        time: The time.
        step: The number of steps taken to it.
        previous: The state one step earlier, if the run had one.
        span: The length of that step.
        excursion: The values that the run has taken.
    """

    time: float
    step: int
    previous: State | None
    span: float
    excursion: Excursion


class Solution:
    """A solution at one time. It holds a few numbers; the fine field is built when asked for.

    All ranks must ask for the same things in the same order.

    Attributes:
        time: The time; 0 for a steady solution.
        step: The number of steps taken to it.
        iterations: The Krylov iterations that a tolerance took, over all steps.
    """

    def __init__(
        self,
        state: State,
        *,
        instant: Instant | None = None,
        remainder: Callable[[], Remainder] | None = None,
        achieved: float | None = None,
        iterations: int = 0,
    ) -> None:
        self.time, self.step = (instant.time, instant.step) if instant else (0.0, 0)
        self.iterations, self._state, self._instant = iterations, state, instant
        self._system, self._problem = state.system, state.system.problem
        self._find_remainder, self._achieved = remainder, achieved

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine mesh."""
        return self._problem.grid.function(self._system.broken.join(self._state.fine))

    def probe(self, points: ArrayLike) -> Floats:
        """The values at some points, on all ranks."""
        return self._state.measure(functionals.probes(self._system, points))

    def flux(self, name: str | int) -> float:
        """The outward total flux ∫ν·(βu − A∇u) through a named boundary."""
        instant, reacts = self._instant, self._problem.reaction is not None
        functional = functionals.flux(self._system, name, stored=bool(instant or reacts))
        flux, stored = self._state.measure(functional)
        if instant and instant.previous:
            flux += (stored - instant.previous.measure(functional)[1]) / instant.span
        if reacts:
            rate = self._problem.react(self._state.fine, self._system.broken.points, self.time)
            flux -= total(self._system.comm, functional.matrix @ rate)[1]
        return float(flux)

    def error(
        self, reference: "Solution | fem.Function", *, norm: str | None = None
    ) -> dict[str, float]:
        """The relative errors against a fine solution: ``energy``, in the 𝒜-norm, and ``l2``.

        Args:
            reference: The fine solution.
            norm: What the energy error is relative to: ``"variation"``, in which the level of u has
                no part, or ``"paper"``, the 𝒜-norm of u. The second is the default for a truncated
                basis. They differ only where there is a Robin or an outflow term.
        """
        norms = self._system.norms
        norm = choice("norm", norm or self._system.error_norm, NORMS)
        function = reference.u if isinstance(reference, Solution) else reference
        if function.function_space.mesh is not self._problem.grid.mesh:
            raise InputError("reference: must be a function on the problem's own mesh")
        if function.function_space != self._problem.function_space:
            function, given = fem.Function(self._problem.function_space), function
            function.interpolate(given)
        exact = self._system.broken.read(function.x.array)
        error = self._state.fine - exact
        return {
            "energy": norms.energy(error) / norms.scale(exact, self._past, norm),
            "l2": norms.l2(error) / (norms.l2(exact) or 1.0),
        }

    @cached_property
    def error_estimate(self) -> float:
        """The estimated energy error against the fine solution with the same steps.

        It is relative to the variation of u, so that the level of u has no part in it.
        """
        return self._remainder.norm / self._scale if self._achieved is None else self._achieved

    @cached_property
    def indicators(self) -> fem.Function:
        """On each cell, the part of `error_estimate` that lies in its coarse element."""
        parts = np.sqrt(self._system.norms.subdomain_energies(self._remainder.error)) / self._scale
        return self._problem.grid.cell_function(parts[self._system.broken.labels], "indicators")

    @property
    def _past(self) -> Range | None:
        return self._instant.excursion.range if self._instant else None

    @property
    def _scale(self) -> float:
        return self._system.norms.scale(self._state.fine + self._remainder.error, self._past)

    @cached_property
    def _remainder(self) -> Remainder:
        if self._find_remainder is None:
            return Remainder(np.zeros(self._system.broken.size), 0.0, 0.0, 0)
        with one_thread():
            return self._find_remainder()


class Solutions:
    """The solutions for several loads. Combining and probing them never touches the fine mesh."""

    def __init__(self, state: State, single: Callable[[State], Solution]) -> None:
        self._state, self._single = state, single

    def __len__(self) -> int:
        return self._state.weights.shape[1]

    def __getitem__(self, index: int) -> Solution:
        return self._single(self._state.transformed(lambda columns: columns[:, index]))

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def combine(self, weights: ArrayLike) -> "Solutions":
        """The solutions for linear combinations of the loads, one for each row of weights."""
        rows: Any = np.array(weights, dtype=float, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != len(self):
            raise InputError(f"weights: each row needs {len(self)} numbers, one for each load")
        return Solutions(self._state.transformed(lambda columns: columns @ rows.T), self._single)

    def probe(self, points: ArrayLike) -> Floats:
        """The values at some points, with a row for each solution."""
        return self._state.measure(functionals.probes(self._state.system, points)).T

    def flux(self, name: str | int) -> Floats:
        """Each solution's outward total flux through a named boundary."""
        return self._state.measure(functionals.flux(self._state.system, name))[0]
