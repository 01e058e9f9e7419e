"""How far some members' heads and fluxes are from their reference values."""

import numpy as np
from numpy.typing import ArrayLike


def errors(outputs: ArrayLike, references: ArrayLike) -> list[float]:
    """The median errors of the heads (rms over their range) and of the flux, which comes last."""
    exact = np.atleast_2d(references)
    gaps = np.atleast_2d(outputs) - exact
    heads = np.sqrt(np.mean(gaps[:, :-1] ** 2, axis=1)) / np.ptp(exact[:, :-1], axis=1)
    return [float(np.median(heads)), float(np.median(np.abs(gaps[:, -1] / exact[:, -1])))]


def drawdown_errors(runs: ArrayLike, references: ArrayLike) -> list[float]:
    """Each member's largest error at any probe and step, over its largest drawdown at a probe."""
    gaps = np.abs(np.subtract(runs, references)).max(axis=(1, 2))
    return (gaps / np.abs(references).max(axis=(1, 2))).tolist()
