import csv
import json
import math

import numpy as np
import pytest

from cem_dolfinx.command import main
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.paper import Paper, Setting, experiments
from cem_dolfinx.paper.comparison import Comparison
from cem_dolfinx.paper.setting import velocity
from cem_dolfinx.study.runner import Run, Runner


def rows(text):
    return list(csv.DictReader(text.splitlines()))


def test_every_row_is_a_case_as_the_paper_states_it(comm):
    paper = Paper(experiments(), Setting(), comm)
    found = dict(paper.cases)
    assert len(found) == len(paper.cases) == 2 * 109
    case = found["time-invariant-4, approach = D, layers = 4, H = 1/20, default"]
    assert case["multiscale"] == {
        "coarse": [20, 20],
        "modes": 3,
        "layers": 4,
        "preset": "default",
        "localization": "stable",
    }
    assert case["output"]["norm"] == "paper"
    assert case["equation"]["diffusion"] == {"medium": "channels", "contrast": 1e4}
    assert case["equation"]["velocity"] == velocity(4)
    time = {"steps": 10, "convection": "explicit", "reference_steps": 1000}
    assert case["time"].items() >= (time | {"reference_scheme": "euler"}).items()


@pytest.mark.parametrize("inflow", [2, -3])
def test_flow_enters_or_leaves_at_the_sides_and_has_no_divergence(inflow):
    u, v = (Formula(text, "xy") for text in velocity(inflow))
    x, y = np.random.default_rng(0).random((2, 20))
    assert u(x=0 * x, y=y) == pytest.approx(inflow / 2)
    assert u(x=0 * x + 1, y=y) == pytest.approx(-inflow / 2)
    change = u(x=x + 1e-5, y=y) - u(x=x - 1e-5, y=y) + v(x=x, y=y + 1e-5) - v(x=x, y=y - 1e-5)
    assert change / 2e-5 == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "figure", "percentages"),
    [
        ("example-1", "E_a", [32.0, 31.0]),
        ("example-1", "E_L", [20.8, 19.4]),
        ("example-2", "E_a", [50.3, 51.8]),
        ("example-3", "E_a", [2.67, 31.6]),
        ("example-4", "E_L", [15.9, 13.6]),
        ("time-invariant-0", "E_L", [12.5, 20.7, 13.9, 26.6]),
        ("time-variant", "E_L", [50.6, 27.1, 39.2, 13.0]),
        ("time-variant-h", "D_a", [45.1, 25.9]),
        ("nonlinear", "E_a", [15.7, 32.3]),
    ],
)
def test_rates_of_the_papers_figures_are_the_ratios_that_it_prints(name, figure, percentages):
    (table,) = experiments([name])
    text = Comparison(table, Setting(), table.published, table.published).csv()
    orders = [row[f"{figure} paper: order in H"] for row in rows(text)]
    assert [100 / 2 ** float(p) for p in orders if p] == pytest.approx(percentages, rel=0.01)


def test_rates_have_two_digits_and_none_is_taken_against_rounding():
    (table,) = experiments(["time-variant-layers"])
    errors = [1.0, 1 / 1234, 1 / 1234 / 9.97, 1 / 1234 / 9.97 / 2.34, 5e-15]
    runs = [Run({"D_a": error, "layers": n}) for n, error in enumerate(errors, 2)]
    comparison = Comparison(table, Setting(), runs, runs)
    column = [line.split(" | ")[2] for line in comparison.markdown().splitlines() if "|" in line]
    assert column[2:] == [
        "1.00e+00",
        "8.10e-04 (1200)",
        "8.13e-05 (10)",
        "3.47e-05 (2.3)",
        "5.00e-15",
    ]
    assert rows(comparison.csv())[-1]["D_a preset: factor per layer"] == ""


@pytest.mark.slow
def test_quick_tables_on_a_users_mask(comm, tmp_path):
    mask = np.full((12, 12), 7)
    mask[5, 1:-1] = 9
    np.save(tmp_path / "mask.npy", mask)
    options = ["--quick", "--medium", str(tmp_path / "mask.npy"), "--output", str(tmp_path)]
    assert main(["paper", "Nonlinear", *options], comm) == 0
    table = rows((tmp_path / "paper-nonlinear.csv").read_text())
    assert [(row["coarse"], row["steps"], row["E_a paper"]) for row in table] == [
        ("3", "10", "0.792"),
        ("6", "20", "0.125"),
        ("12", "40", "0.0404"),
    ]
    for row in table:
        assert float(row["E_L default"]) < min(float(row["E_L preset"]), float(row["E_L paper"]))
    assert all(float(row["E_a default: order in H"]) > 1 for row in table[1:])
    page = (tmp_path / "paper.md").read_text()
    assert f"| 1/6 | 1.25e-01 (2.7) | {float(table[1]['E_a preset']):.2e} (" in page
    assert "paper-nonlinear.png" in json.loads((tmp_path / "summary.json").read_text())["files"]


def test_tables_share_their_runs(comm):
    corrector, solution = experiments(["example-3", "example-3-corrector"])
    runner, setting = Runner(comm), Setting(quick=True)
    first = runner.run(corrector.cases(setting, "paper", comm)[0])
    assert runner.run(solution.cases(setting, "paper", comm)[0]) is first
    default = runner.run(solution.cases(setting, "default", comm)[0])
    assert len(runner.runs) == 2
    assert default["energy"] < first["energy"] / 10 and math.isnan(default["N_a"])


def test_example_1_beats_the_paper_on_its_medium(comm, data):
    (table,) = experiments(["example-1"])
    run = Runner(comm).run(table.cases(Setting(data / "medium_a.npy"), "default", comm)[0])
    assert run["energy"] < table.published[0]["energy"] == 3.63e-3
    assert run["l2"] < table.published[0]["l2"] == 1.49e-4


def test_bad_input(comm, tmp_path, capsys):
    assert main(["paper", "example1"], comm) == 2
    assert "(did you mean 'example-1'?); there are: contrast, modes," in capsys.readouterr().err
    np.save(path := tmp_path / "three.npy", np.arange(9).reshape(3, 3) % 3)
    assert main(["paper", "--medium", str(path), "--output", str(tmp_path / "out")], comm) == 2
    assert "3 distinct values" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
