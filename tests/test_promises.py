"""Programs that were written against a release keep working."""

from pathlib import Path

import pytest
from contract import broken, contract

RELEASES = sorted((Path(__file__).parent / "released").glob("*.txt"))


@pytest.fixture(scope="module")
def now():
    return contract()


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_names_arguments_and_keys_of_a_release_are_all_there(release, now):
    released = release.read_text().splitlines()
    assert released and broken(released, now) == []


def test_a_lost_name_and_a_new_demand_are_noticed():
    released = ["name f", "name g", "required f(a)"]
    now = ["name f", "optional f(a)", "required f(b)", "name h", "required h(a)"]
    assert broken(released, now) == ["name g", "required f(b)"]
