"""The choices that define a multiscale space."""

from dataclasses import dataclass
from typing import Any

from cem_dolfinx.discrete.forms import WEIGHTS
from cem_dolfinx.errors import InputError, choice, count, positive
from cem_dolfinx.problem.problem import Problem

LOCALIZATIONS = ("stable", "truncated")
STEPPINGS = ("accurate", "galerkin")
SPECTRAL_FORMS = ("symmetric", "full")
PRESETS: dict[str, dict[str, Any]] = {
    "default": {
        "patch_group": "auto",
        "weight": "robust",
        "spectral": "symmetric",
        "source_corrector": True,
    },
    "paper": {
        "patch_group": 1,
        "localization": "truncated",
        "weight": "kappa_beta",
        "spectral": "full",
        "source_corrector": False,
    },
}


@dataclass(frozen=True)
class Settings:
    """The keys of ``[multiscale]``, checked. None stands for ``"auto"``, or for the default."""

    coarse: Any
    modes: int | None
    layers: int | None
    patch_group: int | None
    localization: str
    weight: str
    spectral: str
    source_corrector: bool
    preset: str
    stepping: str | None
    tolerance: float | None

    def __post_init__(self) -> None:
        if self.stepping == "galerkin" and self.tolerance:
            raise InputError(
                'multiscale.stepping: "galerkin" steps cannot be held to multiscale.tolerance; '
                "leave out one of the two"
            )

    @property
    def is_stable(self) -> bool:
        """Whether the localisation is the stable one."""
        return self.localization == "stable"

    @property
    def is_accurate(self) -> bool:
        """Whether a run is held to a tolerance at every step, and takes no Galerkin steps."""
        if self.stepping is not None:
            return self.stepping == "accurate"
        return bool(self.tolerance) or (self.layers is None and self.preset != "paper")

    def known_layers(self, problem: Problem) -> int | None:
        """The number of layers if it needs no measuring: as given, or 1 for a mere coarse level."""
        return self.layers or (1 if self.is_stable and self.iterates(problem) else None)

    def iterates(self, problem: Problem) -> bool:
        """Whether a problem's own solve is held to a tolerance, even if none is given.

        The basis knows nothing of ∂u/∂t, nor of where an exchange falls dry.
        """
        return self.is_accurate and bool(self.tolerance or problem.time or problem.has_floors)

    @staticmethod
    def of(preset: str | None = None, **given: Any) -> "Settings":
        """The settings of a preset, overridden by the given keys that are not None."""
        preset = choice("multiscale.preset", "default" if preset is None else preset, PRESETS)
        keys = PRESETS[preset] | {key: value for key, value in given.items() if value is not None}
        if not isinstance(corrector := keys["source_corrector"], bool):
            raise InputError(
                f"multiscale.source_corrector: must be true or false, not {corrector!r}"
            )
        coarse, tolerance = keys.get("coarse", "auto"), keys.get("tolerance")
        layers, steps = _count_or_auto("layers", keys), keys.get("stepping")
        localization = keys.get("localization", "truncated" if layers else "stable")
        return Settings(
            coarse=None if _is_auto(coarse) else coarse,
            modes=_count_or_auto("modes", keys),
            layers=layers,
            patch_group=_count_or_auto("patch_group", keys),
            localization=choice("multiscale.localization", localization, LOCALIZATIONS),
            weight=choice("multiscale.weight", keys["weight"], WEIGHTS),
            spectral=choice("multiscale.spectral", keys["spectral"], SPECTRAL_FORMS),
            source_corrector=corrector,
            preset=preset,
            stepping=None if steps is None else choice("multiscale.stepping", steps, STEPPINGS),
            tolerance=None if tolerance is None else positive("multiscale.tolerance", tolerance),
        )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def _count_or_auto(key: str, keys: dict[str, Any]) -> int | None:
    value = keys.get(key, "auto")
    try:
        return None if _is_auto(value) else count(key, value)
    except InputError:
        raise InputError(
            f'multiscale.{key}: must be a whole number above 0 or "auto", not {value!r}'
        ) from None
