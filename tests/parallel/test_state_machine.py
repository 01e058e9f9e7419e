"""Whatever is done to a space, in any order, it answers as a problem and a space made anew do.

The space under test is built on functions and constants that keep changing. Its twin is built for
each answer, from plain numbers and arrays. ``CEM_MACHINE_EXAMPLES=1000`` makes the search longer.
"""

import os
from dataclasses import dataclass, replace
from functools import cache, wraps

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from models import POINTS
from mpi4py import MPI

import cem_dolfinx as cem

CELLS, STEPS = 12, 4
COARSE = {"coarse": (4, 4), "layers": 1, "patch_group": 1, "localization": "stable"}
#: The settings of each kind of space. Those with a tolerance may answer anything within it.
KINDS = {
    "fine": {},
    "fine responses": {"tolerance": 1e-7},
    "galerkin": COARSE,
    "accurate": COARSE | {"tolerance": 1e-7},
}
OUTLETS = "left", "right", "screen", "push", "pull"


@dataclass(frozen=True)
class Values:
    """The numbers that stand in the functions and constants. Patterns go by their seeds."""

    rock: int = 0
    storage: float = 1.0
    robin: float = 1.0
    speed: float = 1.0
    recharge: int = 0
    head: float = 1.0
    rate: float = 1.0
    initial: float = 1.0


CHANGES = st.one_of(
    st.tuples(st.sampled_from(["rock", "recharge"]), st.integers(0, 3)),
    st.tuples(
        st.sampled_from(["storage", "robin", "speed", "head", "rate", "initial"]),
        st.sampled_from([0.5, 2.0, 3.0]),
    ),
)
#: Other data for a steady solve, and then schedules too.
LOADS = [{}, {"source": "x*y"}, {"values": {"left": 2.0}}, {"wells": {"push": 3, "pull": -1}}]
SCHEDULES = [
    *LOADS,
    {"values": {"left": "sin(20*t)"}},
    {"wells": {"push": "t <= 0.05", "pull": "-1.0*(t > 0.05)"}},
    {"wells": {"push": "2*(t <= 0.025)", "pull": "-0.5*(t > 0.075)"}},
]


def pattern(number, sigma):
    """A field that differs from the first one in a corner alone, so that updates are local."""
    field = np.random.default_rng(0).lognormal(0, sigma, (CELLS, CELLS))
    field[:5, :8] *= np.random.default_rng(number).lognormal(0, sigma, (5, 8))
    return field


@cache
def heads():
    domain = cem.Domain(cem.box_mesh(MPI.COMM_WORLD, (CELLS, CELLS)))
    wells = [cem.Well("in", (0.1, 0.1), 1), cem.Well("out", (0.9, 0.9), -1)]
    return cem.FineSpace(cem.Problem(domain, diffusion=1, wells=wells)).solve(), domain


def problem_of(inputs, *, flows, timed):
    wells = [
        cem.Well("screen", (0.3, 0.05), inputs["rate"], to=(0.3, 0.95)),
        cem.Well("push", (0.54, 0.54), 1),
        cem.Well("pull", (0.54, 0.54), -0.5),
    ]
    flow = {"velocity": inputs["speed"], "stabilization": "upwind"} if flows else {}
    return cem.Problem(
        heads()[1],
        diffusion=inputs["rock"],
        capacity=inputs["storage"],
        source=inputs["recharge"],
        wells=wells + [cem.Well("in", value=2)] * flows,
        boundary=[
            cem.Boundary("left", "dirichlet", inputs["head"]),
            cem.Boundary("right", "robin", 1, coefficient=inputs["robin"]),
        ],
        time=cem.Time(0.1, STEPS, inputs["initial"]) if timed else None,
        **flow,
    )


def plain(values, timed):
    """Inputs that nothing can change."""
    return vars(values) | {
        "rock": pattern(values.rock, 2),
        "recharge": pattern(values.recharge, 1),
        "speed": heads()[0].darcy_velocity(values.speed),
        "rate": f"{values.rate}*(1 + t)" if timed else values.rate,
    }


class Live:
    """The same inputs as functions, constants and a callable, which `take` changes in place."""

    def __init__(self, timed):
        solution, domain = heads()
        self.grid = solution._problem.grid
        cells = fem.functionspace(domain.mesh, ("DG", 0))
        self.inputs = {name: fem.Function(cells) for name in ("rock", "recharge")}
        self.inputs |= {n: fem.Constant(domain.mesh, 1.0) for n in ("storage", "robin", "head")}
        self.inputs |= {"speed": solution.darcy_velocity(), "initial": solution.u.copy()}
        self.inputs["rate"] = (lambda t: self.values.rate * (1 + t)) if timed else 1.0
        self.timed, self.unit_speed = timed, self.inputs["speed"].x.array.copy()
        self.take(Values())

    def take(self, values):
        self.values, inputs = values if self.timed else replace(values, rate=1.0), self.inputs
        for name, sigma in (("rock", 2), ("recharge", 1)):
            field = pattern(getattr(values, name), sigma)
            inputs[name].interpolate(lambda x, f=field: f[tuple((x[1::-1] * CELLS).astype(int))])
        for name in ("storage", "robin", "head"):
            inputs[name].value = getattr(values, name)
        inputs["speed"].x.array[:] = values.speed * self.unit_speed
        inputs["initial"].x.array[:] = values.initial


def answers(solution):
    """All that a solution says of itself, as arrays."""
    budget, everywhere = solution.budget(), MPI.COMM_WORLD.allreduce
    found = {
        "probes": solution.probe(POINTS),
        "fluxes": [solution.flux(name) for name in OUTLETS],
        "budget": [budget.stored, budget.sources, budget.held, *budget.out.values()],
        "u": everywhere(solution.u.x.array.tolist()),
    }
    if solution.interval is None or solution._instant.previous:
        found["velocity"] = everywhere(solution.darcy_velocity().x.array.tolist())
    return found


def led(method):
    """The first rank tells the others each call that Hypothesis makes, as theirs would differ."""

    @wraps(method)
    def told(self, **arguments):
        is_outer, self.is_busy = not self.is_busy, True
        if is_outer and MPI.COMM_WORLD.rank == 0:
            MPI.COMM_WORLD.bcast((method.__name__, arguments))
        try:
            method(self, **arguments)
        finally:
            self.is_busy = not is_outer

    return told


def follow(folder):
    """Make the calls that the first rank tells of, until it sends None."""
    machine = Machine(folder)
    while call := MPI.COMM_WORLD.bcast(None):
        getattr(machine, call[0])(**call[1])
        if call[0] == "teardown":
            machine = Machine(folder)


class Machine(RuleBasedStateMachine):
    is_busy = False

    def __init__(self, folder):
        super().__init__()
        self.folder, self.unread, self.last_run = folder, [], None

    @initialize(kind=st.sampled_from(list(KINDS)), flows=st.booleans(), timed=st.booleans())
    @led
    def start(self, kind, flows, timed):
        self.kind, self.shape = kind, {"flows": flows, "timed": timed}
        self.live, self.is_multiscale = Live(timed), "fine" not in kind
        self.problem = problem_of(self.live.inputs, **self.shape)
        self.rebuild()

    def space_of(self, problem):
        space = cem.MultiscaleSpace if self.is_multiscale else cem.FineSpace
        return space(problem, **KINDS[self.kind])

    def twin(self):
        """A new space with the coefficients that ours was built from; and the data as it is now."""
        coefficients = {n: getattr(self.built, n) for n in ("rock", "storage", "robin", "speed")}
        first = self.enriched_for or self.live.values
        inputs = plain(replace(first, **coefficients), self.shape["timed"])
        space = self.space_of(problem_of(inputs, **self.shape))
        if self.enriched_for:
            space.enrich(fraction=0.9)
        now = plain(self.live.values, self.shape["timed"])
        data = {"source": now["recharge"], "values": {"left": now["head"]}}
        return space, data | {"wells": {"screen": now["rate"]}}

    @staticmethod
    def merged(data, other):
        return data | other | {"wells": data["wells"] | other.get("wells", {})}

    @rule(change=CHANGES, rebuild=st.booleans())
    @led
    def change_in_place(self, change, rebuild):
        self.live.take(replace(self.live.values, **dict([change])))
        if rebuild and self.is_multiscale and not self.enriched_for:
            self.space, self.built = self.space.updated(self.problem), self.live.values
        elif rebuild:
            self.rebuild()

    @rule()
    @led
    def rebuild(self):
        self.space, self.built = self.space_of(self.problem), self.live.values
        self.enriched_for = None

    @precondition(lambda self: self.is_multiscale)
    @rule()
    @led
    def save_and_load(self):
        now = self.live.values
        self.space.save(self.folder / "space.h5")
        self.live.take(self.built)
        self.space = cem.MultiscaleSpace.load(self.folder / "space.h5", self.problem)
        self.live.take(now)

    @precondition(
        lambda self: self.is_multiscale and not (self.shape["timed"] or self.enriched_for)
    )
    @rule()
    @led
    def enrich(self):
        self.enriched_for = self.live.values
        solution = self.space.enrich(fraction=0.9)
        twin, data = self.twin()
        self.unread.append(([solution], [twin.solve(**data, estimate=False)]))

    @precondition(lambda self: not self.shape["timed"])
    @rule(other=st.sampled_from(LOADS))
    @led
    def solve(self, other):
        twin, data = self.twin()
        expected = twin.solve(**self.merged(data, other), estimate=False)
        self.unread.append(([self.space.solve(**other, estimate=False)], [expected]))

    @precondition(lambda self: not self.shape["timed"])
    @rule()
    @led
    def solve_many(self):
        twin, data = self.twin()
        inputs = self.live.inputs
        ours = [cem.Load(source=inputs["recharge"]), cem.Load(values={"left": inputs["head"]})]
        theirs = [cem.Load(source=data["source"]), cem.Load(values=data["values"])]
        pairs = (self.space, ours), (twin, theirs)
        self.unread.append([s.solve_many(x, estimate=False).combine([1, 2]) for s, x in pairs])

    @rule(
        other=st.sampled_from(SCHEDULES),
        scheme=st.sampled_from(["euler", "sdirk2"]),
        restart=st.sampled_from([None, None, 1.0, 3.0]),
        at_once=st.booleans(),
    )
    @led
    def steps(self, other, scheme, restart, at_once):
        """A run, whose steps may be taken later. A restart is from a multiple of the last run."""
        twin, data = self.twin()
        start = None
        if restart and self.last_run:
            start = 2, self.last_run[2].u.copy()
            start[1].x.array[:] *= restart
        given = {"restart": start, "estimate": False}
        time = cem.Time(0.1, STEPS, self.live.values.initial, scheme=scheme)
        expected = list(twin.steps(time, **self.merged(data, other), **given))
        run = self.space.steps(replace(time, initial=self.live.inputs["initial"]), **other, **given)
        if start:
            start[1].x.array[:] = np.nan
        else:
            self.last_run = expected
        self.unread.append((list(run) if at_once else run, expected))

    @precondition(lambda self: self.unread)
    @rule()
    @led
    def read_the_oldest(self):
        pairs = list(zip(*self.unread.pop(0), strict=True))
        slack = 1e-4 if "tolerance" in KINDS[self.kind] else 1e-7
        for ours, theirs in (pairs[0], pairs[-1])[: len(pairs)]:
            got = answers(ours)
            for name, right in answers(theirs).items():
                atol = slack * np.abs(right).max()
                np.testing.assert_allclose(got[name], right, rtol=0, atol=atol, err_msg=name)
        assert ours.error_estimate == pytest.approx(theirs.error_estimate, rel=0.1, abs=1e-6)

    @led
    def teardown(self):
        while self.unread:
            self.read_the_oldest()


@pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")
@pytest.mark.filterwarnings("ignore:The estimated relative:cem_dolfinx.AccuracyWarning")
def test_every_answer_is_that_of_a_problem_and_a_space_made_anew(comm, shared_path):
    search = settings(
        max_examples=int(os.environ.get("CEM_MACHINE_EXAMPLES", 8)),
        stateful_step_count=12,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # shrinking would take far longer than reading the steps
    )
    if comm.rank:
        follow(shared_path)
    else:
        run_state_machine_as_test(seed(0)(lambda: Machine(shared_path)), settings=search)
        comm.bcast(None)
