"""From values to colours: ranges that stay readable, also where a field is constant."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from PIL import Image

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.panel import Panel

#: The colour of values that the scale does not have: NaN, and zero on a ``log`` one.
BLANK = "#e4e4e4"
#: A ``decay`` scale spans at most this many powers of ten, so that rounding takes no colours.
DECAY_DECADES = 12
#: A field whose range is below this share of its size is constant but for rounding.
ROUNDING = 1e-11
#: How many of a GIF's 256 colours are greys, for the text.
GREYS = 32


class Colours(ScalarMappable):
    """The colour map of a panel, and its range."""

    def __init__(self, panel: Panel) -> None:
        self._logarithmic = panel.scale in ("log", "decay")
        self._zero = 0.0 if panel.scale == "decay" else np.nan
        values = self._shown(np.asarray(panel.limits or panel.field.values, float))
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (float(self._logarithmic),) * 2
        if panel.scale == "signed":
            low, high = -max(-low, high), max(-low, high)
        elif panel.scale == "decay":
            low = max(low, high / 10**DECAY_DECADES)
        #: The value of a field that is constant but for rounding, else None.
        self.constant = float(high) if high - low <= ROUNDING * abs(high) else None
        if self.constant is not None:
            low, high = sorted((high / 2, high * 2)) if high else (-1.0, 1.0)
        norm = LogNorm(low, high) if self._logarithmic else Normalize(low, high)
        super().__init__(norm, colormaps[panel.colours])

    def fractions(self, values: Floats) -> Floats:
        """The places of values on the colour bar, from 0 to 1; NaN for those without one."""
        shown = self._shown(values)
        fractions = np.ma.filled(self.norm(np.where(np.isfinite(shown), shown, np.nan)), np.nan)
        return np.where(np.isnan(fractions) & (values == 0), self._zero, fractions)

    def _shown(self, values: Floats) -> Floats:
        return np.where(values == 0, np.nan, np.abs(values)) if self._logarithmic else values


def palette(colours: str) -> Image.Image:
    """The 256 colours of a GIF: those of a colour map, and greys for the text."""
    table = colormaps[colours](np.linspace(0, 1, 256 - GREYS), bytes=True)[:, :3]
    greys = np.linspace(0, 255, GREYS).astype(np.uint8).repeat(3)
    image = Image.new("P", (1, 1))
    image.putpalette(table.tobytes() + greys.tobytes())
    return image
