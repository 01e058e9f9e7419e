"""Streamlines over a flat panel, from the velocity at the midpoints of the cells."""

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from cem_dolfinx.pictures.panel import Panel
from cem_dolfinx.pictures.views import View

#: The velocity is sampled at so many points along each side.
SAMPLES = 240


def draw_streamlines(axes: Axes, panel: Panel, view: View) -> None:
    """Draw those of the x and y components; in 3-D, in the slice across z."""
    assert panel.velocities is not None
    extent = np.where(view.upper > view.lower, view.upper - view.lower, 1)
    corners = (panel.field.points[panel.field.cells] - view.lower) / extent
    middles, reaches = corners.mean(axis=1), np.ptp(corners, axis=1)
    unit = (np.arange(SAMPLES) + 0.5) / SAMPLES
    height = (view.through[2] - view.lower[2]) / extent[2]
    points = np.stack(np.broadcast_arrays(*np.meshgrid(unit, unit), height), axis=2)
    nearest = KDTree(middles).query(points)[1]
    outside = (np.abs(points - middles[nearest]) > 0.7 * reaches[nearest])[..., :2].any(axis=2)
    u, v = (np.ma.masked_where(outside, panel.velocities[nearest, axis]) for axis in (0, 1))
    x, y = (view.lower[axis] + extent[axis] * unit for axis in (0, 1))
    with np.errstate(all="ignore"):
        axes.autoscale(False)
        axes.streamplot(x, y, u, v, density=0.9, color="white", linewidth=0.6, arrowsize=0.7)
