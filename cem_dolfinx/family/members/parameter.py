"""A parameter: some multipliers of one part of a problem, and what is known of them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf
from numbers import Real

from cem_dolfinx.errors import InputError, count, positive
from cem_dolfinx.fields.scalar import FieldLike

#: The fields that a parameter may multiply. By name, it may also multiply a well or an exchange.
FIELDS = ("diffusion", "capacity", "decay", "source")


@dataclass(frozen=True, eq=False)
class Parameter:
    """Multipliers of one part of a problem: at pilot points, one for each zone, or one for all.

    Args:
        of: What they multiply: ``"diffusion"``, ``"capacity"``, ``"decay"``, ``"source"``, or by
            name a well's rate or an exchange's conductance. Two parameters of one thing multiply.
        pilots: The number of points along x, y and perhaps z of a regular grid over the bounding
            box, corners included. They are ordered as a flattened ``[iy, ix]`` array, and the
            multiplier is multilinear between them. With 1 point, it is constant along that axis.
        zones: A field of whole numbers, with a multiplier for each in rising order; or
            ``"materials"``, with one for each material of the domain.
        spread: The standard deviation of a multiplier's natural logarithm before any data is seen.
            That prior is Gaussian, around 0. With ``inf`` there is none.
        length: The correlation length ℓ of the pilots, or one for each axis: at the distance r
            their logarithms have the correlation exp(−r²/2ℓ²). Without it they are independent.
        bounds: The least and the largest multiplier that a sample or a fit may have.

    Example:
        >>> conductivity = cem.Parameter("diffusion", pilots=(5, 3), spread=1.5, length=0.25)
        >>> conductivity.pilots
        (5, 3)
    """

    of: str
    _: KW_ONLY
    pilots: Sequence[int] | int | None = None
    zones: FieldLike = None
    spread: float = 1.0
    length: Sequence[float] | float | None = None
    bounds: Sequence[float] = (0.0, inf)

    def __post_init__(self) -> None:
        if not isinstance(self.of, str) or not self.of.strip():
            raise InputError(f"of: must be {', '.join(FIELDS)} or a name, not {self.of!r}")
        if self.pilots is not None and self.zones is not None:
            raise InputError("pilots: cannot go with zones; give two parameters, which multiply")
        if self.length is not None and self.pilots is None:
            raise InputError("length: is the correlation length of pilots, and there are none")
        if self.spread != inf:
            positive("spread", self.spread)
        for key, check in (("pilots", count), ("length", positive)):
            if hasattr(given := getattr(self, key), "__len__") and not isinstance(given, str):
                object.__setattr__(self, key, tuple(check(key, each) for each in given))
            elif given is not None:
                check(key, given)
        object.__setattr__(self, "bounds", _checked_bounds(self.bounds))


def _checked_bounds(bounds: Sequence[float] | None) -> tuple[float, float]:
    ends = (0.0, inf) if bounds is None else tuple(bounds) if hasattr(bounds, "__len__") else ()
    if len(ends) != 2 or not all(isinstance(x, Real) for x in ends) or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"bounds: must be the least and the largest multiplier, with 0 ≤ least < largest, "
            f"not {bounds!r}"
        )
    return float(ends[0]), float(ends[1])
