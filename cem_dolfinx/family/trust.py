"""How far a family's one space can be trusted: before a member is solved, and after."""

from typing import Any

import numpy as np

from cem_dolfinx.errors import SolveError, warn
from cem_dolfinx.family.member import Member
from cem_dolfinx.family.methods import FineMethod, ReducedMethod
from cem_dolfinx.parallel import Floats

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
#: In the trial, the zones' multipliers differ by this factor, more than the space was made for.
TRIAL_CONTRAST = 100.0
#: The whole family draws a warning if zones that differ by this factor give a large error.
USUAL_CONTRAST = 10.0
#: On at most so many nodes a trial costs little, and every family has one.
TRIED_NODES = 100_000
_REMEDY = (
    'Use more coarse elements or modes, put that structure into the medium, or use method = "fine".'
)


class Trust:
    """Warns of members that the space cannot be expected to serve, without solving them finely.

    For pilots in an automatic space, the error is of order H |∇ ln m|. No such rule holds for
    zones, for a flow, for a space that the user has chosen, or on a small mesh. So those are tried.

    Args:
        method: The family's way to solve members.
        tries: Whether trial members may be solved on the fine mesh.
        is_automatic: Whether the space has the default settings.
    """

    def __init__(self, method: ReducedMethod, *, tries: bool, is_automatic: bool) -> None:
        members, expansion = method.fine.members, method.model.expansion
        self._members, self._slots = members, expansion.slots.get("diffusion")
        self._zoned = members.sharp("diffusion", "capacity")
        self._widest_zones = np.inf  # the range of ln θ among zones that gives a large error
        is_large = members.base.grid.nodes.size_global > TRIED_NODES
        is_still = members.base.velocity.expression is None
        if tries and (self._zoned or not (is_automatic and is_large and is_still)):
            try:
                self._try(method)
            except SolveError as error:
                warn(f"A trial member has failed, so the family's error is not known: {error}")

    def doubt(self, values: Floats) -> str | None:
        """Why a member may be far off, or None."""
        logarithms, pilots = np.log(values), np.ones(len(values))
        exchanges = self._members.base.exchanges
        for each in self._members.of(*exchanges):
            if np.abs(logarithms[each.places]).max() > self._widest_zones:
                limit = np.exp(self._widest_zones)
                return f"its conductance of {each.of} is over {limit:.3g}-fold off the problem's"
        for each in self._members.of("diffusion", "capacity"):
            if (width := np.ptp(logarithms[each.places])) > np.log(WIDEST):
                return f"its multipliers of {each.of} differ by a factor above {WIDEST:g}"
            if each.is_zoned and width > self._widest_zones:
                limit = np.exp(self._widest_zones)
                return f"its zones differ more than {limit:.3g}-fold, which the space cannot follow"
            if each.axes:
                pilots[each.places] = values[each.places]
        if self._slots and (roughness := self._slots.roughness(pilots)) > ROUGH:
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

    def _try(self, method: ReducedMethod) -> None:
        """Solve a member with less capacity, or two whose zones differ much, finely too."""
        members, errors = self._members, []
        for contrast in (TRIAL_CONTRAST, 1 / TRIAL_CONTRAST) if self._zoned else (1.0,):
            values = members.with_zones(contrast, "diffusion", "capacity", seed=1)
            for each in members.of("capacity"):
                if not each.is_zoned:
                    values[each.places] = np.exp(-min(each.given.spread, 1.0))
            *_, last = method.members(values)
            errors.append(last._run_error.l2 if last._run_error else last.error_estimate)
        method.fine.release()
        limit, norm = (LARGE_RUN_ERROR, "L²") if members.base.time else (LARGE_ERROR, "energy")
        is_poor = (error := max(errors)) > limit
        if self._zoned and error:
            # The error grows about as the logarithm of the contrast up to the trial's, then as it.
            tried, room = np.log(TRIAL_CONTRAST), limit / error
            self._widest_zones = tried * room if is_poor else tried + np.log(room)
            is_poor = self._widest_zones < np.log(USUAL_CONTRAST)
        if is_poor:
            zones = "its zones have a fine structure that the medium lacks"
            cause = zones if self._zoned else "its elements and modes are too few"
            warn(
                f"One space does not serve this family, as {cause}: a trial member is "
                f"{100 * error:.0f} % off in {norm}. {_REMEDY}"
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
    member.warn_of_long_steps()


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
    exact = [fine.outcome(members[i], points, names, vets=i == chosen[0]).table for i in chosen]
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
            f"On the fine mesh, {output} differs by up to {100 * relative.max():.0f} % in the "
            f"members that were checked. {_REMEDY}"
        )
    return {"members": chosen, "errors": errors.max(axis=0), "relative_errors": relative}
