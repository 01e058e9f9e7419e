"""How a domain is seen: flat, or as three slices from above one corner."""

from itertools import combinations, product
from typing import ClassVar

import numpy as np
from matplotlib.axes import Axes

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.pictures.panel import Panel

NAMES = ("$x$", "$y$", "$z$")
#: Slices move by this share of the extent: one along cells' faces would cut both sides or neither.
NUDGE = 1e-6
#: The azimuth and the elevation of the eye in an oblique view, in degrees.
EYE = -55, 28


class View:
    """A parallel projection of the bounding box. Thin sides are stretched until they can be seen.

    Attributes:
        normals: The axes across which the domain is sliced; none in 2-D.
        through: The point that the slices pass through.
        edges: Lines to draw with the field, with shape ``(lines, 2, 3)``.
        size: The width and height of the projection. The larger one is 1.
    """

    #: The least share of the longest side that another is drawn with.
    _thinnest: ClassVar[float]
    #: The width and height of the picture, over those of the projected box.
    _room: ClassVar[tuple[float, float]]

    def __init__(self, panel: Panel, axes: Floats, normals: list[int]) -> None:
        self.lower, self.upper = panel.field.bounds
        self.normals, self.edges = normals, np.empty((0, 2, 3))
        extent, centre = self.upper - self.lower, (self.lower + self.upper) / 2
        through = (centre if panel.through is None else panel.through) + NUDGE * extent
        self.through = np.minimum(through, self.upper - NUDGE * extent)
        longest = extent[np.abs(axes[:2]).any(axis=0)].max()
        drawn = np.clip(extent / longest, self._thinnest, 1)
        matrix = axes * drawn / np.where(extent > 0, extent, 1)
        size = np.abs(matrix[:2]) @ extent * self._room
        self._matrix, self._centre, self.size = matrix / size.max(), centre, size / size.max()

    def project(self, points: Floats) -> Floats:
        """Positions to the right of the picture's centre, above it, and towards the eye."""
        return (points - self._centre) @ self._matrix.T


class Flat(View):
    """A 2-D domain, or one slice of a 3-D one, with the first axis to the right."""

    _thinnest, _room = 1 / 5, (1, 1)

    def __init__(self, panel: Panel) -> None:
        normal = 2 if panel.normal is None else panel.normal
        self._shown = [axis for axis in range(3) if axis != normal]
        normals = [] if panel.normal is None else [normal]
        super().__init__(panel, np.eye(3)[[*self._shown, normal]], normals)

    def frame(self, axes: Axes, image: Floats, labels: Labels) -> None:
        """Put the rendered image in some axes, with coordinates."""
        right, up = self._shown
        box = self.lower[right], self.upper[right], self.lower[up], self.upper[up]
        axes.imshow(image, extent=box, aspect="auto")
        axes.set_xlabel(labels.with_unit(NAMES[right], "length"), labelpad=1)
        if "length" in labels.units:
            axes.set_ylabel(labels.with_unit(NAMES[up], "length"), labelpad=2)
        else:
            axes.set_ylabel(NAMES[up], labelpad=6, rotation=0, va="center")
        axes.locator_params(nbins="auto", steps=[1, 2, 5, 10])
        axes.ticklabel_format(scilimits=(-3, 5))


class Oblique(View):
    """Three slices in their bounding box, with z upwards."""

    _thinnest, _room = 1 / 3, (1.28, 1.02)

    def __init__(self, panel: Panel) -> None:
        turn, tilt = np.radians(EYE)
        eye = np.array([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)])
        right = np.array([-np.sin(turn), np.cos(turn), 0])
        super().__init__(panel, np.array([right, np.cross(eye, right), eye]), [0, 1, 2])
        # On the lattice of lower, middle and upper coordinates: the edges of the slices, the lines
        # where they cross, and the edges of the box but for those at the corner nearest to the eye.
        nodes = [node for node in product(range(3), repeat=3) if node != (2, 0, 2)]
        lines = [
            (a, b) for a, b in combinations(nodes, 2) if sorted(np.subtract(b, a)) == [0, 0, 2]
        ]
        self.edges = np.array([self.lower, self.through, self.upper])[np.array(lines), range(3)]

    def frame(self, axes: Axes, image: Floats, labels: Labels) -> None:
        """Put the rendered image in some axes, with the range of each axis along an edge."""
        width, height = self.size / 2
        axes.imshow(image, extent=(-width, width, -height, height), aspect="auto")
        axes.set_axis_off()
        # For each axis: the corner where its edge starts, and the way out of the box.
        for axis, (start, outward) in enumerate(
            [((0, 0, 0), (-0.4, -1)), ((1, 0, 0), (0.9, -0.8)), ((0, 0, 0), (-1, 0))]
        ):
            ends = np.where([start, start + np.eye(3)[axis]], self.upper, self.lower)
            first, last = self.project(ends)[:, :2]
            name = labels.with_unit(NAMES[axis], "length")
            texts = f"{ends[0, axis]:.4g}", name, f"{ends[1, axis]:.4g}"
            for place, text in zip((0.05, 0.5, 0.95), texts, strict=True):
                axes.annotate(
                    text,
                    first + place * (last - first),
                    xytext=5 * np.array(outward),
                    textcoords="offset points",
                    ha="left" if outward[0] > 0 else "right",
                    va="top" if outward[1] else "center",
                )


def view_of(panel: Panel) -> Flat | Oblique:
    """The view of a panel: oblique for a 3-D field with no ``normal``, and otherwise flat."""
    solid = np.ptp(panel.field.points[:, 2]) > 0
    return Oblique(panel) if solid and panel.normal is None else Flat(panel)
