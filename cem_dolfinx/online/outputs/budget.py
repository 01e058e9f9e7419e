"""The mass budget: what is stored, decays, is added, and leaves by each boundary and well."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.online.functionals import fluxes
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.span import Span
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.tableau import Tableau

#: The name under which u leaves with the fluid that a flow loses other than through its wells.
SINKS = "sinks of the flow"


@dataclass(frozen=True)
class Budget:
    """Amounts of ∫ capacity · u over some steps; for a steady solution, in unit time.

    Budgets of successive steps add up with ``+``.

    Attributes:
        stored: What the domain has gained.
        decayed: What decay has taken.
        sources: What the source and the reaction have added.
        out: What has left, by boundary and well. It is negative where it has entered.
        held: What the domain holds at the end.
    """

    stored: float = 0.0
    decayed: float = 0.0
    sources: float = 0.0
    out: Mapping[str, float] = field(default_factory=dict)
    held: float = 0.0

    def __add__(self, later: "Budget") -> "Budget":
        names = {**self.out, **later.out}
        return Budget(
            self.stored + later.stored,
            self.decayed + later.decayed,
            self.sources + later.sources,
            {name: self.out.get(name, 0.0) + later.out.get(name, 0.0) for name in names},
            later.held,
        )

    @property
    def imbalance(self) -> float:
        """What is unaccounted for, over the largest amount; if nothing moves, over what is held."""
        moved = np.array([self.decayed, -self.sources, *self.out.values()])
        scale = np.abs(moved).max()
        if scale <= 1e-9 * abs(self.held):
            scale = abs(self.held)
        return float(abs(self.stored + moved.sum()) / (max(scale, abs(self.stored)) or 1.0))

    def as_dict(self) -> dict[str, Any]:
        """Its attributes, and the `imbalance`."""
        return asdict(self) | {"imbalance": self.imbalance}


def steady_budget(state: State, reacted: Floats | None, duration: float = 1.0) -> Budget:
    """The budget of a state that lasts for a time, and whose reaction has some broken load."""
    names, functional = _accounts(state.system)
    rates = state.measure(functional)
    return _budget(state.system, names, duration * rates, 0 * rates, reacted, held=rates[0])


def step_budget(before: State, after: State, tableau: Tableau, length: float) -> Budget:
    """The budget of a step. Its stages count as in the scheme, so a fine step's closes exactly."""
    names, functional = _accounts(after.system)
    states = before, *after.record.inner_stages(), after
    start, *stages = (state.measure(functional) for state in states)
    amounts, end = length * (tableau.weights @ stages), stages[-1]
    reacted = None if after.record.reacted is None else length * after.record.reacted
    return _budget(after.system, names, amounts, end - start, reacted, held=end[0])


def _budget(
    system: Span,
    names: list[str],
    amounts: Floats,
    changes: Floats,
    reacted: Floats | None,
    held: float,
) -> Budget:
    """From the rows of `_accounts`: their integrals over time, and their changes."""
    if reacted is not None:
        amounts = amounts + _accounts(system)[1].of_load(reacted)
    out = amounts[3::2] + changes[4::2]
    totals = float(changes[0]), float(amounts[1]), float(amounts[2])
    return Budget(*totals, dict(zip(names, out.tolist(), strict=True)), float(held))


def _accounts(system: Span) -> tuple[list[str], Functional]:
    """The ways out; and the content, the decay, the sources, and the two rows of each flux."""

    def build() -> tuple[list[str], Functional]:
        discrete, problem = system.discrete, system.problem
        parts = {
            name: fluxes.through_facets(discrete, facets, stored=True)
            for name, facets in problem.conditions.outlets.items()
        }
        parts |= {name: fluxes.through_well(discrete, name) for name in problem.wells}
        if (flow := problem.velocity.flow) is not None:
            lost = flow.recharge.times(-1).positive
            if total(system.comm, len(lost.cells)):
                parts[SINKS] = fluxes.drawn(discrete, lost)

        ones, nothing = np.ones(system.broken.size), np.zeros(system.broken.size)
        rows = [ones @ discrete.mass.matrix, ones @ discrete.decay.matrix, nothing]
        totals = np.zeros((3, problem.inlet_count))
        totals[2] = -1  # the loads of conditions and wells are no sources
        whole = Functional(
            system.comm,
            None,
            sp.csr_array(np.array(rows)),
            sp.csr_array(np.array([nothing, nothing, ones])),
            totals,
        )
        return list(parts), Functional.stack("budget", [whole, *parts.values()])

    return system.functionals.get("budget", build)
