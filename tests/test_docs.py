"""The manual's code runs and its assertions hold, its links lead somewhere, its API is whole."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.case import read_case, run_case

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def having(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize("page", having("python"))
@pytest.mark.quick_cases("README.md")
def test_the_python_of_a_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "python")))
    ranks = "2" if page.stem in ("README", "tutorial") else "1"
    command = ["mpirun", "-n", ranks, sys.executable, "-m", "mpi4py", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (result.returncode, result.stderr) == (0, "")
    if page.stem == "README":
        assert float(result.stdout.split()[-1]) < 1e-3  # the error estimate that it prints


@pytest.mark.parametrize(
    "text", [t for p in PAGES for t in blocks(p, "toml") if "[[boundary]]" in t]
)
def test_a_whole_case_runs(text, tmp_path):
    (tmp_path / "case.toml").write_text(text)
    case = read_case(tmp_path / "case.toml", {"output.formats": []})
    assert run_case(case, tmp_path / "results")["error_estimate"] < 1e-3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    classes = (
        cem.MultiscaleSpace,
        cem.FineSpace,
        cem.Solution,
        cem.Solutions,
        cem.Family,
        cem.Member,
        cem.Calibration,
    )
    members = [name for each in classes for name in dir(each) if not name.startswith("_")]
    assert [
        name for name in [*cem.__all__, *members] if not re.search(rf"[`.]{name}\b", text)
    ] == []


EXAMPLES = (
    "Boundary Budget Domain FineSpace Load MultiscaleSpace Plan Problem Separable Series Solution "
    "Solutions Time Well Family Parameter calibrate"
)


@pytest.mark.parametrize("name", EXAMPLES.split())
def test_the_example_of_a_class_runs(name):
    names = {"cem": cem, "MPI": MPI, "np": np}
    example = doctest.DocTestParser().get_doctest(getattr(cem, name).__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_architecture_names_every_folder_and_only_what_exists():
    text, package = (ROOT / "docs" / "architecture.md").read_text(), ROOT / "cem_dolfinx"
    paths = set(re.findall(r"`([\w/]+(?:/|\.py))`", text))
    assert [p for p in paths if not ((package / p).exists() or (ROOT / p).exists())] == []
    assert {f"{p.parent.relative_to(package)}/" for p in package.glob("*/**/__init__.py")} <= paths
    for path, name in re.findall(r"`([\w/]+\.py)`: `(\w+)", text):
        assert re.search(rf"(class|def) {name}\b", (package / path).read_text()), name
