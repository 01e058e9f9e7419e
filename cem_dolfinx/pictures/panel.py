"""What one panel of a picture shows."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Literal, NamedTuple

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.gathered import Gathered

type Scale = Literal["linear", "signed", "log", "decay"]


class Outline(NamedTuple):
    """Lines around the sets of cells that have one label."""

    labels: Gathered
    colour: str = "#707070"
    width: float = 0.5  # in points


class WellMark(NamedTuple):
    """A well in a picture: its name, its x and y, and whether it adds rather than pumps."""

    name: str
    point: Floats
    injects: bool


@dataclass(frozen=True)
class Panel:
    """A field in colours, with a title, axes and a colour bar.

    Args:
        title: The heading, which may hold Matplotlib's mathematics.
        field: The function whose values give the colours.
        colours: The name of a Matplotlib colour map.
        scale: ``"signed"`` puts zero in the middle. ``"log"`` and ``"decay"`` show the magnitude,
            the first with zeros left grey, the second over its top decades only.
        limits: The smallest and largest value, if not the field's.
        contours: Whether to draw level lines.
        outlines: Drawn over the field, each over those before it.
        through: In 3-D, the point where the three slices meet; by default the centre.
        normal: In 3-D, an axis: only the slice across it is shown, flat.
        levels: The values of dark level lines, which the colour bar shows too.
        velocity: Its x and y components on one mesh, for streamlines over a panel flat in x and y.
        wells: Marked on a panel that is flat in x and y; beside streamlines, with their names.
        sites: Points to mark on a 2-D field, a row for each.
    """

    title: str
    field: Gathered
    _: KW_ONLY
    colours: str = "viridis"
    scale: Scale = "linear"
    limits: tuple[float, float] | None = None
    contours: bool = False
    outlines: Sequence[Outline] = ()
    through: Floats | None = None
    normal: int | None = None
    levels: Sequence[float] = ()
    velocity: Sequence[Gathered] = ()
    wells: Sequence[WellMark] = ()
    sites: Floats | None = None

    @property
    def is_clipped(self) -> bool:
        """Whether the field goes beyond the limits on both sides."""
        low, high = self.limits or (-inf, inf)
        return bool(self.field.values.min() < low and self.field.values.max() > high)


class Chart(NamedTuple):
    """Named curves over time, in the place of a panel, and perhaps a time to mark."""

    title: str
    times: Floats
    curves: Mapping[str, Floats]
    marked: float | None = None
