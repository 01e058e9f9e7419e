"""The family's measurements. Each has a process that does nothing else, for its peak memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import cem_dolfinx as cem
from benchmarks.clock import in_turns, peak_gb, timed
from benchmarks.family.case import Case, members
from cem_dolfinx.parallel import Floats

type Figures = dict[str, Any]


class _Ready:
    """A family that has solved one member, and so has prepared its probes and its flux."""

    def __init__(self, case: Case, pumping: bool = False, **settings: Any) -> None:
        self._probes, self._fluxes = case.probes, None if pumping else case.ends[1]
        problem, first = case.problem(pumping), members(1, seed=1)
        self.family, self.seconds = timed(
            lambda: cem.Family(problem, case.parameters(), **settings)
        )
        if self.family.method != "fine":
            self.seconds += timed(lambda: self.evaluate(first))[1]

    def evaluate(self, values: Floats) -> Floats:
        return self.family.evaluate(values, probes=self._probes, fluxes=self._fluxes)

    def jacobian(self, values: Floats) -> Floats:
        return self.family.solve(values).sensitivity(probes=self._probes)

    def calibrate(self, heads: Floats, noise: float) -> cem.Calibration:
        observed = heads + noise * np.random.default_rng(2).standard_normal(len(heads))
        table = dict(zip("xyz", self._probes.T, strict=False)) | {"value": observed}
        return cem.calibrate(self.family, table, sigma=noise)


def steady(
    given: Figures, compared: int, count: int, heads: Sequence[float] = (), noise: float = 0.0
) -> Figures:
    """The set-up and so many members; with some ``heads``, also a Jacobian and a calibration."""
    case, values = Case.of(**given), members(count)
    tiny = _Ready(case.tiny(), modes=2)  # compiles the forms
    tiny.family.solve(values[0], estimate=True)
    try:
        ready = _Ready(case)
    except cem.InputError as error:  # its summands may not fit in memory
        return {"refusal": str(error)}
    figures = {"set-up": ready.seconds, "settings": ready.family.settings}
    figures["member"] = in_turns(lambda: ready.evaluate(values))[0] / count
    figures |= {"outputs": ready.evaluate(values[:compared]).tolist(), "gb of members": peak_gb()}
    if heads:
        figures["jacobian"] = ready.jacobian(values[0]).tolist()
        figures["differentiating"] = in_turns(lambda: ready.jacobian(values[0]))[0]
        fit, figures["calibrating"] = timed(lambda: ready.calibrate(np.array(heads), noise))
        figures |= {"misfit": fit.misfit, "iterations": fit.iterations, "checks": fit.fine_checks}
    return figures | {"gb": peak_gb()}


def pumping(given: Figures, count: int, **settings: Any) -> Figures:
    """The set-up and some members of the pumping run."""
    case, values = Case.of(**given), members(count)
    _Ready(case.tiny(), pumping=True, modes=2, **settings).evaluate(
        values[:1]
    )  # compiles the forms
    ready = _Ready(case, pumping=True, **settings)
    runs, seconds = zip(*(timed(lambda v=v: ready.evaluate(v[None])) for v in values), strict=True)
    figures = {"set-up": ready.seconds, "member": np.median(seconds), "gb": peak_gb()}
    return figures | {"outputs": np.vstack(runs).tolist(), "settings": ready.family.settings}
