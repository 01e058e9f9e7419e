"""How far a family's one space can be trusted: before a member is solved, and after."""

from typing import Any

import numpy as np

from cem_dolfinx.errors import warn
from cem_dolfinx.family.member import Member
from cem_dolfinx.family.methods import FineMethod, ReducedMethod
from cem_dolfinx.parallel import Floats, scrambled

#: A member draws a warning above this relative energy error. Heads and fluxes have its square.
LARGE_ERROR = 0.15
#: A trial run draws one above this error in L², which is that of its probes.
LARGE_RUN_ERROR = 0.05
#: The members that an ensemble checks draw one above this relative error of an output.
LARGE_OUTPUT_ERROR = 0.05
#: An output counts as at least this share of the largest of its kind, as it may be zero.
LEAST_SIZE = 1e-3
#: Pilots are too rough for the space if ln m has a larger range than this in the typical element.
ROUGH = 2.5
#: Multipliers that differ by more than this factor cost the reduced matrix most of its digits.
WIDEST = 1e10
#: In the trial, each zone's multiplier lies between 1 and this.
TRIAL_CONTRAST = 10.0
_REMEDY = (
    'Use more coarse elements or modes, put that structure into the medium, or use method = "fine".'
)


class Trust:
    """Warns of members that the space cannot be expected to serve, without solving them finely.

    For pilots, the error is of order H |∇ ln m|. No such rule holds for zones, whose edges may cut
    the medium anywhere, nor for a front that a flow carries. So those are tried once.
    """

    def __init__(self, method: ReducedMethod, *, tries: bool) -> None:
        members, expansion = method.fine.members, method.model.expansion
        self._members, self._slots = members, expansion.slots.get("diffusion")
        self._rough_zones = np.inf  # the `Slots.roughness` at which zones give a large error
        zoned = [p for p in members.parameters if p.given.zones is not None and len(p.names) > 1]
        is_carried = members.base.time is not None and members.base.velocity.top_speed > 0
        if tries and (zoned or is_carried):
            self._try(method)

    def doubt(self, values: Floats) -> str | None:
        """Why a member may be far off, or None."""
        for each in self._members.of("diffusion", "capacity"):
            if np.ptp(np.log(values[each.places])) > np.log(WIDEST):
                return f"its multipliers of {each.of} differ by a factor above {WIDEST:g}"
        if self._slots is None:
            return None
        if self._slots.roughness(self._only(values, "zones")) > self._rough_zones:
            return "its zones have a fine structure that the medium lacks"
        if (roughness := self._slots.roughness(self._only(values, "pilots"))) > ROUGH:
            factor = np.exp(roughness)
            return f"its multiplier changes {factor:.3g}-fold across a typical coarse element"
        return None

    def warn_of(self, members: Floats) -> None:
        """Warn once if any of some members may be far off."""
        doubts = {i: doubt for i, values in enumerate(members) if (doubt := self.doubt(values))}
        if doubts:
            first = min(doubts)
            some = f"{len(doubts)} of {len(members)} members, such as member {first},"
            who = some if len(members) > 1 else "This member"
            warn(f"{who} may be far off: {doubts[first]}. {_REMEDY}")

    def _only(self, values: Floats, kind: str) -> Floats:
        """The values, with 1 for all parameters but those with pilots, or with zones."""
        chosen = np.ones(len(values))
        for each in self._members.parameters:
            if getattr(each.given, kind) is not None:
                chosen[each.places] = values[each.places]
        return chosen

    def _try(self, method: ReducedMethod) -> None:
        """Solve a member that is typical of the prior, with zones that differ, finely too."""
        values = np.ones(len(self._members.names))
        for each in self._members.parameters:
            if each.given.zones is not None and (count := len(each.names)) > 1:
                ranks = np.argsort(scrambled(np.arange(count))) / (count - 1)
                values[each.places] = TRIAL_CONTRAST**ranks
            elif each.given.pilots is None:
                values[each.places] = np.exp(-min(each.given.spread, 1.0) * (each.of == "capacity"))
        *_, last = method.members(values)
        run_error = last._run_error
        error, limit = (
            (run_error.l2, LARGE_RUN_ERROR) if run_error else (last.error_estimate, LARGE_ERROR)
        )
        method.fine.release()
        if error > limit:
            if self._slots is not None and (roughness := self._slots.roughness(values)):
                self._rough_zones = roughness * limit / error
            cause = "a flow carries fronts, or zones have" if run_error else "the zones have"
            warn(
                f"One space does not serve this family: a trial member is {100 * error:.0f} % off "
                f"in {'L²' if run_error else 'energy'}, as {cause} a fine structure that the "
                f"medium lacks. {_REMEDY}"
            )


def vet(member: Member) -> None:
    """Measure a member's error against its fine solution. Warn if it is large."""
    if (error := member.run_error_estimate) > LARGE_ERROR:
        when = f" at t = {member.worst_time:.6g}" * (member.interval is not None)
        warn(
            f"The relative energy error of this member, against its solution on the fine mesh, is "
            f"{error:.2g}{when}. {_REMEDY}"
        )
    else:  # else it may be that error which leaves the bounds
        member.warn_if_out_of_bounds()


def checked_members(
    fine: FineMethod,
    members: Floats,
    tables: Floats,
    points: Floats,
    names: tuple[str, ...],
    count: int,
) -> dict[str, Any]:
    """Solve a few members of an ensemble on the fine mesh. See `Family.check`."""
    solved = np.flatnonzero(np.isfinite(tables).all(axis=(1, 2)))
    if not len(solved):
        return {"members": [], "errors": None, "relative_errors": None}
    good, logarithms = tables[solved], np.log(members[solved])
    deviations = good.std(axis=0).max(axis=0)
    outlying = np.abs(good - np.median(good, axis=0)).max(axis=1) / np.where(
        deviations, deviations, np.inf
    )
    extremes = [np.abs(logarithms).max(axis=1), outlying.max(axis=1), np.sum(logarithms**2, axis=1)]
    candidates = [int(solved[each.argmax()]) for each in extremes[:2]]
    candidates += [int(solved[0]), *solved[np.argsort(-extremes[2])].tolist()]
    chosen = list(dict.fromkeys(candidates))[:count]
    exact = [outcome.table for outcome in fine.outcomes(members[chosen], points, names, 1)]
    fine.fine.release()
    pairs = [
        (tables[i], table) for i, table in zip(chosen, exact, strict=True) if table is not None
    ]
    chosen = [i for i, table in zip(chosen, exact, strict=True) if table is not None]
    if not pairs:
        return {"members": [], "errors": None, "relative_errors": None}
    errors = np.array([np.abs(ours - theirs).max(axis=0) for ours, theirs in pairs])
    # A probe counts against the range of all probes and of the ensemble; a flux, against its size.
    sizes = np.array([np.abs(theirs).max(axis=0) for _, theirs in pairs])
    sizes[:, len(points) :] = sizes[:, len(points) :].clip(
        min=LEAST_SIZE * sizes[:, len(points) :].max(initial=0)
    )
    if len(points):
        probes = good[:, :, : len(points)]
        sizes[:, : len(points)] = max(np.ptp(probes), LEAST_SIZE * np.abs(probes).max())
    relative = (errors / np.where(sizes, sizes, 1)).max(axis=0)
    if relative.max() > LARGE_OUTPUT_ERROR:
        worst = int(relative.argmax())
        output = (
            f"the flux {names[worst - len(points)]!r}"
            if worst >= len(points)
            else f"the probe {points[worst].tolist()}"
        )
        warn(
            f"On the fine mesh, {output} differs by up to {100 * relative.max():.2g} % in the "
            f"members that were checked. {_REMEDY}"
        )
    return {"members": chosen, "errors": errors.max(axis=0), "relative_errors": relative}
