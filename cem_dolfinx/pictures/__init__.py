"""Pictures in one call each, without a screen. All ranks make the call; the first one draws.

PyVista cuts and renders the fields, and Matplotlib frames them. Both are imported on the first
rank only, when it first draws.
"""

from cem_dolfinx.pictures.animation import Animation
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.pictures.opengl import RenderError
from cem_dolfinx.pictures.stills import (
    basis_function,
    correctors,
    eigenfunctions,
    indicators,
    medium,
    slices,
    solution,
)

__all__ = [
    "Animation",
    "Labels",
    "RenderError",
    "basis_function",
    "correctors",
    "eigenfunctions",
    "indicators",
    "medium",
    "slices",
    "solution",
]
