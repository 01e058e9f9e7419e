"""From a case to its mesh, its problem and its multiscale space."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.fields import Fields
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import naming
from cem_dolfinx.mesh.box import box_mesh
from cem_dolfinx.problem.boundary import Boundary
from cem_dolfinx.problem.darcy_velocity import DarcyVelocity
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.problem.exchanges import Exchange
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.wells import Well
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.readers.meshes.read import read_mesh, require_boundary
from cem_dolfinx.spaces.fine import FineSpace
from cem_dolfinx.spaces.multiscale import MultiscaleSpace
from cem_dolfinx.spaces.speed import choose_space

type AnySpace = MultiscaleSpace | FineSpace
#: A dictionary that takes a line about each field file that is read, by its key in the case.
type Notes = dict[str, str] | None

#: The keys of ``[time]`` that only the reference solve reads.
REFERENCE_KEYS = ("reference_steps", "reference_scheme")


def build_domain(case: Case, comm: MPI.Comm = MPI.COMM_WORLD, *, notes: Notes = None) -> Domain:
    """The active cells of a case, spread over the ranks. ``notes`` takes a line for each file."""
    mesh = case["mesh"]
    if "file" in mesh:
        facets = case.path(mesh["facets"]) if "facets" in mesh else None
        with naming("mesh.file"):
            domain = read_mesh(case.path(mesh["file"]), comm, facets=facets)
    else:
        domain = Domain(box_mesh(comm, **without(mesh, "degree", "active")))
    if "active" not in mesh:
        return domain
    return domain.restricted(Fields(case, domain, notes).field("mesh.active", mesh["active"]))


def build_problem(
    case: Case,
    domain: Domain,
    *,
    fine: bool = False,
    progress: Progress = silent,
    notes: Notes = None,
) -> Problem:
    """The problem of a case on a mesh.

    A Darcy velocity is solved for here, on the same mesh, and always in its fine space: nothing
    less gets small fluxes right. So ``fine`` and ``progress`` change nothing.
    """
    if "file" in case["mesh"]:
        for index, entry in enumerate(case["boundary"]):
            with naming(f"boundary[{index}].on"):
                for name in entry["on"]:
                    require_boundary(case.path(case["mesh"]["file"]), domain, name)
    equation = dict(case["equation"])
    if case.flow:
        scale = equation["velocity"].get("scale", 1.0)
        domain, equation["velocity"] = _darcy_flow(case.flow, scale, domain, notes)
    fields = Fields(case, domain, notes)
    equation = fields.of("equation", equation)
    boundary = [
        Boundary(**fields.of(f"boundary[{index}]", entry))
        for index, entry in enumerate(case["boundary"])
    ]
    time = fields.of("time", without(case["time"], *REFERENCE_KEYS))
    wells = [Well(**fields.of(f"well[{index}]", well)) for index, well in enumerate(case["well"])]
    exchanges = [
        Exchange(**fields.of(f"exchange[{index}]", entry))
        for index, entry in enumerate(case["exchange"])
    ]
    return Problem(
        domain,
        **equation,
        wells=wells,
        exchanges=exchanges,
        boundary=boundary,
        degree=case["mesh"].get("degree", 1),
        time=Time(**time) if time else None,
    )


def build_space(
    case: Case, problem: Problem, *, file: Path | None = None, progress: Progress = silent
) -> MultiscaleSpace:
    """The offline stage, with the case's ``[multiscale]`` and ``[petsc]``.

    Args:
        case: The case.
        problem: The case's problem, from `build_problem`.
        file: Where to load the space from or, if there is no such file, to save it. Enrichment
            depends on the data, so it follows afterwards and is not saved.
        progress: Told how far the long loops are.
    """
    # What a case leaves out is its default, and not whatever a saved space has.
    options: dict[str, Any] = {"preset": "default", "tolerance": None}
    options |= case.settings
    options |= {"petsc_options": case["petsc"], "progress": progress}
    if file and problem.comm.bcast(file.exists()):
        space = MultiscaleSpace.load(file, problem, **options)
    else:
        space = MultiscaleSpace(problem, **options)
        if file:
            space.save(file)
    return _enriched(case, space)


def space_for(
    case: Case, problem: Problem, method: str, file: Path | None, progress: Progress
) -> AnySpace:
    """The space of a method. With a ``file``, the automatic one is multiscale."""
    if method == "fine":
        tolerance = case["solver"].get("tolerance")
        return FineSpace(problem, tolerance=tolerance, petsc_options=case["petsc"])
    if method == "multiscale" or file:
        return build_space(case, problem, file=file, progress=progress)
    space = choose_space(problem, **case.settings, petsc_options=case["petsc"], progress=progress)
    return _enriched(case, space) if isinstance(space, MultiscaleSpace) else space


def _enriched(case: Case, space: MultiscaleSpace) -> MultiscaleSpace:
    if rounds := case["multiscale"].get("enrich"):
        space.enrich(rounds=rounds)
    return space


def fine_space(case: Case, problem: Problem) -> FineSpace:
    """The fine space without a tolerance, and with the case's ``[petsc]``."""
    return FineSpace(problem, petsc_options=case["petsc"])


def without(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    """A copy of a table without some keys."""
    return {key: value for key, value in table.items() if key not in keys}


def _darcy_flow(
    flow: Case, scale: float, domain: Domain, notes: Notes
) -> tuple[Domain, DarcyVelocity]:
    """Solve a flow case. Return the domain less the flow's pockets, and −scale·A∇p."""
    own: dict[str, str] = {}
    with naming("equation.velocity.darcy"):
        problem = build_problem(flow, domain, notes=own)
        velocity = fine_space(flow, problem).solve().darcy_velocity(scale)
    if notes is not None:
        notes |= {f"darcy {key}": line for key, line in own.items()}
    return problem.domain, velocity
