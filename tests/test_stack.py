import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def import_errors(folder, modules):
    """What importing the package prints where only the given stand-in modules are installed."""
    for name, source in modules.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(source)
    code = f"import sys; sys.path += [{str(folder)!r}, {str(ROOT)!r}]; import cem_dolfinx"
    result = subprocess.run([sys.executable, "-ISc", code], capture_output=True, text=True)
    assert result.stderr.count("Traceback") == 1
    return result.stderr


def import_error(folder, modules):
    return import_errors(folder, modules).partition("\nImportError: ")[2]


def stack(version, scalar="float64"):
    dolfinx = f"""
import sys
assert "mpi4py.MPI" in sys.modules, "MPI must be loaded first"
__version__ = {version!r}
default_scalar_type = type({scalar!r}, (), {{}})
"""
    others = dict.fromkeys(["mpi4py/MPI.py", "petsc4py.py", "slepc4py.py"], "")
    return others | {"dolfinx.py": dolfinx}


def test_without_dolfinx_one_message_names_the_ways_to_get_it(tmp_path):
    message = import_error(tmp_path, {"mpi4py.py": ""})
    assert "missing: dolfinx, petsc4py, slepc4py." in message
    for way in ("pip install '.[binary]'", "conda install", "spack install", "docker run"):
        assert way in message


@pytest.mark.parametrize(
    ("version", "scalar", "cause"),
    [("0.5.2", "float64", "found DOLFINx 0.5.2"), ("0.11.0.post0", "complex128", "complex128")],
)
def test_an_unsuitable_dolfinx_is_refused_by_name(tmp_path, version, scalar, cause):
    assert cause in import_error(tmp_path, stack(version, scalar))


@pytest.mark.parametrize(("version", "warns"), [("0.11.2", False), ("0.12.0.dev0", True)])
def test_an_untried_dolfinx_draws_a_warning(tmp_path, version, warns):
    assert (
        "RuntimeWarning: cem_dolfinx has been tried" in import_errors(tmp_path, stack(version))
    ) == warns


def test_the_lock_and_the_conda_environment_cover_the_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = (ROOT / "docker" / "requirements.lock").read_text().lower().splitlines()[1:]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    extras = [entry for extra in project["optional-dependencies"].values() for entry in extra]
    needed = {re.split("[<=>]", entry)[0] for entry in project["dependencies"] + extras}
    assert needed <= {pin.partition("==")[0] for pin in pins}

    conda = (ROOT / "docker" / "environment.yml").read_text().replace("-base", "").split()
    assert set(project["dependencies"]) <= set(conda)
