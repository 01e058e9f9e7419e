"""The linear equations that a member solves in turn, and what is read from their solutions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.problem.time import Time


class Stages:
    """The stages of a run, numbered from 1 after its start. A steady problem has one, with σ = 0.

    Stage i solves (A + σᵢM) xᵢ = f + σᵢ M yᵢ, where yᵢ = Σⱼ αᵢⱼ xⱼ over the start of its step and
    the stages of that step before it.

    Attributes:
        shifts: σᵢ, with 0 for the start.
        earlier: For each i, the pairs (j, αᵢⱼ).
        states: The matrix that takes all xᵢ to u at time 0 and after each step.
        rates: The matrix that takes them to ∂u/∂t over each step, as `Solution.flux` counts it.
    """

    def __init__(self, time: Time | None) -> None:
        self.shifts: list[float] = [0.0]
        self.earlier: list[list[tuple[int, float]]] = [[]]
        if time is None:
            self.shifts, self.earlier = [0.0, 0.0], [[], []]
            self.states, self.rates = sp.csr_array([[0.0, 1.0]]), sp.csr_array((1, 2))
            return
        tableau = time.tableau
        for step, length in enumerate(time.lengths.tolist()):
            for stored in tableau.stored:
                self.shifts.append(1 / (tableau.gamma * length))
                self.earlier.append(
                    list(enumerate([1 - sum(stored), *stored], step * tableau.stages))
                )
        self.states = sp.eye_array(len(self.shifts), format="csr")[:: tableau.stages]
        changes = sp.diags_array(1 / time.lengths) @ (self.states[1:] - self.states[:-1])
        self.rates = sp.vstack([sp.csr_array((1, len(self.shifts))), changes], format="csr")

    def start(self, stage: int, x: Floats | Mapping[int, Floats]) -> Floats:
        """yᵢ of a stage, from the xⱼ of those before it."""
        return reduce(np.add, (alpha * x[j] for j, alpha in self.earlier[stage]))


@dataclass(frozen=True, eq=False)
class Readings:
    """Some numbers that are read from a member: each is one output, mixed over some steps.

    Attributes:
        points: The points of the probes, which are the first outputs.
        names: The names of the fluxes, which follow them.
        outputs: For each reading, the number of its output.
        steps: For each reading (a row), the weight of each step; one column if it is steady.
    """

    points: Floats
    names: tuple[str, ...]
    outputs: Indices
    steps: sp.csr_array

    @staticmethod
    def at_steps(points: Floats, names: tuple[str, ...], steps: Indices, count: int) -> "Readings":
        """Every output at each of some steps, of so many in all. The output runs fastest."""
        outputs = len(points) + len(names)
        chosen = sp.eye_array(count, format="csr")[np.repeat(steps, outputs)]
        return Readings(points, names, np.tile(np.arange(outputs), len(steps)), chosen)

    def of(self, table: Floats) -> Floats:
        """The readings, from all outputs as ``[step, output]``."""
        steps = self.steps.tocoo()
        terms = steps.data * table[steps.col, self.outputs[steps.row]]
        return np.bincount(steps.row, terms, len(self.outputs))
