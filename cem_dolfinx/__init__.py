"""CEM-GMsFEM for convection-diffusion in high-contrast media, on FEniCSx."""

from cem_dolfinx import _stack  # noqa: F401
