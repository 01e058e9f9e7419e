"""The tables of ``make bench ARGS=family``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.family.accuracy import drawdown_errors, errors
from benchmarks.running import Rows, fraction, job
from benchmarks.targets import TARGETS, number, ratio, row

#: The size of an ensemble, and the members whose errors are measured: steady, and in a run.
ENSEMBLE, COMPARED, RUNS = 1000, 10, 3
#: In 3-D, an ensemble's time is taken from so many members.
SAMPLE = 40
#: The deviation of the noise in a calibration's heads.
NOISE = 2e-3
#: The tolerance of the pumping run's `FineSpace`, for an error no larger than the family's.
TOLERANCE = 1e-2


def _ours(name: str, ranks: int = 1, **arguments: Any) -> Any:
    return job(f"benchmarks.family.our_jobs:{name}", ranks, **arguments)


def _rival(name: str, **arguments: Any) -> Any:
    return job(f"benchmarks.family.rival_jobs:{name}", **arguments)


def _error(value: float) -> str:
    return f"{value:.1e}"


def _percent(value: float) -> str:
    return f"{100 * value:.3g} %"


def _ensemble(figures: Any) -> float:
    """The seconds of a whole ensemble, with the set-up."""
    return figures["set-up"] + ENSEMBLE * figures["member"]


def _space(figures: Any) -> str:
    return "{elements} elements, {unknowns:,} unknowns".format(**figures["settings"])


class _Refused(Exception):
    """The family does not take a case."""


class _Steady:
    """The jobs of one steady case, which all share its reference values."""

    def __init__(self, timed: int = ENSEMBLE, **given: Any) -> None:
        self._given, self._timed = given, timed
        self._exact = _rival("references", given=given, count=COMPARED)
        observed = {"heads": self._exact["outputs"][0][:-1], "noise": NOISE}
        self._ours = _ours("steady", given=given, compared=COMPARED, count=timed, **observed)
        if "refusal" in self._ours:
            raise _Refused(self._ours["refusal"])

    def targets(self) -> Rows:
        """Each measure beside its target."""
        ours, (heads, flux) = self._ours, self._errors(self._ours)
        yield TARGETS
        yield row("heads, rms over their range", _space(ours), heads, 1e-3, _error)
        yield row("flux", "", flux, 1e-3, _error)
        exact = np.array(self._exact["jacobian"])
        gap = np.linalg.norm(ours["jacobian"] - exact) / np.linalg.norm(exact)
        yield row("the Jacobian of 40 heads: error", "Frobenius norm", gap, 0.02, _percent)
        yield ratio("that with its solve / a member", ours["differentiating"], ours["member"], 10)
        before = f"{ours['gb of members']:.2f} GB before the calibration"
        yield row("peak memory (GB)", before, ours["gb"], 2)
        fine = self._fine(reuse=False)
        name = "a member / a tuned fine assembly and solve ({}; errors {:.1e}, {:.1e})"
        name = name.format(fine["name"], *self._errors(fine))
        yield ratio(name, ours["member"], fine["member"], 1 / 200)
        name = f"{ENSEMBLE:,} members with all set-up ({ours['set-up']:.3g} s) / on the fine mesh"
        yield ratio(name, _ensemble(ours), _ensemble(fine), 1 / 50)
        name = "a calibration with all set-up (misfit {misfit:.2f} σ, {iterations} iterations, "
        name += "fine checks: {checks}) / a tuned fine solve"
        yield ratio(name.format(**ours), ours["set-up"] + ours["calibrating"], fine["member"], 15)
        two = _ours("steady", 2, given=self._given, compared=COMPARED, count=self._timed)
        name = "{:,} members without the set-up, 2 ranks (errors {:.1e}, {:.1e}) / 1"
        name = name.format(ENSEMBLE, *self._errors(two))
        yield ratio(name, ENSEMBLE * two["member"], ENSEMBLE * ours["member"], 0.6)

    def rivals(self, factors: tuple[int, ...], snapshots: tuple[int, ...] = ()) -> Rows:
        """The errors and the costs of each way, and the ensembles for which it is faster."""
        costs = "a member (ms)", "ours / that", "set-up (s)", f"{ENSEMBLE:,} members (s)"
        yield "method", "heads", "flux", *costs, "faster than ours for"
        for kind, each in self._ways(factors, snapshots):
            if each is None:
                yield kind, "it fails", *[""] * 6
                continue
            yield (
                f"{kind}: {each['name']}",
                *map(_error, self._errors(each)),
                f"{1e3 * each['member']:,.2f}",
                fraction(self._ours["member"] / each["member"]),
                number(each["set-up"]),
                f"{_ensemble(each):,.1f}",
                "" if kind == "family" else self._wins(each),
            )

    def _ways(self, factors: tuple[int, ...], snapshots: tuple[int, ...]) -> Iterator[Any]:
        common = {"given": self._given, "count": COMPARED}
        yield "family", self._ours | {"name": _space(self._ours)}
        yield "tuned fine solve", self._fine(reuse=False)
        yield "reused hierarchy", self._fine(reuse=True)
        for count in snapshots:
            yield "POD", _rival("pod", snapshots=count, **common)
        for factor in factors:
            yield "geometric means", _rival("coarser", factor=factor, **common)

    def _wins(self, rival: Any) -> str:
        """The ensembles that a rival finishes sooner, whatever its error."""
        ahead, gain = (self._ours[key] - rival[key] for key in ("set-up", "member"))
        if ahead * gain >= 0:
            return "any number" if ahead + gain > 0 else "none"
        return f"{'under' if ahead > 0 else 'over'} {-ahead / gain:,.0f} members"

    def _fine(self, reuse: bool) -> Any:
        exact, goals = self._exact["outputs"], self._errors(self._ours)
        return _rival("fine", given=self._given, exact=exact, goals=goals, reuse=reuse)

    def _errors(self, figures: Any) -> list[float]:
        return errors(figures["outputs"], self._exact["outputs"])


class FamilyTables:
    """Each method is a part. It yields headers and rows, with an empty row between two tables."""

    def __init__(self, quick: bool, block: Path | None) -> None:
        self._quick, self._block, self._cells = quick, block, 200 if quick else 800

    def family_steady(self) -> Rows:
        """The main case's medium at 800² between two heads: 21 × 21 pilots, 40 probes and a flux.

        The members have σ = 1 and a correlation length of 0.25, and errors are medians of ten.
        Our set-up is all from the `Problem` to the first member. That of a rival is all from the
        mesh, without the search for its solver. No side counts the mesh or compiles a form.
        A fine solve keeps its matrix and its ordering, starts from the unscaled medium's heads,
        and stops at about our errors. Its ensemble is timed on the ten members.
        """
        case = _Steady(cells=self._cells)
        yield from case.targets()
        yield ()
        yield from case.rivals(factors=(self._cells // 40, 4))

    def family_pumping(self) -> Rows:
        """Three wells pump from that medium at 800², for 100 sdirk2 steps: three members.

        An error is the largest at any probe and step, over the largest drawdown at a probe.
        """
        common = {"given": {"cells": self._cells}, "count": RUNS}
        plain, ours = _rival("pumping", **common), _ours("pumping", **common)

        def gaps(figures: Any) -> list[float]:
            return drawdown_errors(figures["outputs"], plain["outputs"])

        yield TARGETS
        each = ", ".join(map(_percent, gaps(ours)))
        yield row("error at probes, the median", each, np.median(gaps(ours)), 0.02, _percent)
        fine = _ours("pumping", **common, method="fine", tolerance=TOLERANCE)
        fastest = min(plain["member"], fine["member"])
        yield ratio("a member / the fastest fine run", ours["member"], fastest, 1 / 30)
        yield ()
        yield "method", "error", "a member (s)", "set-up (s)", "peak memory (GB)"
        ways = {
            f"family: {_space(ours)}": ours,
            f"plain loop: {plain['name']}": plain,
            f"`FineSpace` with `tolerance = {TOLERANCE}`": fine,
        }
        for name, way in ways.items():
            error = "the reference" if way is plain else _percent(np.median(gaps(way)))
            memory = f"{way['gb']:.2f}" if "gb" in way else ""
            yield name, error, number(way["member"]), number(way["set-up"]), memory

    def family_spe10(self) -> Rows:
        """The steady figures for the layers of SPE10 that --block names, with flow along y.

        The 21 × 21 pilots act on all layers, with a correlation length of a quarter of each side.
        Our ensembles are timed on 40 members.
        """
        if not self._block:
            yield TARGETS[:3]
            return
        try:
            case = _Steady(SAMPLE, path=str(self._block), layers=2 if self._quick else None)
        except _Refused as refusal:
            yield from (TARGETS[:3], ("the family is refused", refusal, ""))
            return
        yield from (each[:3] for each in case.targets())
        yield ()
        yield from case.rivals(factors=(5, 2))

    def family_rivals(self) -> Rows:
        """The steady case at 200², where a POD of 200 fine solves is affordable.

        A POD keeps all modes and a reduced matrix for each pilot, and sums 100 members' at once.
        """
        cells = 120 if self._quick else 200
        yield from _Steady(cells=cells).rivals(factors=(cells // 40, 2), snapshots=(50, 200))
