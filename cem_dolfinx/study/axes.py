"""What a study varies: keys of a case, each with a list of values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cem_dolfinx.errors import InputError

#: The keys along which rates are taken, each with the figure of a `Run` that it sets. If an axis
#: has several, the first here counts.
MEASURES = {
    "multiscale.coarse": "H",
    "mesh.cells": "h",
    "time.steps": "step",
    "multiscale.layers": "layers",
}
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Axis:
    """Keys that vary together.

    Attributes:
        values: The values of each key, as the user wrote them. All keys have equally many.
    """

    values: Mapping[str, Sequence[str]]

    @staticmethod
    def parse(*assignments: str) -> "Axis":
        """The axis of one or more ``KEY=VALUE,VALUE,...``."""
        values: dict[str, list[str]] = {}
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            if not key or not all(items := _split(text)):
                raise InputError(
                    f"--vary {assignment}: must be KEY=VALUE,VALUE,... with matching brackets, "
                    "such as multiscale.layers=1,2,3"
                )
            if key in values:
                raise InputError(f"--with: {key} is varied twice")
            values[key] = items
        if len(set(map(len, values.values()))) > 1:
            counts = ", ".join(f"{key} has {len(items)}" for key, items in values.items())
            raise InputError(f"--with: keys that go together need equally many values; {counts}")
        return Axis(values)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def measure(self) -> str | None:
        """The figure of a run that changes along the axis, if rates can be taken in one."""
        return next((name for key, name in MEASURES.items() if key in self.values), None)


def _split(text: str) -> list[str]:
    """The parts between commas outside brackets and quotes; one empty part if brackets are open."""
    items, depth = [""], 0
    for token in _TOKENS.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [""] if depth else [item.strip() for item in items]
