"""Reading and checking case files."""

import copy
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cem_dolfinx import InputError
from cem_dolfinx.case import Case, read_case, schema
from cem_dolfinx.case.overrides import parse_override
from cem_dolfinx.results.table import inert

TEXT = """# Café
[mesh]
cells = [8, 8]
cell_type = "triangle"
[equation]
diffusion = { file = "k.npy", levels = [1, 10] }
velocity = ["y", 0]
[[boundary]]
on = ["left", 3]
type = "robin"
coefficient = "diffusion"
[multiscale]
coarse = "auto"
[time]
end = 1
steps = 100
scheme = "euler"
[output]
formats = ["vtx"]
probes = [[0, 0]]
"""
TABLES = tomllib.loads(TEXT)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "case.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_windows_saves_it(encoding, path):
    text = TEXT.replace("\n", "\r\n")
    for word in ("triangle", "robin", "auto", "euler", "vtx"):
        text = text.replace(word, word.upper())
    path.write_bytes(text.encode(encoding))
    assert read_case(path) == Case.of(TABLES, path.parent)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("type = “robin”", "straight quotes"),
        ("type = robin", "quotes"),
        ("value = 0,5", "decimal point"),
        ("value = .5", "digit on each side"),
        ("value = True", "small letters"),
        ('value = { file = "C:\\Users\\k.npy" }', "with /"),
    ],
)
def test_what_is_not_toml_gets_its_line_and_advice(line, advice, path):
    path.write_text(TEXT.replace('type = "robin"', line), encoding="utf-8")
    with pytest.raises(InputError, match=f"case.toml: not valid TOML.*line 10.*{advice}"):
        read_case(path)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("multiscal", {}, "multiscal: unknown key (did you mean 'multiscale'?)"),
        ("mesh.Cells", 1, "did you mean 'cells'?"),
        ("output.layers", 1, "output.layers: unknown key here; it belongs in [multiscale]"),
        ("equation.diffusion.level", 1, "diffusion.level: unknown key (did you mean 'levels'?)"),
        ("equation.diffusion", {"flie": "k.npy"}, "did you mean 'file'?"),
        ("equation.diffusion.medium", "channels", "exactly one of"),
        ("equation.diffusion", None, "equation.diffusion: is missing"),
        ("equation.source", "diffusion", "equation.source: "),
        ("equation.source", [1, 2], "equation.source: must be a number or a formula"),
        ("equation.source", float("nan"), "equation.source: must be a finite number"),
        ("boundary", {"on": "left"}, "double brackets"),
        ("boundary[0].on", [], "boundary[0].on: "),
        ("boundary[0].type", "wall", "boundary[0].type: must be one of"),
        ("boundary[1].value", 1, "the list has 1 entries"),
        ("mesh.file", "a.msh", "cannot go with mesh.file"),
        ("mesh.degree", True, "mesh.degree: must be a whole number from 1 up, not true"),
        ("mesh.cells[0]", 2.5, "mesh.cells[0]: must be a whole number"),
        ("multiscale.layers", 0, "multiscale.layers: must be a whole number above 0"),
        ("multiscale.enrich", 1, "multiscale.enrich: needs a steady problem"),
        ("output.formats", ["vtk"], "output.formats[0]: must be one of"),
        ("output.probes", [0.5, 0.5], "output.probes[0]: must be a list of 2 or 3 numbers"),
        ("petsc.ksp_type", "cg", "'ksp_type' must start with"),
    ],
)
def test_a_fault_is_named(key, value, message):
    with pytest.raises(InputError) as caught:
        Case.of(TABLES, overrides={key: value})
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("4", 4),
        ("1e-3", 1e-3),
        ("False", False),
        ("auto", "auto"),
        ("where(x == 1, 2, 3)", "where(x == 1, 2, 3)"),
        ("[8, 8]", [8, 8]),
        ("[max(x, y), 0]", ["max(x, y)", 0]),
        ("{file = 'k.npy'}", {"file": "k.npy"}),
    ],
)
def test_the_value_of_an_override(text, value):
    assert parse_override(f"a.b={text}") == ("a.b", value)


def test_a_changed_case_leaves_the_first_as_it_was():
    case = Case.of(TABLES)
    changed = case.changed({"boundary[0].value": 2, "mesh.cells.1": 4, "time": None})
    assert (changed["boundary"][0]["value"], changed["mesh"]["cells"]) == (2, [8, 4])
    assert not changed["time"]
    assert case == Case.of(tomllib.loads(TEXT))
    assert case.output["every"] == 5


def test_paths_start_from_the_case():
    case = Case.of(TABLES, "cases")
    assert case.path("data\\k.npy") == case.path("data/k.npy") == Path("cases/data/k.npy")
    assert case.path("/k.npy") == Path("/k.npy")


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ("velocity = { darcy = 'case.toml' }", "its own solution"),
        ("[time]\nend = 1\nsteps = 1", "must be steady"),
        ("sorce = 1", "equation.velocity.darcy: equation.sorce"),
    ],
)
def test_a_flow_that_cannot_give_a_velocity(flow, message, path):
    start = "[mesh]\ncells = [4, 4]\n[equation]\ndiffusion = 1\n"
    path.write_text(start + "velocity = { darcy = 'flow.toml' }")
    path.with_name("flow.toml").write_text(start + flow)
    with pytest.raises(InputError, match=message):
        read_case(path)
    path.with_name("flow.toml").write_text(start)
    assert read_case(path).flow["equation"] == {"diffusion": 1}
    with pytest.raises(InputError, match="must have the same mesh"):
        read_case(path, {"mesh.size": [2, 1]})


def test_names_in_a_csv_file_are_never_formulas():
    names = ["=1+1", "+x", "-x", " @x", "a-b"]
    assert [inert(name) for name in names] == ["'=1+1", "'+x", "'-x", "' @x", "a-b"]


KEYS = [
    f"{name}{'[0]' * (name == 'boundary')}.{key}"
    for name, table in schema.TABLES.items()
    for key in table.keys
]
WORDS = st.sampled_from(["file", "materials", "medium", "darcy", "scale", "auto", "x + t", "png"])
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | WORDS | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=6,
)


@settings(seeded, max_examples=600)
@given(st.sampled_from([*KEYS, *schema.TABLES, "petsc"]), VALUES)
def test_any_value_is_refused_by_its_table_or_reads_back_the_same(key, value):
    before = copy.deepcopy(TABLES)
    try:
        case = Case.of(TABLES, overrides={key: value})
    except InputError as error:
        assert str(error).startswith(key.split(".")[0].removesuffix("[0]"))
    else:
        assert Case.of(case.tables).tables.keys() == case.tables.keys()
        assert repr(Case.of(case.tables)) == repr(case)
    assert before == TABLES


@seeded
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, patch):
    path, data = tmp_path_factory.getbasetemp() / "damaged.toml", TEXT.encode()
    path.write_bytes(data[:start] + patch + data[start + length :])
    try:
        assert "diffusion" in read_case(path)["equation"]
    except InputError as error:
        assert "Error" not in str(error)


@seeded
@given(st.text("mesh.cl[]01=, '{}", max_size=20))
def test_any_override_is_applied_or_refused(text):
    try:
        assert Case.of(TABLES, overrides=dict([parse_override(f"mesh{text}")]))["mesh"]
    except InputError as error:
        assert "mesh" in str(error)
