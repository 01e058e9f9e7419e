import csv
import json
import math

import pytest
from PIL import Image

from cem_dolfinx import case as cases
from cem_dolfinx.command import main
from cem_dolfinx.study import Axis, Study, run_report
from cem_dolfinx.study.sheets import literal

STEADY = """
[mesh]
cells = [24, 24]
[equation]
diffusion = 1
source = "2*pi^2*sin(pi*x)*sin(pi*y)"
[[boundary]]
on = "all"
type = "dirichlet"
[multiscale]
coarse = [6, 6]
modes = 3
layers = 2
patch_group = 1
[output]
probes = [[0.5, 0.5]]
"""
SMALL = ("mesh.cells=[8,8]", "multiscale.coarse=[2,2]")
IN_TIME = (*SMALL, "time.end=0.1", "time.steps=4")


@pytest.fixture
def folder(comm, shared_path):
    if comm.rank == 0:
        (shared_path / "case.toml").write_text(STEADY)
    comm.Barrier()
    return shared_path


@pytest.fixture
def study(comm, folder):
    def command(*arguments):
        start = ["study", str(folder / "case.toml"), "--output", str(folder / "out")]
        return main([*start, *arguments], comm)

    return command


@pytest.fixture
def calls(monkeypatch):
    """How often the studies of a test have built a space and solved for a reference."""
    counts = {"build_space": 0, "solve_reference": 0}

    def counted(name, function):
        def call(*arguments, **options):
            counts[name] += 1
            return function(*arguments, **options)

        return call

    for name in counts:
        monkeypatch.setattr(cases, name, counted(name, getattr(cases, name)))
    return counts


def columns(path):
    with path.open(encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def test_product_has_the_errors_of_single_runs_and_their_rates(comm, folder, study, calls):
    vary = ["--vary", "multiscale.coarse=[3,3],[6,6]", "--vary", "multiscale.layers=1,3"]
    assert study(*vary, "--set", "multiscale.source_corrector=false") == 0
    assert calls == {"build_space": 4, "solve_reference": 1}
    table = columns(folder / "out" / "study.csv")
    assert table["multiscale.coarse"] == ["[3,3]", "[3,3]", "[6,6]", "[6,6]"]
    assert table["multiscale.layers"] == [1, 3, 1, 3]
    assert table["H"] == pytest.approx([1 / 3, 1 / 3, 1 / 6, 1 / 6])

    last = {"multiscale.layers": 3, "multiscale.source_corrector": False}
    case = cases.read_case(folder / "case.toml", last, comm)
    space = cases.build_space(case, cases.build_problem(case, cases.build_domain(case, comm)))
    alone = cases.solve(space).error(cases.solve_reference(case, space))
    energy = table["energy"]
    assert (energy[3], table["l2"][3]) == pytest.approx((alone["energy"], alone["l2"]))
    orders, factors = table["energy: order in H"], table["energy: factor per layer"]
    assert orders[:2] == factors[::2] == ["", ""]
    assert orders[3] == pytest.approx(math.log2(energy[1] / energy[3]))
    assert factors[3] == pytest.approx(math.sqrt(energy[2] / energy[3]))
    assert orders[3] > 1 and factors[3] > 2

    assert f"| 108 | {energy[3]:.2e} | {orders[3]:.2f} |" in (folder / "out/study.md").read_text()
    files = json.loads((folder / "out" / "summary.json").read_text())["files"]
    assert files == ["runs.json", "study-1.png", "study-2.png", "study.csv", "study.md"]
    with Image.open(folder / "out" / "study-1.png") as picture:
        assert {(31, 119, 180), (255, 127, 14)} < {c[:3] for _, c in picture.getcolors(10**6)}


@pytest.mark.slow
def test_order_in_the_step_against_one_reference(folder, study, calls):
    reference = ["time.reference_steps=200", "time.reference_scheme=sdirk2"]
    vary = ["--vary", "time.scheme=euler,sdirk2", "--vary", "time.steps=8,16"]
    assert study(*vary, "--set", *IN_TIME, *reference, "multiscale.tolerance=1e-8") == 0
    orders = columns(folder / "out" / "study.csv")["l2: order in step"]
    assert orders[1::2] == pytest.approx([1, 2], abs=0.1)
    assert calls["solve_reference"] == 1


def test_order_in_h_comes_from_the_probes(folder, study, calls):
    vary = ["--vary", "mesh.cells=[8,8],[16,16],[32,32]"]
    assert study(*vary, "--set", "multiscale.coarse=[2,2]") == 0
    table = columns(folder / "out" / "study.csv")
    assert table["u(0.5, 0.5): order in h"] == ["", "", pytest.approx(2, abs=0.05)]
    assert "energy: order in h" not in table
    assert calls["solve_reference"] == 3


def test_keys_go_together_and_a_failure_keeps_its_row(comm, folder, study, capsys):
    vary = ["--vary", "equation.reaction=u*u*1e9,-u*x*1", "--with", "time.initial=1,2"]
    assert study(*vary, "--set", *IN_TIME) == 1
    table = columns(folder / "out" / "study.csv")
    assert table["equation.reaction"] == ["u*u*1e9", "'-u*x*1"]
    assert table["time.initial"] == [1, 2]
    assert "blew up" in table["failure"][0] and table["failure"][1] == table["energy"][0] == ""
    assert 0 < table["l2"][1] < 0.1
    assert r"| -u\*x\*1 | 2 |" in (folder / "out" / "study.md").read_text()
    assert ("1 of 2 runs failed" in capsys.readouterr().err) == (comm.rank == 0)


def test_finished_rows_survive_an_interruption(comm, folder, study, calls):
    def interrupt(label, run):
        raise KeyboardInterrupt

    case = cases.read_case(folder / "case.toml", {}, comm)
    report = Study(case, [Axis.parse("multiscale.layers=1,2")], comm)
    with pytest.raises(KeyboardInterrupt):
        run_report(report, folder / "out", comm, announce=interrupt)
    first, second = columns(folder / "out" / "unfinished" / "study.csv")["energy"]
    assert first > 0 and second == ""
    assert not (folder / "out" / "summary.json").exists()

    assert study("--vary", "multiscale.layers=1,2", "--restart") == 0
    assert calls["build_space"] == 2
    energy = columns(folder / "out" / "study.csv")["energy"]
    assert energy[0] == first > 3 * energy[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary multiscale.modes=2,500", "multiscale.modes=500: multiscale.modes: 500 is"),
        ("--vary multiscale.layer=1,2", "layers"),
        ("--vary multiscale.layers=1,,2", "must be KEY=VALUE,VALUE"),
        ("--vary multiscale.coarse=[2,2],[3,3", "matching brackets"),
        ("--vary multiscale.layers=1 --vary multiscale.layers=2", "varied twice"),
        ("--vary multiscale.layers=1,2 --with multiscale.modes=1", "multiscale.modes has 1"),
        ("--with multiscale.layers=1", "--vary must come first"),
        ("--vary multiscale.layers=1 --restart", "has no runs.json"),
    ],
)
def test_bad_input_is_refused_before_any_run(
    comm, folder, study, calls, capsys, arguments, message
):
    assert study(*arguments.split()) == 2
    assert calls["build_space"] == 0
    if comm.rank == 0:
        assert message in capsys.readouterr().err
        assert not (folder / "out").exists()


def test_values_are_split_outside_brackets_and_quotes():
    values = ["max(x, y)", '{ file = "a],b.npy", levels = [1, 2] }', "[[1,0],[0,1]]"]
    assert Axis.parse(f"key={', '.join(values)}").values == {"key": values}


def test_users_text_is_no_markup():
    assert literal("a|b\n<i> [c](d) _e_ f_g [1,2]") == r"a\|b \<i\> [c\](d) \_e\_ f_g [1,2]"
