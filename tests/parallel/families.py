"""Families that several test modules use, and their members as a user would state them by hand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from dolfinx.mesh import locate_entities
from models import FLOW, POINTS, SOURCE, mixed
from mpi4py import MPI
from scipy.interpolate import RegularGridInterpolator

import cem_dolfinx as cem

ENDS = [cem.Boundary("left", "dirichlet", 1.0), cem.Boundary("right", "dirichlet", 0.0)]
CELLS = 36
MEDIUM = cem.channel_medium((CELLS, CELLS), contrast=1e3, roughness=0.2)
HALVES = "x + y/2 > 0.75"


def midpoints(shape):
    """The coordinates x, y and perhaps z of the midpoints of an array over the unit box."""
    return np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")[::-1]


def between(values, pilots, shape):
    """The multiplier of some pilots on an array of cells, by SciPy."""
    axes = [np.linspace(0, 1, count) for count in pilots[::-1]]
    interpolate = RegularGridInterpolator(axes, np.reshape(values, pilots[::-1]))
    return interpolate(tuple(midpoints(shape)[::-1]))


def halves(values, shape=MEDIUM.shape):
    x, y, *_ = midpoints(shape)
    return np.where(x + y / 2 > 0.75, values[1], values[0])


@cache
def mesh(*cells, **options):
    return cem.box_mesh(MPI.COMM_WORLD, cells, **options)


@dataclass(eq=False)
class Model:
    """Some parameters, and a function that states each member without the family's code."""

    problem: Callable
    parameters: list
    size: int
    fluxes: list
    probes: list = field(default_factory=lambda: POINTS)
    settings: dict = field(default_factory=lambda: {"coarse": (9, 9)})

    @property
    def values(self):
        return np.exp(0.6 * np.sin(2.0 + 5 * np.arange(self.size)))

    @property
    def outputs(self):
        return {"probes": self.probes, "fluxes": self.fluxes}

    def read(self, solution):
        return np.append(solution.probe(self.probes), [*map(solution.flux, self.fluxes)])

    def by_hand(self, values):
        """The outputs of a member from a `FineSpace`, as ``[step, output]``."""
        space = cem.FineSpace(problem := self.problem(values))
        return np.array([*map(self.read, space.steps() if problem.time else [space.solve()])])


def heads(v, **changes):
    diffusion = MEDIUM * between(v, (4, 3), MEDIUM.shape)
    return cem.Problem(mesh(CELLS, CELLS), diffusion=diffusion, boundary=ENDS, **changes)


def everything(v):
    """Every type of boundary and of parameter, in a flow."""
    x, y = midpoints(MEDIUM.shape)
    return cem.Problem(
        mesh(CELLS, CELLS),
        diffusion=MEDIUM * between(v[:4], (2, 2), MEDIUM.shape) * halves(v[4:6]),
        velocity=FLOW,
        decay=3 * v[6],
        source=40 * x * (1 - y) * halves(v[7:9]),
        wells=[cem.Well("pump", (0.3, 0.6), -2 * v[9]), cem.Well("other", (0.7, 0.2), 1.0)],
        boundary=mixed(),
    )


def pumping(v, scheme="sdirk2"):
    """A run from an uneven start, with data that changes in time, on growing steps."""
    rate = cem.Series([0, 0.02, 0.1], np.array([-1, -3, -2]) * v[7])
    return cem.Problem(
        mesh(CELLS, CELLS),
        diffusion=MEDIUM * between(v[:4], (2, 2), MEDIUM.shape),
        capacity=2 * halves(v[4:6]),
        decay=v[6],
        source="sin(20*t)*x",
        wells=[cem.Well("pump", (0.3, 0.6), rate)],
        boundary=[
            cem.Boundary("left", "dirichlet", "1 + 3*t*y"),
            cem.Boundary("right", "robin", "t", coefficient=4),
        ],
        time=cem.Time(0.1, 6, "1 - x**2/2", growth=1.3, scheme=scheme),
    )


def carried(v):
    return cem.Problem(
        mesh(CELLS, CELLS),
        diffusion=0.1 * halves(v[:2]),
        capacity=v[2],
        velocity=["0.5 + y", 0.0],
        boundary=[
            cem.Boundary("left", "dirichlet", "sin(pi*y)*t"),
            cem.Boundary("right", "outflow"),
        ],
        time=cem.Time(1.0, 5, scheme="euler"),
    )


def screened(v):
    """A tensor in 3-D, with a well whose cells share its rate as they conduct."""
    x, y, z = midpoints(shape := (12, 12, 12))
    kappa = np.exp(2 * np.sin(9 * z + 3 * x) * np.cos(4 * y)) * between(v[:8], (2, 2, 2), shape)
    return cem.Problem(
        mesh(*shape),
        diffusion=[kappa, kappa, kappa / 4],
        wells=[cem.Well("screen", (0.45, 0.55, 0.1), v[8], to=(0.45, 0.55, 0.9))],
        boundary=ENDS,
    )


def closed(v):
    """Two wells in a closed box, where the mean of u is 0."""
    return cem.Problem(
        mesh(CELLS, CELLS),
        diffusion=MEDIUM * between(v, (2, 2), MEDIUM.shape),
        wells=[cem.Well("in", (0.1, 0.1), 1.0), cem.Well("out", (0.9, 0.85), -1.0)],
    )


def quadratic(v):
    diffusion = {"degree": 2, "diffusion": f"where(x > 0.5, {v[1]}, {v[0]})", "source": SOURCE}
    return cem.Problem(mesh(12, 12, cell_type="triangle"), boundary=ENDS, **diffusion)


@cache
def aquifer():
    """A domain with a corner left out and a plane inside, and a Darcy flow between two wells."""
    plane = locate_entities(mesh(CELLS, CELLS), 1, lambda x: np.isclose(x[0], 0.5))
    sides = {"plane": plane}
    for side, at in (("left", 0), ("right", 1)):
        sides[side] = locate_entities(mesh(CELLS, CELLS), 1, lambda x, a=at: np.isclose(x[0], a))
    domain = cem.Domain(mesh(CELLS, CELLS), boundaries=sides).restricted("x < 0.75 or y > 0.25")
    wells = [cem.Well("in", (0.2, 0.2), 1.0), cem.Well("out", (0.8, 0.8), -1.0)]
    flow = cem.Problem(domain, diffusion=1, wells=wells)
    return domain, cem.FineSpace(flow).solve().darcy_velocity()


def dispersed(v):
    domain, velocity = aquifer()
    return cem.Problem(
        domain,
        diffusion=0.05 * between(v[:4], (2, 2), MEDIUM.shape),
        capacity=0.3 * between(v[4:8], (2, 2), MEDIUM.shape),
        source=cem.Separable([(between(v[8:], (2, 2), MEDIUM.shape), "5*t")]),
        velocity=velocity,
        dispersivity=(0.1, 0.02),
        wells=[cem.Well("in", value=1)],
        boundary=[cem.Boundary("left", "robin", coefficient=1, where="y > 0.5", name="leak")],
        time=cem.Time(0.3, 4),
    )


PILOTS = cem.Parameter("diffusion", pilots=(2, 2))
MODELS = {
    "heads": Model(heads, [cem.Parameter("diffusion", pilots=(4, 3))], 12, ["left", "right"]),
    "everything": Model(
        everything,
        [
            PILOTS,
            cem.Parameter("diffusion", zones=HALVES),
            cem.Parameter("decay"),
            cem.Parameter("source", zones=HALVES),
            cem.Parameter("pump"),
        ],
        10,
        ["top", "left", "right", "bottom", "pump"],
    ),
    "pumping": Model(
        pumping,
        [
            PILOTS,
            cem.Parameter("capacity", zones=HALVES),
            cem.Parameter("decay"),
            cem.Parameter("pump"),
        ],
        8,
        ["left", "right", "pump"],
    ),
    "carried": Model(
        carried,
        [cem.Parameter("diffusion", zones=HALVES), cem.Parameter("capacity")],
        3,
        ["left", "right"],
    ),
    "screened": Model(
        screened,
        [cem.Parameter("diffusion", pilots=2), cem.Parameter("screen")],
        9,
        ["left", "screen"],
        [[0.2, 0.3, 0.4], [0.8, 0.7, 0.9], [0.6, 0.2, 0.1]],
        {"coarse": (4, 4, 4)},
    ),
    "dispersed": Model(
        dispersed,
        [cem.Parameter(of, pilots=2) for of in ("diffusion", "capacity", "source")],
        12,
        ["out", "in", "leak", "plane"],
    ),
    "closed": Model(closed, [PILOTS], 4, ["in"]),
    "quadratic": Model(
        quadratic,
        [cem.Parameter("diffusion", zones="x > 0.5")],
        2,
        ["left"],
        settings={"coarse": 16},
    ),
}


@cache
def family(name, method="multiscale"):
    model = MODELS[name]
    settings = model.settings if method == "multiscale" else {}
    problem = model.problem(np.ones(model.size))
    return cem.Family(problem, model.parameters, method=method, **settings)
