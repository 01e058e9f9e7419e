"""Jobs in processes of their own, which take turns, and the ratios of their figures."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import median
from typing import Any

import psutil

#: Each figure that is compared is the median of so many turns.
TURNS = 3
#: The figures that vary from turn to turn.
VARYING = "seconds", "further", "gb"

#: A job that still takes the number of its ``attempt``.
type Job = Callable[..., Any]
#: The header of a table, and then its rows.
type Rows = Iterator[tuple[Any, ...]]


def _touch_memory() -> None:
    """Give every job the same start, whatever ran before it.

    A virtual machine hands free pages back to its host, and fetching them again can add half to a
    job's time. Without this, a job that follows a large one would be spared that, and no other.
    """
    numbers = psutil.virtual_memory().available // 4 // 8
    subprocess.run([sys.executable, "-c", f"import numpy; numpy.ones({numbers})"], check=True)


@cache
def printed(command: tuple[str, ...], attempt: int) -> Any:
    """The JSON in the last line that a command prints. It runs once for each attempt."""
    _touch_memory()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def job(name: str, /, ranks: int = 1, attempt: int = 0, **arguments: Any) -> Any:
    """The figures of a job, which runs once for each attempt."""
    command = "mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "benchmarks.jobs"
    return printed((*command, name, json.dumps(arguments, sort_keys=True)), attempt)


def medians(*jobs: Job | None) -> list[Any]:
    """The figures of some jobs, with the medians of their seconds and their memory.

    A machine's speed drifts, so they take turns. A job that is None has None for figures.
    """
    turns = [[each and each(attempt=attempt) for each in jobs] for attempt in range(TURNS)]
    return [
        runs[0] and runs[0] | {k: median(run[k] for run in runs) for k in VARYING if k in runs[0]}
        for runs in zip(*turns, strict=True)
    ]


def fine_jobs(builder: str, ranks: int = 1, **given: Any) -> tuple[Job, Job | None]:
    """Plain DOLFINx on a problem: with MUMPS, and with the best tuned GAMG if any converges."""
    mumps = partial(job, "baseline", ranks, builder=builder, given=given)
    tuned = job("tuning", ranks, builder=builder, given=given)
    return mumps, None if tuned is None else partial(mumps, tuned=tuned)


def fraction(value: float) -> str:
    """A ratio, as 1/n if it is small."""
    return f"1/{1 / value:.0f}" if value <= 0.1 else f"{value:.3g}"


def share(ours: float, theirs: float, unit: str = "s") -> tuple[str, str]:
    """Two figures, and their ratio."""
    return f"{ours:.3g} {unit} / {theirs:.3g} {unit}", fraction(ours / theirs)


def beside(ours: Any, theirs: Any, key: str = "seconds") -> tuple[str, str]:
    """The `share` of a figure of two jobs, of which the second may have failed."""
    unit = "GB" if key == "gb" else "s"
    return share(ours[key], theirs[key], unit) if theirs else ("it fails", "")
