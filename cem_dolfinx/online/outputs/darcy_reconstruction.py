"""A conservative velocity from a pressure, after Odsæter, Wheeler, Kvamsdal and Larson (2017).

−A∇p has no continuous normal component, and crosses closed walls. So:

1. Average its flux on each inner facet, with harmonic weights. A boundary facet gets the flux of
   its condition.
2. Solve a cell-to-cell Laplace problem with two-point transmissibilities T, whose right side is
   each cell's sources less its net flux.
3. Add the fluxes of that solution.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.online.functionals.fluxes import nodes_fixed_by
from cem_dolfinx.online.outputs.cell_faces import Faces
from cem_dolfinx.online.outputs.pressure import Pressure
from cem_dolfinx.parallel import Floats, Indices, Mask
from cem_dolfinx.problem.darcy_velocity import CellAmounts, DarcyVelocity, Flow
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.wells import PlacedWell
from cem_dolfinx.solvers import MESH_MUMPS, Options, Solver

#: An open boundary face has this share of its transmissibility. So it keeps its flux, but for what
#: all fluxes lack in sum.
OPEN_SHARE = 1e-6
#: The solves of the cell-to-cell problem. The second takes out what rounding left of the first.
PASSES = 2
#: A cell counts as an aquitard below the first share of the largest diffusion. `_ease` takes none
#: below the second, as the cell-to-cell matrix would lose all its digits.
AQUITARD, LEAST_SHARE = 1e-4, 1e-13
#: An exchange adds nothing to a cell where its two terms cancel to this share, as in a dry drain.
CANCELLED = 1e-14


def darcy_velocity(
    pressure: Pressure, options: Options, scale: float, *, nearest: bool = False
) -> DarcyVelocity:
    """The Raviart–Thomas function near −A∇p that balances every cell, times a factor.

    The pressure must be `Pressure.corrected`. The ``nearest`` velocity, for a bound of the error,
    keeps neither the fluxes through open faces nor those through aquitards.
    """
    discrete = pressure.state.system.discrete
    grid, conditions, faces = discrete.grid, discrete.problem.conditions, Faces(discrete.grid)
    p = grid.function(discrete.broken.join(pressure.state.fine))
    tensors = discrete.problem.diffusion.tensors(grid.domain.cells[: grid.domain.owned_cells])
    one_sided, resistances = faces.one_sided(p.x.array, tensors)
    transmissibilities = 1 / faces.both_sides(resistances)

    wells, recharge, influx = _data(discrete, pressure, faces)
    outflows = grid.function(discrete.broken.gather.add(pressure.residual())).x.array
    outflows = outflows * (conditions.holder >= 0)
    wells |= _exchanged_on_cells(discrete, pressure, p, outflows)
    is_inside = grid.on_facets(conditions.inner) & ~grid.on_facets(conditions.dirichlet)
    recharge += _own_sources(discrete, pressure, p) - _shared_out(grid, outflows * is_inside)
    is_inner, is_fixed = faces.neighbours >= 0, faces.among(conditions.dirichlet)
    fluxes = np.where(is_inner, faces.net(resistances * one_sided) * transmissibilities, 0.0)
    fluxes += _transferred(discrete, faces, p) - influx
    if (beta := discrete.forms.beta) is not None:
        fluxes -= faces.integrals(ufl.dot(beta, discrete.forms.normal) * p, conditions.natural)
    fluxes += _matched(discrete, one_sided * is_fixed, transmissibilities * is_fixed, outflows)

    exchanging = [part.facets for part in conditions.parts if part.coefficient]
    is_open = faces.among(np.concatenate([conditions.dirichlet, *exchanging]))
    shares: Floats | float = OPEN_SHARE
    if nearest:  # a Robin face has the resistance 1 / ∫b in series with that of its cell
        ratios = resistances * _transferred(discrete, faces, fem.Constant(grid.mesh, 1.0))
        shares = ratios.clip(min=0) / (1 + np.abs(ratios))
        fluxes += shares * (one_sided - fluxes)
        shares = np.where(is_fixed, 1.0, shares.clip(min=OPEN_SHARE))
    else:
        resistances = resistances / _ease(discrete)[:, None]
    transmissibilities = (is_inner + shares * is_open) / faces.both_sides(resistances)
    sources = recharge + sum(well.spread(len(recharge)) for well in wells.values())
    ground = _ground(discrete, is_open.any(axis=1)) / resistances.sum(axis=1)
    matrix = faces.laplacian(transmissibilities, ground)
    cholesky = MESH_MUMPS[grid.dim] | {"pc_type": "cholesky"}
    with Solver(matrix, options.scope("velocity", cholesky)) as solver:
        for _ in range(PASSES):
            heads = solver.solve(sources - fluxes.sum(axis=1))
            fluxes += transmissibilities * faces.net(np.broadcast_to(heads[:, None], fluxes.shape))

    flow = Flow(
        {name: well.times(scale) for name, well in wells.items()},
        CellAmounts(np.flatnonzero(recharge), scale * recharge[recharge != 0]),
        p,
        grid.cell_function(discrete.problem.diffusion.largest.at_cells()),
        tuple(discrete.problem.exchanges),
    )
    return DarcyVelocity(grid, faces.function(scale * fluxes), flow)


def _data(
    discrete: DiscreteProblem, pressure: Pressure, faces: Faces
) -> tuple[dict[str, CellAmounts], Floats, Floats]:
    """What the data adds: by each well, by the source in each cell, and through each face."""
    problem, time = discrete.problem, pressure.time
    recharge, influx = np.zeros(len(faces.neighbours)), np.zeros(faces.neighbours.shape)
    wells = {name: well.fed.times(0.0) for name, well in problem.wells.items()}
    for term, factor in pressure.terms():
        if isinstance(well := term.slot, PlacedWell):
            term.expression_at(time)
            added = well.fed.amounts * factor * term.field.at_cells()[well.fed.cells]
            wells[well.name] = CellAmounts(well.fed.cells, wells[well.name].amounts + added)
        elif term.slot == "source":
            recharge += factor * term.in_cells(time)
        elif isinstance(term.slot, int) and not term.is_nodal:
            facets = problem.conditions.parts[term.slot].facets
            influx += factor * faces.integrals(term.expression_at(time), facets)
    return wells, recharge, influx


def _exchanged_on_cells(
    discrete: DiscreteProblem, pressure: Pressure, p: fem.Function, outflows: Floats
) -> dict[str, CellAmounts]:
    """What each exchange adds to its cells. ``outflows`` is what leaves at each fixed node."""
    problem, grid, found = discrete.problem, discrete.grid, {}

    def leakage(exchange: PlacedExchange, value: Any) -> Floats:
        test = ufl.TestFunction(grid.cell_space)
        return grid.cell_vector(discrete.forms.leakage(exchange, value, test))

    for name, each in problem.exchanges.items():
        if each.is_fixed:
            added = -_shared_out(grid, outflows * nodes_fixed_by(problem, each), each.cells)
        else:
            added = -leakage(each, ufl.max_value(p, each.floor.expression) if each.floor else p)
            size = np.abs(added)
            for term, factor in pressure.terms():
                if term.slot is each:
                    added += factor * leakage(each, term.expression_at(pressure.time))
            added[np.abs(added) <= CANCELLED * size] = 0
        found[name] = CellAmounts(each.cells, added[each.cells])
    return found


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


def _transferred(discrete: DiscreteProblem, faces: Faces, p: Any) -> Floats:
    """∫ b p over each face whose condition has a `Forms.transfer` b."""
    fluxes = np.zeros(faces.neighbours.shape)
    for part in discrete.problem.conditions.parts:
        if (transfer := discrete.forms.transfer(part)) is not None:
            fluxes += faces.integrals(transfer * p, part.facets)
    return fluxes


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


def _shared_out(grid: Grid, nodal: Floats, cells: Indices | slice = slice(None)) -> Floats:
    """What each owned cell gets if the local nodes share amounts equally among some cells."""
    amounts = np.zeros(grid.domain.owned_cells)
    nodes = grid.space.dofmap.list[: len(amounts)][cells]
    amounts[cells] = (nodal / grid.shared_sum(nodes.ravel()).clip(min=1))[nodes].sum(axis=1)
    return amounts


def _ease(discrete: DiscreteProblem) -> Floats:
    """The share of its transmissibilities with which each owned cell takes up a correction.

    It is below 1 in an aquitard. The heads of the correction are as large as the mesh's error in
    the aquifers, and would else drive about as much through it as leaks there.
    """
    values = discrete.problem.diffusion.smallest[: discrete.grid.domain.owned_cells]
    shares = values / discrete.broken.largest(values)
    return np.minimum(np.maximum(np.sqrt(shares / AQUITARD), LEAST_SHARE / shares), 1.0)


def _ground(discrete: DiscreteProblem, is_open: Mask) -> Floats:
    """1 on one cell of each piece that has no open cell, which makes the matrix regular."""
    domain, pieces = discrete.grid.domain, discrete.grid.domain.pieces
    labels = pieces.labels[: domain.owned_cells]
    keys = discrete.grid.keys(domain.midpoints[: len(labels)])
    return pieces.last(labels, keys, ~pieces.holding(np.flatnonzero(is_open))).astype(float)
