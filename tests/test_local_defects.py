"""The demo of local updates meets what its docstring claims."""

import runpy
from pathlib import Path
from unittest.mock import create_autospec

import numpy as np
import pytest

from cem_dolfinx import pictures


@pytest.mark.filterwarnings("error")
def test_local_defects(monkeypatch):
    monkeypatch.setattr(pictures, "solution", create_autospec(pictures.solution))
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "local_defects.py"))
    gains = demo["gains"]
    assert gains.min() > -1e-6
    assert 0 < np.median(gains) < 0.01
    assert gains.max() > 3 * np.median(gains)
    assert demo["flows"].max() == pytest.approx(demo["confirmed"], rel=1e-5)
