"""The command's own words, and the examples that it writes."""

import json
import sys
from pathlib import Path

import dolfinx
import pytest

from cem_dolfinx.command import main
from cem_dolfinx.command.init import examples

SMALL = ["mesh.cells=[48,48]", "multiscale.coarse=[8,8]"]
SMITH_HUTTON = [1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(case, *sets):
    assert main(["run", "--reference", "--set", "output.formats=[]", *sets, case]) == 0
    return json.loads((Path("results") / Path(case).stem / "summary.json").read_text())


def test_version_names_the_libraries(capsys):
    assert main(["--version"]) == 0
    shown = dict(line.split(" ", 1) for line in capsys.readouterr().out.splitlines())
    assert shown["dolfinx"] == dolfinx.__version__
    assert {"cem-dolfinx", "petsc", "slepc", "mpi"} < shown.keys()


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        ([], "COMMAND"),
        (["solve"], "'solve'"),
        (["run"], "CASE is missing"),
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run", "a.toml", "--set", "layers"], "KEY=VALUE"),
        (["run", "a.toml", "--fast"], "--fast"),
        (["init", "dirichelt"], "did you mean 'dirichlet'?); there are: boreholes"),
    ],
)
def test_wrong_arguments_get_one_line(argv, cause, capsys):
    assert main(argv) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_init_lists_the_examples_and_never_overwrites(capsys):
    assert main(["init"]) == 0
    assert "smith_hutton" in capsys.readouterr().out
    Path("cylinder.msh").write_text("mine")
    assert main(["init", "cylinder"]) == 2
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert main(["init", "cylinder", "--output", "new"]) == 0
    assert main(["init", "cylinder", "--output", "new"]) == 2


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_gets_progress_bars_and_a_log_gets_lines(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("CEM_DOLFINX_NO_PROGRESS")
    main(["init", "time_variant"])
    solved("time_variant.toml", "mesh.cells=[16,16]", "multiscale.coarse=[2,2]")
    shown = capsys.readouterr().err
    assert "time steps" in shown
    assert ("\x1b[" in shown) == terminal


#: For each example: what shrinks it, a bound on its energy error, and numbers that it must give.
EXPECTED = {
    "dirichlet": (SMALL, 1e-3, {"all": 5 / 16}),
    "neumann": (SMALL, 1e-3, {"top": 1.5, "left": 1, "right": -1, "bottom": -0.5}),
    "robin": (SMALL, 1e-3, {}),
    "time_invariant": (SMALL, 1e-3, {"all": 0}),
    "time_variant": (SMALL, 1e-3, {}),
    "nonlinear": (["mesh.cells=[60,60]"], 1e-3, {}),
    "preconditioner": (SMALL, 1e-6, {"all": 1}),
    "darcy_flow": (SMALL, 1e-3, {}),
    "darcy_tracer": ([], 1e-3, {"left": -1.95}),
    "smith_hutton": ([], 1e-3, {"all": 0}),
    "cylinder": ([], 1e-3, {"cylinder": -0.0734, "outlet": 0.0734}),
    "radial_flow": ([], 1e-3, {"all": 100, "injector": -100}),
    "five_spot_flow": ([], 1e-3, {"injector": -8, "producer": 8}),
    "pilot_points": ([], 1e-3, {"pump": 10}),
    "five_spot": ([], 1e-3, {"injector": 0}),
}
#: The examples with known answers, which have tests of their own.
VERIFIED = [
    "column",
    "point_source",
    "radial",
    "theis",
    "two_layers",
    "boreholes",
    "effective_conductivity",
]


@pytest.mark.parametrize("name", sorted(examples().keys() - VERIFIED))
@pytest.mark.quick_cases("dirichlet", "robin", "time_variant", "preconditioner", "five_spot_flow")
def test_example(name):
    sets, bound, fluxes = EXPECTED[name]
    assert main(["init", name]) == 0
    summary = solved(f"{name}.toml", *sets)
    assert summary["warnings"] == []
    assert summary["error"]["energy"] < bound
    assert {key: summary["flux"][key] for key in fluxes} == pytest.approx(fluxes, 1e-2, 1e-3)
    if name == "smith_hutton":
        assert summary["probes"] == pytest.approx(SMITH_HUTTON, abs=0.005)


def test_spe10_layer_36(data):
    Path("spe10.toml").write_text(f"""
        mesh = {{ cells = [120, 440], size = [1200, 2200] }}
        equation.diffusion.file = '{data / "spe10_layer36.npy"}'
        boundary = [
            {{ on = "bottom", type = "dirichlet", value = 1 }},
            {{ on = "top", type = "dirichlet", value = 0 }},
        ]
        multiscale = {{ coarse = [6, 22], modes = 6, layers = 4 }}
    """)
    assert solved("spe10.toml")["flux"]["bottom"] == pytest.approx(-0.154422, rel=2e-3)
