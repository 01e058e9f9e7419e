"""What both sides are given: a medium on a box, the members, the probes and the wells."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from dolfinx.mesh import Mesh

import cem_dolfinx as cem
from benchmarks.problems import COMM
from cem_dolfinx.parallel import Floats

#: The pilots along x and along y, and their correlation length as a share of each side.
PILOTS, LENGTH = 21, 0.25
#: The share of a pilot's variance that is its own, as in the prior of a `Parameter`.
NUGGET = 1e-4
PROBES = 40
#: The position and the rate of each well. None lies on a grid line.
WELLS = ((0.3013, 0.3507), -1.0), ((0.6211, 0.7309), -0.7), ((0.7517, 0.2803), -0.5)
#: The end of the pumping, and its steps.
END, STEPS = 0.05, 100


def members(count: int, seed: int = 0) -> Floats:
    """Multipliers ``[member, pilot]`` with σ = 1. A larger count leaves the first ones alone."""
    x = np.linspace(0, 1, PILOTS)
    along = np.exp(-(((x[:, None] - x) / LENGTH) ** 2) / 2)
    root = np.linalg.cholesky((1 - NUGGET) * np.kron(along, along) + NUGGET * np.eye(PILOTS**2))
    return np.exp(np.random.default_rng(seed).standard_normal((count, PILOTS**2)) @ root.T)


@dataclass(frozen=True, eq=False)
class Case:
    """Flow between two fixed heads, 1 and 0, through a box that is otherwise closed.

    Attributes:
        medium: The conductivity, as ``[iy, ix]`` or ``[iz, iy, ix]``.
        size: The sides along x, y and perhaps z.
        axis: The axis along which the head falls.
    """

    medium: Floats
    size: Floats
    axis: int

    @classmethod
    def of(cls, cells: int = 0, path: str | None = None, layers: int | None = None) -> Self:
        """The main case's medium on so many cells a side, or the first layers of an SPE10 file."""
        if path is None:
            return cls(cem.channel_medium([cells] * 2, roughness=0.3), np.ones(2), 0)
        medium = np.asarray(cem.read_field(Path(path)), float)
        medium = medium[:layers] if medium.ndim == 3 else medium
        return cls(medium, np.multiply(medium.shape[::-1], [20.0, 10.0, 2.0][: medium.ndim]), 1)

    @property
    def cells(self) -> list[int]:
        """The number of cells along x, y and perhaps z."""
        return list(self.medium.shape[::-1])

    @property
    def ends(self) -> tuple[str, str]:
        """The names of the inlet and of the outlet."""
        return (("left", "right"), ("bottom", "top"))[self.axis]

    @cached_property
    def mesh(self) -> Mesh:
        """The fine mesh."""
        return cem.box_mesh(COMM, self.cells, size=self.size.tolist())

    @cached_property
    def probes(self) -> Floats:
        """The points at which the head is read."""
        return np.random.default_rng(1).random((PROBES, len(self.size))) * self.size

    def coarser(self, factor: int) -> Self:
        """The geometric means over blocks of cells, as far as a factor divides each axis."""
        blocks = np.gcd(self.medium.shape, factor)
        shape = np.column_stack([self.medium.shape // blocks, blocks]).ravel()
        means = np.log(self.medium).reshape(shape).mean(tuple(range(1, len(shape), 2)))
        return replace(self, medium=np.exp(means))

    def tiny(self) -> Self:
        """A case with the same forms, which compiles them."""
        shape = (2, 24, 24)[-self.medium.ndim :]
        picks = (
            np.arange(n) * whole // n for n, whole in zip(shape, self.medium.shape, strict=True)
        )
        return replace(self, medium=self.medium[np.ix_(*picks)])

    def problem(self, pumping: bool = False) -> cem.Problem:
        """The steady problem; or the wells' drawdown from rest, with both heads at 0."""
        heads = zip(self.ends, (0 if pumping else 1, 0), strict=True)
        boundary = [cem.Boundary(name, "dirichlet", head) for name, head in heads]
        if not pumping:
            return cem.Problem(self.mesh, diffusion=self.medium, boundary=boundary)
        wells = [cem.Well(f"well {index}", *well) for index, well in enumerate(WELLS)]
        time = cem.Time(END, STEPS)
        return cem.Problem(
            self.mesh, diffusion=self.medium, boundary=boundary, wells=wells, time=time
        )

    def parameters(self) -> list[cem.Parameter]:
        """The pilots. In 3-D, the multiplier is the same in all layers."""
        pilots = (PILOTS, PILOTS, 1)[: len(self.size)]
        return [cem.Parameter("diffusion", pilots=pilots, length=(LENGTH * self.size).tolist())]
