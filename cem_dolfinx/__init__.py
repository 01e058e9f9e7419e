"""CEM-GMsFEM for convection-diffusion in high-contrast media, on FEniCSx."""

from cem_dolfinx import _stack  # noqa: F401
from cem_dolfinx.calibration.fit import Calibration
from cem_dolfinx.calibration.search import calibrate
from cem_dolfinx.errors import AccuracyWarning, InputError, SolveError
from cem_dolfinx.family.family import Family
from cem_dolfinx.family.member import Member
from cem_dolfinx.family.members.parameter import Parameter
from cem_dolfinx.fields.scalar import Raster, Separable
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.media import channel_medium
from cem_dolfinx.mesh.box import box_mesh
from cem_dolfinx.online.outputs.budget import Budget
from cem_dolfinx.online.outputs.solution import Solution, Solutions, run_budget, run_error
from cem_dolfinx.problem.boundary import Boundary
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.problem.exchanges import Exchange
from cem_dolfinx.problem.problem import Load, Problem
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.wells import Well
from cem_dolfinx.readers.field import read_field
from cem_dolfinx.readers.meshes.read import read_mesh
from cem_dolfinx.readers.raster import read_raster
from cem_dolfinx.readers.time_series import read_series
from cem_dolfinx.spaces.fine import FineSpace
from cem_dolfinx.spaces.multiscale import MultiscaleSpace
from cem_dolfinx.spaces.plan import Plan
from cem_dolfinx.spaces.speed import choose_space

__all__ = [
    "AccuracyWarning",
    "Boundary",
    "Budget",
    "Calibration",
    "Domain",
    "Exchange",
    "Family",
    "FineSpace",
    "InputError",
    "Load",
    "Member",
    "MultiscaleSpace",
    "Parameter",
    "Plan",
    "Problem",
    "Raster",
    "Separable",
    "Series",
    "Solution",
    "Solutions",
    "SolveError",
    "Time",
    "Well",
    "box_mesh",
    "calibrate",
    "channel_medium",
    "choose_space",
    "read_field",
    "read_mesh",
    "read_raster",
    "read_series",
    "run_budget",
    "run_error",
]
