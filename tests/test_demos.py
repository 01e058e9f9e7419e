"""Every demo runs without a warning, and meets what its docstring claims."""

import runpy
import subprocess
import sys
from pathlib import Path
from unittest.mock import create_autospec

import numpy as np
import pytest
from PIL import Image

from cem_dolfinx import pictures

DEMOS = Path(__file__).parents[1] / "demos"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a demo and return its variables. Unless it is to draw, only the calls are checked."""
    monkeypatch.chdir(tmp_path)

    def run(name, *, draw=False):
        for picture in [] if draw else set(pictures.__all__) - {"Labels", "RenderError"}:
            monkeypatch.setattr(pictures, picture, create_autospec(getattr(pictures, picture)))
        return runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")

    return run


def test_every_demo_is_tested_and_documented():
    names = {path.stem for path in DEMOS.glob("*.py")} - {"make_cylinder_mesh"}
    page = (DEMOS.parent / "docs" / "demos.md").read_text()
    assert [name for name in names if f"test_{name}" not in globals() or name not in page] == []


@pytest.mark.slow
def test_dirichlet(run):
    demo = run("dirichlet", draw=True)
    assert demo["space"].size == 432
    assert 0 < demo["error"]["energy"] < 1e-3
    paths = sorted(Path("results/dirichlet").iterdir())
    assert [path.stem for path in paths] == [
        "basis_function",
        "eigenfunctions",
        "patch",
        "solution",
    ]
    for path in paths:
        with Image.open(path) as image:
            assert len(image.getcolors(2**24)) > 200


@pytest.mark.slow
def test_neumann(run):
    demo = run("neumann")
    for norm in ("N_a", "energy"):
        three, four, five = (error[norm] for error in demo["errors"].values())
        assert three > 5 * four > 25 * five > 0
    assert demo["outflux"] == pytest.approx(1.5, rel=1e-3)


def test_robin(run):
    demo = run("robin")
    assert demo["error"]["energy"] < 1e-3
    assert 1 / 3 < demo["estimate"] / demo["error"]["energy"] < 3


@pytest.mark.slow
def test_time_invariant(run):
    errors = run("time_invariant")["errors"]
    assert errors["CD"]["energy"] < 1e-3
    assert errors["CD"]["energy"] < errors["D"]["energy"] < 1e-2


@pytest.mark.slow
def test_time_variant(run):
    errors = {key: error["l2"] for key, error in run("time_variant")["errors"].items()}
    for steps in (5, 10):
        assert errors["euler", steps] / errors["euler", 2 * steps] == pytest.approx(2, rel=0.1)
    assert errors["sdirk2", 10] / errors["sdirk2", 20] > 3
    assert errors["sdirk2", 10] < errors["euler", 20]


@pytest.mark.slow
def test_nonlinear(run):
    error = run("nonlinear")["error"]
    assert error["energy"] < 1e-2
    assert error["l2"] < 1e-3


@pytest.mark.slow
def test_darcy_tracer(run):
    demo = run("darcy_tracer")
    permeability = demo["flow"].diffusion.largest.at_cells()
    assert 1 / np.mean(1 / permeability) < demo["discharge"] < permeability.mean()
    assert max(demo["error"].values()) < 1e-3
    assert demo["budget"].imbalance < 1e-3
    shares = np.array(list(demo["breakthrough"].values()))
    assert shares[1] < 0.01 and 0.5 < shares[-1] < 1
    assert np.diff(shares).min() > -1e-3


@pytest.mark.slow
def test_breakthrough(run):
    demo = run("breakthrough", draw=True)
    days, curve = demo["days"], demo["curve"]
    assert curve == pytest.approx(demo["fine_curve"], abs=1e-3 * curve.max())
    assert days[curve.argmax()] < 400
    assert curve[-1] > 0.02 * curve.max()
    assert demo["budget"].out["injector"] == pytest.approx(-40 * 60)
    assert demo["budget"].imbalance < 1e-3
    assert Path("results/breakthrough/breakthrough.png").is_file()


def test_smith_hutton(run):
    published = [1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017]
    assert run("smith_hutton")["profile"] == pytest.approx(published, abs=0.005)


@pytest.mark.slow
def test_cylinder(run):
    demo = run("cylinder")
    assert demo["problem"].cell_peclet > 10
    assert demo["error"]["energy"] < 1e-3
    assert demo["carried_out"] == pytest.approx(demo["released"], rel=0.01)


@pytest.mark.slow
def test_preconditioner(run):
    demo = run("preconditioner")
    two_level, gamg = np.array(list(demo["iterations"].values())).T
    assert two_level.max() <= 30
    assert two_level.max() < gamg.min() <= gamg.max() <= 30
    assert max(demo["differences"].values()) < 1e-4


@pytest.mark.slow
def test_many_loads(run):
    demo = run("many_loads")
    assert demo["readings"].shape == (10_000, 3)
    assert demo["readings"][demo["best"]] == pytest.approx(demo["confirmed"], rel=1e-3)
    assert demo["confirmed"] == pytest.approx(demo["TARGET"], abs=0.01)


@pytest.mark.slow
def test_enrichment(run):
    sizes, estimates, errors = np.array(run("enrichment")["history"]).T
    assert (np.diff(sizes) > 0).all()
    assert errors[2] < errors[0] / 100
    assert (np.abs(np.log(estimates / errors)) < np.log(3)).all()


@pytest.mark.slow
def test_local_defects(run):
    demo = run("local_defects")
    gains = demo["gains"]
    assert gains.min() > -1e-6
    assert 0 < np.median(gains) < 0.01
    assert gains.max() > 3 * np.median(gains)
    assert demo["flows"].max() == pytest.approx(demo["confirmed"], rel=1e-5)


@pytest.mark.slow
def test_monte_carlo(run):
    demo = run("monte_carlo")
    low, _, high = demo["quantiles"][:, -1]
    assert high > 5 * low
    assert len(demo["check"]["members"]) == 3
    assert demo["check"]["relative_errors"].max() < 5e-3


@pytest.mark.slow
def test_calibration(run):
    demo = run("calibration")
    assert 0.5 < demo["fit"].misfit < 1.2
    assert abs(demo["head"] - demo["true_head"]) < 3 * demo["deviation"] < 0.3 * demo["before"]


@pytest.mark.parametrize(
    ("name", "before", "limit"),
    [("cylinder", "error", 0.01), ("smith_hutton", "largest difference:", 0.005)],
)
@pytest.mark.slow
def test_on_two_ranks(tmp_path, name, before, limit):
    command = ["mpirun", "-n", "2", sys.executable, "-m", "mpi4py", str(DEMOS / f"{name}.py")]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (result.returncode, result.stderr) == (0, "")
    _, printed_once = result.stdout.split(before)
    assert float(printed_once.split()[0]) < limit
    assert (tmp_path / "results" / name / "solution.png").is_file()
