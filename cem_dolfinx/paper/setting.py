"""From the parameters of a row of the paper to a case."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.case import Case, read_case
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import collective
from cem_dolfinx.readers.field import read_field

CASES = Path(__file__).with_name("cases")
#: ``time.convection`` for each of the paper's two approaches.
APPROACHES = {"CD": "implicit", "D": "explicit"}

#: The small version of ``--quick``: its cells along a side, its coarse elements along a side for
#: each number that the paper uses, and the time steps of its references.
QUICK_CELLS, QUICK_COARSE, QUICK_STEPS = 48, {10: 3, 20: 6, 40: 12}, 200


@dataclass(frozen=True)
class Setting:
    """What all experiments of one command share.

    Attributes:
        medium: A mask with two values, the larger for high conductivity; None for our own medium.
        quick: Whether to run the small version.
    """

    medium: Path | None = None
    quick: bool = False

    def scaled(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The paper's parameters as they are run: the small version has fewer coarse elements."""
        if self.quick and "coarse" in parameters:
            return {**parameters, "coarse": QUICK_COARSE[parameters["coarse"]]}
        return dict(parameters)

    def case(
        self, name: str, parameters: Mapping[str, Any], more: Mapping[str, Any], comm: MPI.Comm
    ) -> Case:
        """The case of a row.

        Args:
            name: The stem of a case file in `CASES`.
            parameters: ``contrast``, ``coarse``, ``modes``, ``layers`` and perhaps ``inflow``, the
                paper's c_flow (negative for β_out). With time, ``steps`` and perhaps ``approach``.
            more: Values for other keys of the case, such as ``"multiscale.preset"``.
            comm: The ranks.
        """
        row = self.scaled(parameters)
        overrides = {
            "equation.diffusion": self._diffusion(row["contrast"]),
            "equation.velocity": velocity(row.get("inflow", 0)),
            "multiscale.coarse": [row["coarse"]] * 2,
            "multiscale.modes": row["modes"],
            "multiscale.layers": row["layers"],
        }
        if self.quick:
            overrides["mesh.cells"] = [QUICK_CELLS] * 2
        if "steps" in row:
            overrides["time.steps"] = row["steps"]
            overrides["time.convection"] = APPROACHES[row.get("approach", "CD")]
            if self.quick:
                overrides["time.reference_steps"] = QUICK_STEPS
        return read_case(CASES / f"{name}.toml", overrides | dict(more), comm)

    def check_medium(self, comm: MPI.Comm) -> None:
        """Refuse a medium that is not a plane mask with two values."""
        if self.medium is not None:
            with collective(comm), naming("--medium"):
                mask = read_field(self.medium)
                if mask.ndim != 2 or len(np.unique(mask)) != 2:
                    raise InputError(
                        f"{self.medium} must be a 2-D mask with two values, but has the shape "
                        f"{mask.shape} and {len(np.unique(mask))} distinct values"
                    )

    def _diffusion(self, contrast: float) -> dict[str, Any]:
        if self.medium is None:
            return {"medium": "channels", "contrast": contrast}
        return {"file": str(self.medium.absolute()), "levels": [1, contrast]}


def velocity(inflow: float) -> list[str]:
    """The paper's β_in for c_flow = ``inflow``; below zero, its β_out for c_flow = −``inflow``."""
    eddies = "cos(18*pi*y)*sin(18*pi*x)", "-cos(18*pi*x)*sin(18*pi*y)"
    parts = [f"{a} + {abs(inflow)}*{b}" for a, b in zip(eddies, ("(0.5 - x)", "y"), strict=True)]
    return [f"-({part})" for part in parts] if inflow < 0 else parts
