"""The bounds that the maximum principle sets for a linear problem, and a warning beyond them."""

from collections import defaultdict

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.load_term import LoadTerm, Slot
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.norms import FLAT, Range
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.wells import PlacedWell

#: A solution draws a warning if it leaves its bounds by more than this share of their width.
BEYOND = 0.05
#: Bounds of no width may be left by this share of the solution's size, as any error leaves them.
_BEYOND_CONSTANT = 1e-3
#: A node's loss ∫_Γ (b − β·ν) v counts as 0 below this share of the largest ∫_Γ (β·ν) v.
_NO_LOSS = 1e-6
ZERO, UNBOUNDED = Range(0.0, 0.0), Range(-np.inf, np.inf)


def bounds(discrete: DiscreteProblem, data: SeparatedLoad, times: Floats, initial: Range) -> Range:
    """An interval that the exact u cannot leave. It may be wider than the least one.

    The interval holds the initial, Dirichlet and injected values, the levels of exchanges, the q/b
    that a natural condition draws u to, and 0 if u decays. A source opens it in the direction of
    its sign.
    """
    problem = discrete.problem
    if problem.nonlinearity or discrete.is_anchored:
        return UNBOUNDED
    targets = _Targets(discrete)
    slots: dict[Slot, Range] = defaultdict(lambda: ZERO)
    for term, vector, weights in data.terms_at(times):
        if vector is not None:
            slots[term.slot] += targets.of(term, vector) * Range(weights.min(), weights.max())
        elif term.is_nodal:
            values = Range()
            for time in times:
                values |= targets.of(term, term.sample(time))
            slots[term.slot] += values
        else:
            return UNBOUNDED
    result = initial | targets.of_the_rest()
    for slot in targets.slots:
        result |= slots[slot]
    sources = [slots["source"], *(slots[w] for w in problem.wells.values() if not w.is_of_flow)]
    falls = any(each.low < 0 for each in sources) or (targets.piles_up and result.low < 0)
    rises = any(each.high > 0 for each in sources) or (targets.piles_up and result.high > 0)
    return Range(-np.inf if falls else result.low, np.inf if rises else result.high)


def warn_if_beyond(problem: Problem, limits: Range, values: Range) -> None:
    """Warn if the values of a solution leave its bounds by more than a few per cent."""
    width = limits.width if 0 < limits.width < np.inf else values.width
    excess = max(limits.low - values.low, values.high - limits.high)
    share = _BEYOND_CONSTANT if limits.width == 0 else FLAT
    if excess > max(BEYOND * width, share * values.size):
        remedy = 'stabilization = "upwind" keeps it within them, at the price of some smearing'
        if problem.is_upwind:
            remedy = (
                'With "upwind", time.scheme = "euler" and an accurate space keep it within them'
            )
        warn(
            f"u spans {values.low:.4g} to {values.high:.4g}, though its data bound it by "
            f"{limits.low:.4g} and {limits.high:.4g}: it oscillates where the mesh or the steps "
            f"are too coarse. Refine them. {remedy}."
        )


class _Targets:
    """The values that the data draw u to.

    Attributes:
        slots: The conditions, wells and exchanges that draw u to a value.
        piles_up: Whether flow leaves where u cannot.
    """

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._discrete, broken, problem = discrete, discrete.broken, discrete.problem
        self._comm, grid, conditions = discrete.comm, problem.grid, problem.conditions
        exchange, throughflow = (
            broken.summed(each.image(np.ones(1))[:, 0])
            for each in (discrete.exchange, discrete.throughflow)
        )
        losses = exchange - throughflow
        self._losses = np.where(np.abs(losses) > _NO_LOSS * broken.largest(throughflow), losses, 0)
        self.piles_up = bool(broken.largest(self._losses.clip(max=0)))
        self.slots: list[Slot] = [
            index
            for index, part in enumerate(conditions.parts)
            if part.type == "dirichlet" or self._loses(grid.on_facets(part.facets))
        ]
        flows = [well for well in problem.wells.values() if well.is_of_flow]
        self.slots += [well for well in flows if total(self._comm, len(well.fed.cells))]
        self.slots += problem.exchanges.values()

    def of(self, term: LoadTerm, vector: Floats) -> Range:
        """The values that one sample of a term draws u to. For a source, only their sign counts."""
        broken = self._discrete.broken
        if term.is_nodal:
            return Range.of(self._comm, vector)
        if isinstance(term.slot, PlacedWell):
            return Range.of(self._comm, term.field.at_cells()[term.slot.fed.cells])
        if isinstance(term.slot, PlacedExchange):
            return Range.of(self._comm, term.field.at_cells()[term.slot.cells])
        if term.slot == "source":
            amount = float(total(self._comm, vector.sum()))  # in case it misses all midpoints
            try:
                return Range.of(self._comm, term.field.at_cells()) | Range(amount, amount)
            except InputError:  # it has values at its own quadrature points alone
                return UNBOUNDED
        if term.slot not in self.slots:
            self.slots.append(term.slot)
        loads = broken.summed(vector[: broken.size])
        with np.errstate(divide="ignore"):
            ratios = loads[loads != 0] / np.abs(self._losses[loads != 0])
        return Range.of(self._comm, ratios) | ZERO

    def of_the_rest(self) -> Range:
        """0 if u decays, or if clean fluid enters by recharge or through closed facets."""
        problem, flow = self._discrete.problem, self._discrete.problem.velocity.flow
        recharged = flow is not None and total(self._comm, len(flow.recharge.positive.cells))
        diluted = self._loses(problem.grid.on_facets(problem.conditions.closed))
        return ZERO if diluted or recharged or not problem.decay.is_zero else Range()

    def _loses(self, nodes: np.ndarray) -> bool:
        return bool(total(self._comm, np.sum(self._losses[nodes[: len(self._losses)]] > 0)))
