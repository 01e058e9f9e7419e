"""The golden cases, from their files, against an independent implementation."""

import json
from pathlib import Path

import pytest

from cem_dolfinx.case import read_case, run_case

GOLDEN = Path(__file__).parents[1] / "golden"
EXPECTED = json.loads((GOLDEN / "expected.json").read_text())


@pytest.mark.parametrize("name", sorted(path.stem for path in GOLDEN.glob("*.toml")))
@pytest.mark.quick_cases("dirichlet", "neumann", "robin", "transient_cd_static")
def test_golden_case(name, comm, shared_path):
    case = read_case(GOLDEN / f"{name}.toml", {"output.formats": []}, comm)
    summary, expected = run_case(case, shared_path, comm, reference=True), EXPECTED[name]
    for key in ("probes", "reference_probes"):
        assert summary[key] == pytest.approx(expected[key], abs=1e-6)
    for key in ("error", "eigenvalues"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-4)
    assert summary["unknowns"] == {"fine": 49**2, "coarse": 192}
    assert summary["versions"]["ranks"] == comm.size
