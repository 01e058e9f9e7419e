"""A conservative velocity from a pressure, after Odsæter, Wheeler, Kvamsdal and Larson (2017).

−A∇p has no continuous normal component, and crosses closed walls. So:

1. Average its flux on each inner facet, with harmonic weights. A boundary facet gets the flux of
   its condition.
2. Solve a cell-to-cell Laplace problem with two-point transmissibilities T, whose right side is
   each cell's sources less its net flux.
3. Add the fluxes of that solution. They also absorb the error of a multiscale p.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.load_term import LoadTerm, Terms, evaluated
from cem_dolfinx.online.outputs.cell_faces import Faces
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, Mask
from cem_dolfinx.problem.darcy_velocity import CellAmounts, DarcyVelocity, Flow
from cem_dolfinx.problem.wells import PlacedWell
from cem_dolfinx.solvers import MUMPS, Options, Solver

#: An open boundary face has this share of its transmissibility. So it keeps its flux, but for what
#: all fluxes lack in sum.
OPEN_SHARE = 1e-6
#: The solves of the cell-to-cell problem. The second takes out what rounding left of the first.
PASSES = 2


@dataclass(frozen=True)
class Pressure:
    """A solution, with what has driven it.

    Attributes:
        state: The pressure p.
        loads: The loads that p was solved for, each with a factor.
        time: The time at which the data was read.
        rate: ∂p/∂t as a broken function, in a run.
    """

    state: State
    loads: Sequence[tuple[Terms, float]]
    time: float = 0.0
    rate: Floats | None = None


def darcy_velocity(pressure: Pressure, options: Options, scale: float) -> DarcyVelocity:
    """The Raviart–Thomas function nearest to −A∇p that balances every cell, times a factor."""
    discrete = pressure.state.system.discrete
    grid, conditions, faces = discrete.grid, discrete.problem.conditions, Faces(discrete.grid)
    p = grid.function(discrete.broken.join(pressure.state.fine))
    tensors = discrete.problem.diffusion.tensors(grid.domain.cells[: grid.domain.owned_cells])
    one_sided, resistances = faces.one_sided(p.x.array, tensors)
    transmissibilities = 1 / faces.both_sides(resistances)

    wells, recharge, influx = _data(discrete, pressure, faces)
    outflows = _outflows(discrete, pressure)
    recharge += _own_sources(discrete, pressure, p) - _inner_outflows(discrete, outflows)
    is_inner, is_fixed = faces.neighbours >= 0, faces.among(conditions.dirichlet)
    fluxes = np.where(is_inner, faces.net(resistances * one_sided) * transmissibilities, 0.0)
    fluxes += _exchanged(discrete, faces, p) - influx
    fluxes += _matched(discrete, one_sided * is_fixed, transmissibilities * is_fixed, outflows)

    exchanging = [part.facets for part in conditions.parts if part.coefficient]
    is_open = faces.among(np.concatenate([conditions.dirichlet, *exchanging]))
    transmissibilities *= is_inner + OPEN_SHARE * is_open
    sources = recharge + sum(well.spread(len(recharge)) for well in wells.values())
    ground = _ground(discrete, is_open.any(axis=1)) / resistances.sum(axis=1)
    matrix = faces.laplacian(transmissibilities, ground)
    with Solver(matrix, options.scope("velocity", MUMPS | {"pc_type": "cholesky"})) as solver:
        for _ in range(PASSES):
            heads = solver.solve(sources - fluxes.sum(axis=1))
            fluxes += transmissibilities * faces.net(np.broadcast_to(heads[:, None], fluxes.shape))

    flow = Flow(
        {name: well.times(scale) for name, well in wells.items()},
        CellAmounts(np.flatnonzero(recharge), scale * recharge[recharge != 0]),
        p,
        grid.cell_function(discrete.problem.diffusion.largest.at_cells()),
    )
    return DarcyVelocity(grid, faces.function(scale * fluxes), flow)


def _data(
    discrete: DiscreteProblem, pressure: Pressure, faces: Faces
) -> tuple[dict[str, CellAmounts], Floats, Floats]:
    """What the data adds: by each well, by the source in each cell, and through each face."""
    problem, time = discrete.problem, pressure.time
    rates = dict.fromkeys(problem.wells, 0.0)
    recharge, influx = np.zeros(len(faces.neighbours)), np.zeros(faces.neighbours.shape)
    terms: list[tuple[LoadTerm, float]] = [
        (term, factor * evaluated(weight, np.array([time]))[0])
        for load, factor in pressure.loads
        for term, weight in load
        if not term.is_nodal
    ]
    for term, factor in terms:
        if isinstance(term.slot, PlacedWell):
            rates[term.slot.name] += factor * float(term.expression_at(time))
        elif isinstance(term.slot, int):
            facets = problem.conditions.parts[term.slot].facets
            influx += factor * faces.integrals(term.expression_at(time), facets)
        else:
            recharge += factor * term.in_cells(time)
    return {name: problem.wells[name].fed.times(r) for name, r in rates.items()}, recharge, influx


def _own_sources(discrete: DiscreteProblem, pressure: Pressure, p: fem.Function) -> Floats:
    """What the terms in p add to each cell: storage, decay, convection and the reaction."""
    problem, grid = discrete.problem, discrete.grid
    capacity, losses = problem.capacity.expression, []
    if pressure.rate is not None:
        losses.append(capacity * grid.function(discrete.broken.join(pressure.rate)))
    if not problem.decay.is_zero:
        losses.append(capacity * problem.decay.expression * p)
    if problem.velocity.expression is not None:
        losses.append(ufl.dot(problem.velocity.expression, ufl.grad(p)))
    if problem.injection is not None:
        losses.append(discrete.forms.density(problem.injection) * p)
    volumes = grid.domain.volumes
    sources = -grid.cell_integrals(sum(losses), discrete.forms.dx) if losses else 0 * volumes
    if problem.reaction is not None:
        means = grid.cell_integrals(p, discrete.forms.dx) / volumes
        midpoints = grid.domain.midpoints[: len(means)]
        sources += volumes * problem.react(means, midpoints, pressure.time)
    return sources


def _exchanged(discrete: DiscreteProblem, faces: Faces, p: fem.Function) -> Floats:
    """∫ (b − β·ν) p over each face with a natural condition. For ``outflow`` that is 0."""
    forms, conditions = discrete.forms, discrete.problem.conditions
    fluxes, walls = np.zeros(faces.neighbours.shape), conditions.natural
    for part in conditions.parts:
        if part.coefficient is not None:
            fluxes += faces.integrals(part.coefficient.expression * p, part.facets)
        if part.type == "outflow":
            walls = np.setdiff1d(walls, part.facets)
    if forms.beta is not None:
        fluxes -= faces.integrals(ufl.dot(forms.beta, forms.normal) * p, walls)
    return fluxes


def _outflows(discrete: DiscreteProblem, pressure: Pressure) -> Floats:
    """What leaves at each local Dirichlet node: the residual there, as in `Solution.flux`."""
    state, shapes = pressure.state, pressure.state.particular.shapes
    residual = (shapes.source + shapes.influx) @ state.weights - discrete.operator.apply(state.fine)
    if pressure.rate is not None:
        residual -= discrete.mass @ pressure.rate
    if discrete.problem.reaction is not None:
        residual += discrete.reaction.load_of(state.fine, pressure.time)
    nodal = discrete.grid.function(discrete.broken.gather.add(residual)).x.array
    return nodal * (discrete.problem.conditions.holder >= 0)


def _matched(
    discrete: DiscreteProblem, fluxes: Floats, conductances: Floats, outflows: Floats
) -> Floats:
    """The fluxes of the Dirichlet faces, changed so that they carry the outflows of their nodes.

    The faces at a node share what they lack as they conduct.
    """
    grid = discrete.grid
    nodes = np.stack([grid.facet_nodes(face) for face in range(fluxes.shape[1])], axis=1)
    is_fixed, count = conductances > 0, nodes.shape[2]
    nodes, weights = nodes[is_fixed], conductances[is_fixed]
    lacking = outflows - grid.shared_sum(nodes.ravel(), fluxes[is_fixed].repeat(count) / count)
    shares = weights[:, None] / grid.shared_sum(nodes.ravel(), weights.repeat(count))[nodes]
    matched = fluxes.copy()
    matched[is_fixed] += np.vecdot(shares, lacking[nodes])
    return matched


def _inner_outflows(discrete: DiscreteProblem, outflows: Floats) -> Floats:
    """What Dirichlet nodes inside the mesh take from each cell around them."""
    grid = discrete.grid
    nodes = grid.space.dofmap.list[: grid.domain.owned_cells]
    inner = outflows * ~grid.on_facets(discrete.problem.conditions.dirichlet)
    return (inner / grid.shared_sum(nodes.ravel()).clip(min=1))[nodes].sum(axis=1)


def _ground(discrete: DiscreteProblem, is_open: Mask) -> Floats:
    """1 on one cell of each piece that has no open cell, which makes the matrix regular."""
    domain, pieces = discrete.grid.domain, discrete.grid.domain.pieces
    labels = pieces.labels[: domain.owned_cells]
    keys = discrete.grid.keys(domain.midpoints[: len(labels)])
    return pieces.last(labels, keys, ~pieces.holding(np.flatnonzero(is_open))).astype(float)
