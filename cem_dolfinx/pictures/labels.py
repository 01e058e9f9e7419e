"""What pictures call a problem's quantities, and their units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cem_dolfinx.errors import InputError

#: The quantities that can have a name, and those that can have a unit.
NAMED = ("u", "diffusion", "flux")
MEASURED = (*NAMED, "length", "time")


@dataclass(frozen=True)
class Labels:
    """The names and units in pictures. They are plain text, and convert nothing.

    Args:
        names: What to call any of ``"u"``, ``"diffusion"`` and ``"flux"``.
        units: The unit of any of those, of ``"length"`` and of ``"time"``.
        flow: The labels of the problem that a Darcy velocity comes from.

    Example:
        >>> from cem_dolfinx.pictures import Labels
        >>> Labels({"u": "head"}, {"u": "m"}).of("u", "u", "mean {}")
        'mean head (m)'
    """

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    flow: "Labels | None" = None

    def __post_init__(self) -> None:
        _check("names", self.names, NAMED)
        _check("units", self.units, MEASURED)

    def of(self, quantity: str, default: str, phrase: str = "{}") -> str:
        """A phrase with the name of a quantity, or else ``default``, and then with its unit."""
        return self.with_unit(phrase.format(self.names.get(quantity, default)), quantity)

    def with_unit(self, text: str, quantity: str) -> str:
        """A text, and after it the unit of a quantity in brackets if there is one."""
        return f"{text} ({self.units[quantity]})" if quantity in self.units else text

    @property
    def literal(self) -> "Labels":
        """These labels for texts that Matplotlib searches for mathematics."""
        names, units = (
            {key: literal(text) for key, text in each.items()} for each in (self.names, self.units)
        )
        return Labels(names, units, self.flow and self.flow.literal)

    def title(self, quantity: str, default: str, phrase: str = "{}") -> str:
        """`of` as a panel's title, in which only ``default`` and ``phrase`` hold mathematics."""
        text = self.literal.of(quantity, default, phrase)
        is_word = text[:2].isascii() and text[:2].isalpha() and text[:2].islower()  # not "pH"
        return text[0].upper() + text[1:] if is_word else text

    def at(self, time: float) -> str:
        """The end of a title that gives its time, such as ``, $t$ = 400 d``."""
        return f", $t$ = {time:.4g} {self.literal.units.get('time', '')}".rstrip()


def literal(text: str) -> str:
    """A user's text, in which Matplotlib will find no mathematics."""
    return text.replace("$", r"\$")


def _check(name: str, given: Mapping[str, str], known: Sequence[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: must be a dictionary, not {given!r}")
    for key, text in given.items():
        if key not in known:
            raise InputError(f"{name}.{key}: unknown key; the keys here: {', '.join(known)}")
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"{name}.{key}: must be a text, not {text!r}")


#: The labels of a problem that names nothing.
UNNAMED = Labels()
