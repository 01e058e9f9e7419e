"""Streamlines that start where water enters, with the same discharge between any two."""

from collections.abc import Sequence

import numpy as np
import pyvista as pv
from scipy.spatial import KDTree

from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.pictures.gathered import Gathered
from cem_dolfinx.pictures.rendering import polygon_edges, visible
from cem_dolfinx.pictures.views import View

COUNT = 24  #: The number of streamlines.
#: The length of a step in cells, and the most steps for each cell along the side of the picture.
STEP, STEPS_PER_CELL = 0.1, 60
#: A line ends where the speed falls below this share of the largest in its cell, as in a well.
STILL = 1e-3
REVERSAL = -0.9  #: A line has turned back where the cosine between two steps is below this.
#: A line starts this share of the way from an edge to the middle of its cell.
INWARDS = 1e-3
#: Two edges are one if their midpoints are nearer than this share of their length.
SAME_EDGE = 1e-3


def streamlines(velocity: Sequence[Gathered], view: View) -> list[Floats]:
    """The points of each streamline of the components x and y; in 3-D, in the slice across z."""
    surface, other = (visible(component, view) for component in velocity)
    if not surface.n_cells:
        return []
    extent = (view.upper - view.lower)[:2]
    points = np.asarray(surface.points)[:, :2]
    vectors = np.column_stack([surface["values"], other["values"]]) * view.size / extent
    starts, ends, cells = polygon_edges(surface)
    seeds = _seeds(points[starts], points[ends], (vectors[starts] + vectors[ends]) / 2, cells)
    if not len(seeds):
        return []

    # Each cell gets its own points and a top speed of 1, so that no step overshoots into a channel.
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    top = np.maximum.reduceat(np.linalg.norm(vectors[starts], axis=1), firsts)[cells, None]
    faces = np.insert(np.arange(len(cells)), firsts, np.bincount(cells))
    apart = pv.PolyData(_in_space(points[starts]), faces)
    apart.point_data["velocity"] = _in_space(vectors[starts] / np.where(top > 0, top, 1))
    traced = apart.streamlines_from_source(
        pv.PolyData(_in_space(seeds)),
        "velocity",
        integrator_type=2,
        integration_direction="forward",
        initial_step_length=STEP,
        max_steps=int(STEPS_PER_CELL * np.sqrt(len(firsts) / view.size.prod())),
        terminal_speed=STILL,
        compute_vorticity=False,
        interpolator_type="cell",
    )
    lines = (np.asarray(traced.get_cell(index).points)[:, :2] for index in range(traced.n_cells))
    return [view.lower[:2] + extent * (_to_sink(line) / view.size + 0.5) for line in lines]


def _to_sink(line: Floats) -> Floats:
    """A line up to where it first turns back. In a sink it goes to and fro until it is stopped."""
    steps = np.diff(line, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    turns = np.vecdot(steps[:-1], steps[1:]) < REVERSAL * lengths[:-1] * lengths[1:]
    return line[: turns.argmax() + 2] if turns.any() else line


def _seeds(first: Floats, last: Floats, velocities: Floats, cells: Indices) -> Floats:
    """`COUNT` points on edges, each of which stands for an equal share of the water that enters.

    Water enters through edges on the boundary, and through those by which it leaves a cell with a
    source. The arguments have a row for each edge of each cell: its ends, its velocity, its cell.
    """
    middles, along = (first + last) / 2, last - first
    sums = np.column_stack([np.bincount(cells, x) for x in middles.T])
    centres = (sums / np.bincount(cells)[:, None])[cells]
    normals = along[:, ::-1] * [1, -1]
    fluxes = np.vecdot(normals, velocities) * np.sign(np.vecdot(normals, middles - centres))
    leaving, gained = fluxes.clip(min=0), np.bincount(cells, fluxes).clip(min=0)
    outflows = np.bincount(cells, leaving)
    weights = leaving * (gained / np.where(outflows > 0, outflows, 1))[cells]
    gaps = KDTree(middles).query(middles, k=2)[0][:, 1]
    weights += (-fluxes).clip(min=0) * (gaps > SAME_EDGE * np.linalg.norm(along, axis=1))
    if not weights.any():
        return first[:0]

    # Going round the middle of the picture keeps neighbours together, on any number of ranks.
    order = np.lexsort((np.hypot(*middles.T), np.arctan2(*middles.T)))
    totals = np.cumsum(weights[order])
    shares = (np.arange(COUNT) + 0.5) / COUNT * totals[-1]
    edges = order[places := np.searchsorted(totals, shares)]
    rest = (totals[places] - shares) / weights[edges]
    is_clockwise = np.vecdot(normals[edges], middles[edges]) < 0
    seeds = first[edges] + np.where(is_clockwise, 1 - rest, rest)[:, None] * along[edges]
    return seeds + INWARDS * (centres[edges] - seeds)


def _in_space(rows: Floats) -> Floats:
    return np.pad(rows, [(0, 0), (0, 1)]).astype(float)
