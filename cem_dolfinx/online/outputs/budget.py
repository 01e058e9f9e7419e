"""The mass budget: what is stored, decays, is added, and leaves by each outlet."""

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
#: Nothing moves if all amounts are below this share of what is held: they are rounding.
AT_REST = 1e-9


@dataclass(frozen=True)
class Budget:
    """Amounts of ∫ capacity · u over some steps; for a steady solution, in unit time.

    Budgets of successive steps add up with ``+``.

    Attributes:
        stored: What the domain has gained.
        decayed: What decay has taken.
        sources: What the source and the reaction have added.
        out: What has left by each boundary, well and exchange; negative where it has entered.
        held: What the domain holds at the end.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> drain = cem.Boundary("left", "dirichlet", 0)
        >>> problem = cem.Problem(mesh, diffusion=1, source=3, boundary=[drain])
        >>> budget = cem.FineSpace(problem).solve().budget()
        >>> round(budget.sources, 6), round(budget.out["left"], 6), round(budget.imbalance, 6)
        (3.0, 3.0, 0.0)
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
        """|stored + decayed + Σ out − sources|, over the largest of these amounts.

        If nothing decays, is added or leaves, the amount that is held counts among them.
        """
        moved = np.array([self.decayed, -self.sources, *self.out.values()])
        scale = np.abs(moved).max()
        if scale <= AT_REST * abs(self.held):
            scale = abs(self.held)
        return float(abs(self.stored + moved.sum()) / (max(scale, abs(self.stored)) or 1.0))

    def as_dict(self) -> dict[str, Any]:
        """The amounts and the `imbalance`, by name."""
        return asdict(self) | {"imbalance": self.imbalance}


def steady_budget(state: State, reacted: Floats | None, duration: float = 1.0) -> Budget:
    """The budget of a state that lasts for ``duration``. ``reacted`` is the reaction's load."""
    rates = state.measure(_accounts(state.system)[1])
    return _budget(state.system, duration * rates, 0 * rates, reacted, held=rates[0])


def step_budget(before: State, after: State, tableau: Tableau, length: float) -> Budget:
    """The budget of a step, with stages weighted as in the scheme, so a fine one closes."""
    functional = _accounts(after.system)[1]
    states = before, *after.record.inner_stages(), after
    start, *stages = (state.measure(functional) for state in states)
    amounts, end = length * (tableau.weights @ stages), stages[-1]
    reacted = None if after.record.reacted is None else length * after.record.reacted
    return _budget(after.system, amounts, end - start, reacted, held=end[0])


def _budget(
    system: Span, amounts: Floats, changes: Floats, reacted: Floats | None, held: float
) -> Budget:
    """Make a budget from the time integrals and the changes of the rows of `_accounts`."""
    names, functional = _accounts(system)
    if reacted is not None:
        amounts = amounts + functional.of_load(reacted)
    out = amounts[3::2] + changes[4::2]
    totals = float(changes[0]), float(amounts[1]), float(amounts[2])
    return Budget(*totals, dict(zip(names, out.tolist(), strict=True)), float(held))


def _accounts(system: Span) -> tuple[list[str], Functional]:
    """The outlets' names, and rows for the content, decay, sources and (two each) their fluxes."""

    def build() -> tuple[list[str], Functional]:
        discrete, problem = system.discrete, system.problem
        parts = {
            name: fluxes.through_facets(discrete, facets, stored=True)
            for name, facets in problem.conditions.outlets.items()
        }
        parts |= {name: fluxes.through_well(discrete, name) for name in problem.wells}
        for name in problem.exchanges:
            parts[name] = fluxes.through_exchange(discrete, name, stored=True)
        if (flow := problem.velocity.flow) is not None:
            lost = flow.recharge.times(-1).positive
            if total(system.comm, len(lost.cells)):
                parts[SINKS] = fluxes.drawn(discrete, lost)

        ones, nothing = np.ones(system.broken.size), np.zeros(system.broken.size)
        content, decay = ones @ discrete.mass.matrix, ones @ discrete.decay.matrix
        rows = sp.csr_array(np.array([content, decay, nothing]))
        loads = sp.csr_array(np.array([nothing, nothing, ones]))
        totals = np.zeros((3, problem.inlet_count))
        totals[2] = -1  # the loads of conditions, wells and exchanges are no sources
        whole = Functional(system.comm, None, rows, loads, totals)
        return list(parts), Functional.stack("budget", [whole, *parts.values()])

    return system.functionals.get("budget", build)
