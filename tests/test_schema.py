"""The JSON Schema of a case file agrees with the reader, and `init` points editors to it."""

import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft7Validator

import cem_dolfinx
from cem_dolfinx import InputError
from cem_dolfinx.case import Case, run_case
from cem_dolfinx.case.json_schema import json_schema
from cem_dolfinx.case.overrides import overridden
from cem_dolfinx.command import main
from cem_dolfinx.command.init import EXAMPLES, SCHEMA

DOCUMENT = json.loads(json_schema())
VALIDATOR = Draft7Validator(DOCUMENT)
FOLDERS = (
    EXAMPLES,
    Path(cem_dolfinx.__file__).parent / "paper/cases",
    Path(__file__).parent / "golden",
)
SMALL = {
    "mesh": {"cells": [8, 8]},
    "equation": {"diffusion": {"medium": "channels"}},
    "boundary": [{"on": "left", "type": "dirichlet"}],
    "well": [{"at": [0.3, 0.3], "rate": 1}],
    "time": {"end": 1, "steps": 2},
    "parameter": [{"of": "diffusion", "pilots": 2}],
    "observation": [{"name": "a", "series": "a.csv"}],
    "output": {"probes": [[0.5, 0.5]]},
}


def keys():
    """The schema of each key, by the name that an override of `SMALL` gives it."""
    tables = {
        f"{name}{'[0]' * ('items' in table)}": table.get("items", table)
        for name, table in DOCUMENT["properties"].items()
    }
    tables["equation.diffusion"] = DOCUMENT["definitions"]["medium"]
    return {
        f"{name}.{key}": schema
        for name, table in tables.items()
        for key, schema in table.get("properties", {}).items()
    }


def test_the_shipped_file_is_what_the_command_prints(capsys):
    assert main(["schema"]) == 0
    remedy = f"cem-dolfinx schema > cem_dolfinx/examples/{SCHEMA}"
    assert (EXAMPLES / SCHEMA).read_text() == capsys.readouterr().out, remedy
    Draft7Validator.check_schema(DOCUMENT)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_our_cases_are_valid(folder):
    cases = {path.name: tomllib.loads(path.read_text("utf-8")) for path in folder.glob("*.toml")}
    faults = [
        (name, e.message) for name, case in cases.items() for e in VALIDATOR.iter_errors(case)
    ]
    assert cases and faults == []


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("multiscal", {}),
        ("mesh", None),
        ("mesh.cells", [8]),
        ("mesh.cells[0]", 2.5),
        ("mesh.degree", 3),
        ("mesh.size", [1, 0]),
        ("equation.diffusion", None),
        ("equation.diffusion", {"flie": "k.npy"}),
        ("equation.diffusion", {"series": "k.csv"}),
        ("equation.diffusion", [[[1, 1], 0], [0, 1]]),
        ("equation.diffusion.file", "k.npy"),
        ("equation.velocity", 1),
        ("equation.velocity", {"file": "v.npy", "flip": "x"}),
        ("equation.source", True),
        ("boundary", {"on": "left", "type": "robin"}),
        ("boundary[0].on", []),
        ("boundary[0].type", "wall"),
        ("well[0].rate", {"series": "q.csv", "unit": "moons"}),
        ("multiscale.layers", 0),
        ("multiscale.weight", "heavy"),
        ("output.formats", ["vtk"]),
        ("output.probes", [0.5, 0.5]),
        ("petsc.ksp_type", "cg"),
        ("solver.method", "coarse"),
        ("parameter[0].pilots", [2]),
        ("parameter[0].spread", 0),
        ("parameter[0].bounds", [1]),
        ("observation[0].series", None),
        ("calibration.sigma", -1),
    ],
    ids=str,
)
def test_both_refuse_a_fault(key, value):
    assert not VALIDATOR.is_valid(overridden(SMALL, {key: value}))
    with pytest.raises(InputError):
        Case.of(SMALL, overrides={key: value})


WORDS = st.sampled_from(["file", "series", "materials", "scale", "auto", "x", "png", "full"])
VALUES = st.recursive(
    st.booleans() | st.integers(-1, 3) | st.sampled_from([0.5, 2.0]) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(VALUES)
def test_the_schema_takes_what_the_reader_takes(value):
    for key in keys():
        try:
            Case.of(SMALL, overrides={key: value})
        except InputError:
            continue
        VALIDATOR.validate(overridden(SMALL, {key: value}))


def test_each_key_is_explained_and_the_reader_takes_each_word():
    tables = [DOCUMENT, *DOCUMENT["definitions"].values()]
    schemas = [*keys().items(), *(key for table in tables for key in table["properties"].items())]
    assert [key for key, schema in schemas if not schema.get("description")] == []
    for key, schema in keys().items():
        for word in schema.get("enum", []):
            assert repr(word) in repr(Case.of(SMALL, overrides={key: word}).tables)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
def test_the_defaults_are_those_of_a_run(tmp_path):
    defaults = {key: schema["default"] for key, schema in keys().items() if "default" in schema}
    assert Case.of(SMALL, overrides=defaults).output == Case.of(SMALL).output
    plain, spelt = (
        run_case(Case.of(SMALL, overrides=given | {"output.formats": []}), tmp_path)
        for given in ({}, defaults)
    )
    assert spelt["settings"] == plain["settings"]
    assert spelt["probes"] == pytest.approx(plain["probes"], rel=1e-10)


@pytest.mark.parametrize(("name", "cases"), [("five_spot", 2), ("boreholes", 1)])
def test_init_points_editors_to_a_schema_beside_the_case(tmp_path, name, cases):
    assert main(["init", name, "--output", str(tmp_path)]) == 0
    starts = [path.read_text("utf-8").splitlines()[0] for path in tmp_path.glob("*.toml")]
    assert starts == [f"#:schema ./{SCHEMA}"] * cases
    assert json.loads((tmp_path / SCHEMA).read_text()) == DOCUMENT


def test_init_keeps_the_schema_and_the_flow_of_an_earlier_release(tmp_path):
    earlier = {SCHEMA: b"{}", "darcy_flow.toml": (EXAMPLES / "darcy_flow.toml").read_bytes()}
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    assert main(["init", "darcy_tracer", "--output", str(tmp_path)]) == 0
    assert {name: (tmp_path / name).read_bytes() for name in earlier} == earlier
