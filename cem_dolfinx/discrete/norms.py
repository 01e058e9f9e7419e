"""The norms of broken functions, and the sizes that errors are relative to."""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.parallel import Floats, total

#: What an energy error may be relative to: the variation of u, or the paper's norm of u.
NORMS = ("variation", "paper")
#: A run at rest has no gradient, so its errors count against this share of its past variation.
REST = 0.1
#: A function counts as constant if its values differ by less than this share of their size.
FLAT = 1e-10


@dataclass(frozen=True)
class Range:
    """The least and the largest of some values. The default holds none, and ``|`` joins two."""

    low: float = np.inf
    high: float = -np.inf

    @staticmethod
    def of(comm: MPI.Comm, values: Floats) -> "Range":
        """The range of values on all ranks."""
        local = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        below, high = total(comm, local, MPI.MAX).tolist()
        return Range(-below, high)

    def __or__(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))

    def __add__(self, other: "Range") -> "Range":
        """The range of the sums of two values."""
        return Range(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Range") -> "Range":
        """The range of the products of two values, or 0 if either holds none."""
        if self.width < 0 or other.width < 0:
            return Range(0.0, 0.0)
        ends = [a * b if a and b else 0.0 for a in astuple(self) for b in astuple(other)]
        return Range(min(ends), max(ends))

    @property
    def width(self) -> float:
        """The difference high − low, which is negative if the range is empty."""
        return self.high - self.low

    @property
    def size(self) -> float:
        """The largest absolute value."""
        return max(-self.low, self.high)


class Norms:
    """The norms that a discrete problem defines."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._discrete, self.comm = discrete, discrete.comm
        self.volume = discrete.grid.domain.volume

    def energy(self, u: Floats, *, quick: bool = False) -> float:
        """The paper's ‖u‖_𝒜, whose square is ∫ A∇u·∇u + ∫_Γ (b − ½β·ν) u² + ∫ r u².

        Where strong outflow through a closed or Neumann facet makes that negative, the boundary
        term counts with its absolute value. ``quick`` will do for a u that is small, as errors are.
        """
        diffusion = self._discrete.diffusion
        return self.energy_from(u, diffusion @ u if quick else diffusion.apply(u))

    def energy_from(self, u: Floats, flows: Floats) -> float:
        """The `energy` ‖u‖_𝒜, given ``flows``, the product of the diffusion matrix with u."""
        inside, outside = total(self.comm, [u @ flows, u @ self.boundary_energy(u)])
        return float(np.sqrt(abs(inside + outside if inside > -outside else inside - outside)))

    def variation(self, u: Floats) -> float:
        """The root of ∫ A∇u·∇u + ½ ∫_Γ |β·ν| (u − ū)², with the constant ū that makes it least.

        This is the energy without what swamps it: the level of u, and a large Robin coefficient.
        """
        u = u - self._discrete.broken.mean(u)  # so that a high level costs no digits
        square = u @ self._discrete.diffusion.apply(u) + u @ self.boundary_variation(u)
        return float(np.sqrt(abs(total(self.comm, square))))

    def boundary_energy(self, u: Floats) -> Floats:
        """The load Bu with u·Bu = ∫_Γ (b − ½β·ν) u² + ∫ r u², which is ‖u‖²_𝒜 less ∫ A∇u·∇u."""
        return self._boundary @ u

    def boundary_variation(self, u: Floats) -> Floats:
        """The load Bu with u·Bu = ½ ∫_Γ |β·ν| (u − ū)², the boundary term of `variation`."""
        flows = self._flows
        passing, carried = total(self.comm, [flows.sum(), flows @ u])
        return flows * (u - carried / passing) if passing else flows

    def mean(self, u: Floats) -> float:
        """∫ u over the volume of the domain."""
        return float(total(self.comm, np.sum(self._discrete.gram @ u)) / self.volume)

    def l2(self, u: Floats) -> float:
        """The L² norm."""
        return float(np.sqrt(total(self.comm, u @ (self._discrete.gram @ u))))

    def subdomain_energies(self, u: Floats) -> Floats:
        """∫ A∇u·∇u over every subdomain."""
        broken = self._discrete.broken
        return broken.of_all(broken.subdomain_sums(u * (self._discrete.diffusion @ u))).clip(min=0)

    def rounding(self, u: Floats) -> float:
        """ε (Σᵢ aᵢᵢ uᵢ²)^½, with a the diffusion matrix: the energy of rounding u to float64."""
        squares = total(self.comm, self._discrete.diffusion.diagonal @ u**2)
        return float(np.finfo(float).eps * np.sqrt(squares))

    def scale(self, u: Floats, past: Range | None = None, norm: str = "variation") -> float:
        """What the energy error of u is relative to.

        The scale is the `variation` of u, or the paper's `energy`. Its floor is `REST` times the
        energy of a ramp across the domain, as high as what the run has lost of its range or, if u
        was always constant, as that constant.

        Args:
            u: A broken function.
            past: The values that a time-dependent run has taken before.
            norm: One of `NORMS`.
        """
        now = Range.of(self.comm, u)
        run = now | (past or now)
        is_flat = run.width <= FLAT * run.size
        height = run.size if is_flat else run.width - self._discrete.broken.widest_range(u)
        size = self.energy(u) if norm == "paper" else self.variation(u)
        return max(size, REST * height * self.ramp, np.finfo(float).tiny)

    @cached_property
    def ramp(self) -> float:
        """The least energy norm of a rise by 1 along the diagonal of the domain."""
        domain = self._discrete.grid.domain
        resistance = self._discrete.problem.diffusion.resistance
        return self.volume / np.sqrt(resistance) / np.linalg.norm(domain.upper - domain.lower)

    @cached_property
    def _flows(self) -> Floats:
        return np.abs(self._discrete.throughflow.image(np.ones(1))[:, 0]) / 2

    @cached_property
    def _boundary(self) -> sp.csr_array:
        discrete, absorption = self._discrete, self._discrete.absorption.matrix
        boundary = discrete.exchange - discrete.throughflow / 2
        return boundary.matrix + (absorption + absorption.T) / 2
