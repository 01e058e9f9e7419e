"""From a case to its parameters, its observations and its family."""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

from cem_dolfinx.calibration.observed import readings_of
from cem_dolfinx.case.build import without
from cem_dolfinx.case.fields import Fields
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.family.family import Family
from cem_dolfinx.family.members.parameter import Parameter
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.family.summands.loads import NotAffine
from cem_dolfinx.parallel import collective
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.readers.observations import Observations, SiteSeries, read_observations


def require_family(case: Case) -> None:
    """Refuse a case that has no family, as far as that needs no mesh."""
    flow = case
    while flow.flow:
        name, flow = flow["equation"]["velocity"]["darcy"], flow.flow
        if flow["parameter"]:
            raise InputError(
                f"equation.velocity.darcy: {name} has a [[parameter]] of "
                f"{flow['parameter'][0]['of']}, and a family cannot vary the flow that carries u "
                f"yet. Calibrate {name} by itself, and name here a copy of it that reads the "
                "fitted field and has no [[parameter]]."
            )
    if not case["parameter"]:
        raise InputError(
            'parameter: is missing; say what varies under [[parameter]], such as of = "diffusion"'
        )


def build_parameters(case: Case, problem: Problem, journal: Journal) -> list[Parameter]:
    """The case's ``[[parameter]]``, with the files of their zones read."""
    fields = Fields(case, problem.domain, journal.fields)
    return [
        Parameter(**fields.of(f"parameter[{index}]", entry))
        for index, entry in enumerate(case["parameter"])
    ]


def build_family(
    case: Case, problem: Problem, parameters: list[Parameter], journal: Journal
) -> Family:
    """The family of a case. What ``[multiscale]`` leaves out has the family's own default."""
    if case["multiscale"].get("enrich") and not case.is_fine:
        raise InputError(
            "multiscale.enrich: serves one problem, and a family has many. Leave it out, and use "
            "more coarse elements or modes."
        )
    build = partial(
        Family, problem, parameters, petsc_options=case["petsc"], progress=journal.progress
    )
    if case.method != "auto":
        return build(method=case.method, **case.settings)
    if not problem.has_floors:
        with suppress(NotAffine):  # one space wins wherever it can serve
            family = build(**without(case.settings, "tolerance"))
            if tolerance := case.settings.get("tolerance"):
                warn(
                    "solver.tolerance: the members share a space, and are not held to "
                    f'{tolerance:g}. For that, use solver.method = "fine".'
                )
            return family
    return build(method="fine", **case.settings)


def build_observations(case: Case, problem: Problem, journal: Journal) -> Observations:
    """Read ``[calibration]`` and ``[[observation]]``. Refuse sites and times outside the run."""
    observations = _read(case, problem.comm)
    readings_of(observations, problem, problem.time)
    keys = ["calibration.observations"] * ("observations" in case["calibration"])
    keys += [f"observation[{index}]" for index in range(len(case["observation"]))]
    journal.fields.update(zip(keys, observations.notes, strict=True))
    return observations


def check_family(case: Case, problem: Problem, journal: Journal) -> dict[str, int]:
    """Refuse faults in the tables of a family. Count its ``multipliers`` and ``observations``."""
    counts = {}
    if case["parameter"]:
        require_family(case)
        members = Members(problem, build_parameters(case, problem, journal))
        counts["multipliers"] = len(members.names)
        is_asked = case.method == "multiscale" and not problem.has_floors
        if is_asked and (obstacle := members.obstacle()):
            warn(f'{obstacle}, so ensemble and calibrate need solver.method = "fine".')
    if case["calibration"] or case["observation"]:
        counts["observations"] = len(build_observations(case, problem, journal).values)
    return counts


def _read(case: Case, comm: MPI.Comm) -> Observations:
    options = without(case["calibration"], "sigma")
    options |= {key: case.path(options[key]) for key in ("observations", "sites") if key in options}
    if "observations" not in options and not case["observation"]:
        raise InputError(
            "calibration.observations: is missing; name a table of readings, or give each site an "
            "[[observation]]"
        )
    series = [SiteSeries(**e | {"series": case.path(e["series"])}) for e in case["observation"]]
    with collective(comm):
        return read_observations(options.pop("observations", None), series, **options)
