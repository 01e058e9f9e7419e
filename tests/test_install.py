"""The package as users get it: installed elsewhere, and used outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def from_wheel(source):
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", source)
    return next((source / "dist").glob("*.whl"))


def from_git(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        call(*git, *command)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [from_wheel, from_git])
@pytest.mark.quick_cases("from_wheel")
def test_install_init_and_run(origin, tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(
        ROOT / "cem_dolfinx", source / "cem_dolfinx", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        if (ROOT / name).exists():
            shutil.copy(ROOT / name, source)
    call(*PIP, "install", *OFFLINE, "--target", site, origin(source))
    package = site / "cem_dolfinx"
    assert (package / "py.typed").exists()
    assert (package / "examples" / "cylinder.msh").exists()

    # Only the installed copy has this line, so it shows that the checkout is not what runs.
    with (package / "examples" / "robin.toml").open("a") as example:
        example.write("# installed\n")
    work.mkdir()
    place = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}}
    command = site / "bin" / "cem-dolfinx"
    call(command, "init", "robin", **place)
    assert (work / "robin.toml").read_text().endswith("# installed\n")
    call(command, "run", "robin.toml", "--set", "mesh.cells=[24,24]", "output.formats=vtx", **place)
    summary = json.loads((work / "results" / "robin" / "summary.json").read_text())
    assert sum(summary["flux"].values()) == pytest.approx(1, abs=1e-3)
