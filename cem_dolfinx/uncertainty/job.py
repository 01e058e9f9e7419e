"""What an ensemble and a calibration share: the case, its family, and the folder of results."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.case.check import prepared
from cem_dolfinx.case.family import build_family, build_parameters, require_family
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.restart import fingerprint, require_same_case
from cem_dolfinx.case.summary import closing_keys, finite, mesh_facts, probe_name
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.family.family import Family
from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures import spreads
from cem_dolfinx.results.folder import ResultFolder, on_first_rank
from cem_dolfinx.results.interruption import uninterrupted
from cem_dolfinx.results.series import SERIES
from cem_dolfinx.results.table import Row, csv_text
from cem_dolfinx.storage import members_file
from cem_dolfinx.storage.members_file import Saved

#: A seed that is drawn has so many bits, which is short to type, and exact in any JSON reader.
SEED_BITS = 31
#: The bytes that a multiplier or an output takes, with its copies and its text in a CSV file.
NUMBER_BYTES = 64


class Earlier(NamedTuple):
    """The file from which a command goes on: its members, and its fields at the owned nodes."""

    path: Path
    saved: Saved
    fields: list[Floats]


class Job:
    """One command's work on the family of a case. `opened` makes it.

    Attributes:
        problem: The member whose values are all 1.
        parameters: The case's parameters.
        probes: The points of the case's output.
        fluxes: The names of its fluxes.
        outputs: The names of those probes, and then of those fluxes.
    """

    def __init__(self, case: Case, folder: ResultFolder, journal: Journal) -> None:
        self.case, self.folder, self.journal, self.comm = case, folder, journal, folder.comm
        self.problem = prepared(case, self.comm, journal)
        self.parameters = build_parameters(case, self.problem, journal)
        self.probes, self.fluxes = case.output["probes"], case.flux_names
        self.outputs = [*(probe_name(point, " ") for point in self.probes), *self.fluxes]

    @property
    def draws(self) -> bool:
        """Whether the case asks for pictures."""
        return "png" in self.case.output["formats"]

    @property
    def titles(self) -> list[str]:
        """What pictures call the `outputs`."""
        return spreads.titles([*map(probe_name, self.probes)], self.fluxes, self.case.labels)

    def family(self) -> Family:
        """Build the family. That is the offline stage."""
        with self.journal.running("offline"):
            return build_family(self.case, self.problem, self.parameters, self.journal)

    def marks(self, *tables: str) -> dict[str, str]:
        """The digests of the case with its parameters and some more tables, and its method."""
        marks = fingerprint(self.case, self.comm, more=("parameter", *tables))
        return marks | {"solver.method": self.case.method}

    def earlier(self, name: str, marks: Mapping[str, str], *fields: str) -> Earlier:
        """Read the file of a stopped command, or else of a finished one. Refuse another case's."""
        paths = self.folder.draft / name, self.folder.path / name

        def check(notes: dict[str, Any]) -> None:
            require_same_case(path, notes.get("case", {}), marks)

        with naming("--restart"):
            path = on_first_rank(self.comm, lambda: next(filter(Path.exists, paths), None))
            if path is None:
                raise InputError(f"{self.folder.path} has no {name} to go on from; start anew")
            return Earlier(path, *members_file.read(path, self.problem.grid, check, *fields))

    def seed(self, given: int | None) -> int:
        """A seed as it was given, or else one that is drawn, the same on all ranks."""
        return self.comm.bcast(secrets.randbits(SEED_BITS)) if given is None else given

    def write_table(self, name: str, header: Sequence[str], rows: Iterable[Row]) -> None:
        """Write a CSV file. Only the first rank goes through the rows."""
        self.folder.write(lambda: {name: csv_text(header, rows)})

    def write_by_time(
        self, name: str, header: Sequence[str], rows: Callable[[int], Iterable[Row]]
    ) -> None:
        """Write the rows of each step, in a run after a column of the time."""
        if (time := self.problem.time) is None:
            self.write_table(name, header, rows(0))
        else:
            instants = enumerate(time.instants.tolist())
            timed = ([t, *row] for step, t in instants for row in rows(step))
            self.write_table(name, ["time", *header], timed)

    def write_fields(self, stem: str, functions: Mapping[str, fem.Function]) -> None:
        """Write functions of one space for ParaView, in the formats that the case asks for."""
        time = self.problem.time.end if self.problem.time else 0.0
        for kind in (SERIES[name] for name in SERIES if name in self.case.output["formats"]):
            with uninterrupted(self.comm), closing(kind(self.folder.draft / stem, functions)) as to:
                to.write(functions, time)

    def publish(self, family: Family, figures: dict[str, Any]) -> dict[str, Any]:
        """Complete the summary, and put the results in place."""
        case, settings = self.case, dict(family.settings)
        coarse = settings.pop("unknowns", None)
        if time := family.time:
            settings |= {key: getattr(time, key) for key in ("end", "steps", "growth", "scheme")}
        settings |= {"mesh": mesh_facts(self.problem) | case["mesh"], "output": case.output}
        settings |= {key: case[key] for key in ("parameter", "calibration", "observation", "petsc")}
        unknowns = {"fine": self.problem.grid.nodes.size_global, "coarse": coarse}
        summary = {"method": family.method, "unknowns": unknowns, "multipliers": family.size}
        summary |= figures | closing_keys(self.comm, self.journal, settings)
        return self.folder.publish(finite(summary))


@contextmanager
def opened(case: Case, output: Path, comm: MPI.Comm, journal: Journal) -> Iterator[Job]:
    """The job of a case, with the folder to itself and its warnings in the journal."""
    require_family(case)
    with ResultFolder(comm, output) as folder, journal.listening():
        with journal.running("setup"):
            job = Job(case, folder, journal)
        yield job
