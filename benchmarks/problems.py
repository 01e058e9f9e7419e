"""The problems that the benchmarks solve."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.case import build_domain, build_problem, read_case

COMM = MPI.COMM_WORLD
EXAMPLES = Path(str(files("cem_dolfinx"))) / "examples"
#: The names of the `transient` problems.
RUNS = (
    "heating from one side",
    "a spill",
    "a well",
    "a plume",
    "a passing pulse",
    "a moving source",
    "a reaction front",
)
G = "x**2 + exp(x*y)"
EDDIES = ["cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"]
CROSS = "min(abs(x - 0.5), abs(y - 0.5)) < 1/8 and max(abs(x - 0.5), abs(y - 0.5)) < 3/8"


def channels(
    cells: int,
    dim: int = 2,
    contrast: float = 1e4,
    g: str = G,
    domain: cem.Domain | None = None,
    **changes: Any,
) -> cem.Problem:
    """The paper's Example 1 on our medium, whose rough background makes every element differ."""
    given = {
        "diffusion": cem.channel_medium([cells] * dim, contrast=contrast, roughness=0.3),
        "velocity": EDDIES + [0] * (dim - 2),
        "source": CROSS,
        "boundary": [cem.Boundary("all", "dirichlet", g)],
    }
    return cem.Problem(domain or cem.box_mesh(COMM, [cells] * dim), **given | changes)


def vortex(speed: float) -> list[str]:
    """One vortex that fills the unit square."""
    return [f"{speed}*sin(pi*x)*cos(pi*y)", f"-{speed}*cos(pi*x)*sin(pi*y)"]


def unstructured() -> cem.Problem:
    """Diffusion through the channel medium on the triangles around a cylinder."""
    domain = cem.read_mesh(EXAMPLES / "cylinder.msh", COMM)
    ends = [cem.Boundary("inlet", "dirichlet", 1), cem.Boundary("outlet", "dirichlet", 0)]
    return cem.Problem(domain, diffusion=cem.channel_medium((48, 48)), source=1, boundary=ends)


def spe10(path: str, refinement: int = 1) -> cem.Problem:
    """Flow along y through one or more layers of SPE10, from a file of their permeability."""
    field = cem.read_field(Path(path))
    return _reservoir(field.shape, field, refinement)


def whole_spe10(path: str, window: int | None = None) -> cem.Problem:
    """The same through all of SPE10, or a corner of it, from an ``.npz`` of ``kx`` and ``kz``."""
    with np.load(path) as arrays:
        kx, kz = (arrays[key][:window, :window, :window].astype(float) for key in ("kx", "kz"))
    return _reservoir(kx.shape, [kx, kx, kz], 1)


def _reservoir(shape: tuple[int, ...], diffusion: Any, refinement: int) -> cem.Problem:
    cells = np.array(shape[::-1])
    size = cells * [20.0, 10.0, 2.0][: len(shape)]
    mesh = cem.box_mesh(COMM, (refinement * cells).tolist(), size=size.tolist())
    ends = [cem.Boundary("bottom", "dirichlet", 1), cem.Boundary("top", "dirichlet", 0)]
    return cem.Problem(mesh, diffusion=diffusion, boundary=ends)


def convective(name: str, cells: int, diffusion: float) -> cem.Problem:
    """Flows that need SUPG: with an inner layer, a boundary layer, closed streamlines, channels."""
    leaving = cem.Boundary(["right", "top"], "outflow")
    given: dict[str, Any] = {
        "inner layer": {"boundary": [cem.Boundary("all", "dirichlet", "y > 0.3"), leaving]},
        "boundary layer": {"source": 1, "boundary": [cem.Boundary("all", "dirichlet", 0)]},
        "vortex": {"velocity": vortex(1), "boundary": [cem.Boundary("all", "dirichlet", "x")]},
        "channels": {
            "diffusion": diffusion * cem.channel_medium((cells, cells)),
            "source": 1,
            "boundary": [cem.Boundary("all", "dirichlet", "x"), leaving],
        },
    }[name]
    common = {"diffusion": diffusion, "velocity": [0.8, 0.6], "stabilization": "supg"}
    return cem.Problem(cem.box_mesh(COMM, (cells, cells)), **common | given)


def example(name: str) -> cem.Problem:
    """The problem of an example that the package ships."""
    case = read_case(EXAMPLES / f"{name}.toml")
    return build_problem(case, build_domain(case))


def main_run(cells: int, steps: int, schedule: str = "exp(-t)") -> cem.Problem:
    """The main case in time, from u = g, with the boundary values g(x) times a schedule."""
    return channels(cells, g=f"({G})*({schedule})", time=cem.Time(1, steps, G))


def tracer(cells: int, steps: int) -> cem.Problem:
    """A slug of tracer in a quarter five-spot with channels, by upwind steps."""
    mesh, medium = cem.box_mesh(COMM, (cells, cells), size=(200, 200)), (cells, cells)
    wells = [cem.Well("injector", (1, 1), 8), cem.Well("producer", (199, 199), -8)]
    flow = cem.Problem(
        mesh, diffusion=cem.channel_medium(medium, contrast=100, roughness=0.5), wells=wells
    )
    return cem.Problem(
        flow.domain,
        capacity=0.2,
        diffusion=0,
        velocity=cem.FineSpace(flow).solve().darcy_velocity(),
        stabilization="upwind",
        wells=[cem.Well("injector", value="t <= 400")],
        time=cem.Time(1200, steps),
    )


def transient(name: str, cells: int, steps: int | None = None) -> cem.Problem:
    """Runs in which Galerkin steps are poor. The last two have no few shapes to respond to."""
    cold, heated = cem.Boundary("all", "dirichlet", 0), cem.Boundary("left", "dirichlet", 1)
    flow = {"diffusion": 1e-3, "velocity": [0.8, 0.6], "stabilization": "supg"}
    leaving = cem.Boundary(["right", "top"], "outflow")
    well = f"0.5 < x < 0.5 + 1/{cells} and 0.5 < y < 0.5 + 1/{cells}"
    pulse = cem.Boundary("left", "dirichlet", "(t <= 0.1)*sin(pi*y)")
    given: dict[str, Any] = {
        "heating from one side": {"boundary": [heated], "time": cem.Time(0.05, 200)},
        "a spill": {"time": cem.Time(0.05, 200, "exp(-200*((x - 0.4)^2 + (y - 0.5)^2))")},
        "a well": {"source": well, "time": cem.Time(0.05, 200)},
        "a plume": flow | {"source": well, "boundary": [cold, leaving], "time": cem.Time(1, 200)},
        "a passing pulse": flow | {"boundary": [cold, pulse, leaving], "time": cem.Time(2, 200)},
        "a moving source": {
            "source": "exp(-500*((x - 0.2 - 6*t)^2 + (y - 0.5)^2))",
            "time": cem.Time(0.1, 50),
        },
        "a reaction front": {
            "diffusion": 1e-2,
            "reaction": "25*u*(1 - u)",
            "boundary": [heated],
            "time": cem.Time(0.7, 50, "1/(1 + exp(50*(x - 0.1)))"),
        },
    }[name]
    given["time"] = given["time"].with_steps(steps or given["time"].steps)
    common = {"diffusion": cem.channel_medium((cells, cells)), "boundary": [cold]}
    return cem.Problem(cem.box_mesh(COMM, (cells, cells)), **common | given)
