"""Finding the faults of a case before any time is spent on it, and foreseeing its size."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.case.build import build_domain, build_problem
from cem_dolfinx.case.family import check_family
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.summary import mesh_facts
from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize, discretize_by_ranks
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.fields.scalar import as_field
from cem_dolfinx.memory import require_memory
from cem_dolfinx.mesh.point_location import locate
from cem_dolfinx.offline.modes.auxiliary_space import check_settings, expected_modes
from cem_dolfinx.offline.partition.automatic import coarse_elements
from cem_dolfinx.offline.patches.layout import expected_size
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.functionals.fluxes import own_names, plane_of
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import Options, one_thread
from cem_dolfinx.spaces.speed import faster_method

#: The bytes that a run's history is taken to need per step, and per probe or flux in a step.
STEP_BYTES, VALUE_BYTES = 100, 50
#: The weights of the data are tried at no more than so many steps, so that a check stays quick.
TRIED_STEPS = 1000


def check_case(case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """Assemble a case without solving it, raise what a run would refuse, and return its sizes.

    With the fine method, those of the multiscale space are None.
    """
    journal = Journal()
    problem = prepared(case, comm, journal).snapshot()
    family = check_family(case, problem, journal)
    sizes: Mapping[str, int | None]
    if case.is_fine:
        data = _checked_data(discretize_by_ranks(problem))
        sizes, peclet = dict.fromkeys(("elements", "coarse", "memory_mb")), None
    else:
        settings = Settings.of(**case.settings)
        elements = coarse_elements(problem, settings)
        expected_size(problem, elements, settings, settings.modes or 1)
        discrete = discretize(problem, elements.labels, elements.owners)
        data = _checked_data(discrete)
        check_settings(discrete, settings)
        with one_thread():
            modes = expected_modes(discrete, elements, settings, Options())
        sizes = expected_size(problem, elements, settings, modes)
        peclet = problem.largest_peclet(elements.sizes[elements.labels])
    verdict = faster_method(problem, data)
    return {
        "mesh": mesh_facts(problem),
        "fields": journal.fields,
        "elements": sizes["elements"],
        "unknowns": {"fine": problem.grid.nodes.size_global, "coarse": sizes["coarse"]},
        "peclet": {"cell": problem.cell_peclet, "coarse": peclet},
        "memory_mb": sizes["memory_mb"],
        "faster": {"run": verdict.method, "factor": verdict.factor, "responds": verdict.responds},
        "family": family,
    }


def _checked_data(discrete: DiscreteProblem) -> SeparatedLoad:
    """Refuse an ill-posed problem, and read its data at the steps of its run."""
    check_problem(discrete)
    problem = discrete.problem
    data = SeparatedLoad(discrete, problem.load, problem.time)
    if (time := problem.time) is not None:
        data.weights(np.linspace(0, time.end, min(time.steps, TRIED_STEPS) + 1))
        data.read_run()
        for term in data.loose:
            term.sample()
    return data


def prepared(case: Case, comm: MPI.Comm, journal: Journal) -> Problem:
    """Build the problem of a case, and check now what a run needs only after the offline stage."""
    notes = journal.fields
    domain = build_domain(case, comm, notes=notes)
    problem = build_problem(case, domain, notes=notes)
    grid = problem.grid
    if points := case.output["probes"]:
        try:
            locate(grid.domain, points)
        except InputError as error:
            raise InputError(f"output.{error}") from None
    _check_planes(case, problem)
    if problem.time is not None:
        steps = max(problem.time.steps, case["time"].get("reference_steps", 0))
        row = STEP_BYTES + VALUE_BYTES * (len(points) + len(case.flux_names))
        remedy = "time.steps: the history of so many steps does not fit in memory"
        require_memory(comm, float(row * steps), remedy)
        owned = np.arange(grid.nodes.size_local)
        values = as_field(grid, "time.initial", problem.time.initial).at_nodes(owned)
        message = "time.initial: must be finite"
        grid.require(np.isfinite(values), grid.points[owned], values, message)
    return problem


def _check_planes(case: Case, problem: Problem) -> None:
    """Refuse a name in ``output.fluxes`` that is unknown, or lies inside and is no plane."""
    domain, named = problem.domain, own_names(problem)
    with naming("output.fluxes"):
        for name in (n for n in case["output"].get("fluxes", []) if n not in named):
            outer, inner = domain.facets(name), domain.inner_facets(name)
            counts = total(problem.comm, [len(outer), len(inner)])
            if counts[1] and not counts[0] and name not in case.boundary_names:
                plane_of(domain, name, inner)
