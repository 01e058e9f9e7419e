"""The examples of transport against their known answers, in the multiscale and the fine run."""

import csv

import numpy as np
import pytest
from scipy.special import exp1

import cem_dolfinx as cem
from cem_dolfinx.case import build_domain, build_problem, read_case, run_case
from cem_dolfinx.command import main

pytestmark = pytest.mark.parametrize("fine", [False, True], ids=["multiscale", "fine"])
#: The quarter five-spot in layer 36 of SPE10, in feet and days.
SPE10 = {"mesh.cells": [60, 220], "mesh.size": [1200, 2200]}


@pytest.fixture
def run(comm, shared_path, fine):
    """Write an example, and run it with some changes. The histories join its summary."""

    def run(name, changes=None):
        if not comm.bcast((shared_path / f"{name}.toml").exists()):
            assert main(["init", name, "--output", str(shared_path)], comm) == 0
        case = read_case(shared_path / f"{name}.toml", {"output.formats": []} | (changes or {}))
        summary = run_case(case, shared_path / "out", comm, fine=fine)
        for file in (name for name in summary["files"] if name.endswith(".csv")):
            with (shared_path / "out" / file).open(newline="") as stream:
                header, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
            summary[file] = dict(zip(header, np.transpose(rows), strict=True))
        assert summary["budget"]["imbalance"] < (1e-8 if fine else 1e-3)
        return summary

    return run


def history(summary, column, file="probes.csv"):
    return summary[file]["time"], summary[file][column]


def test_column(run):
    summary = run("column")
    assert summary["probes"] == pytest.approx([0.53090, 0.20480, 0.03931], abs=2e-3)
    assert summary["warnings"] == []


@pytest.mark.slow
def test_point_source(run):
    summary = run("point_source")
    assert summary["probes"][:4] == pytest.approx([20.627, 10.719, 3.663, 4.174], rel=0.03)
    assert np.interp([0, 10], *history(summary, "u(175 155)")) == pytest.approx(
        [0, 0.4815], abs=0.1
    )
    assert summary["budget"]["out"]["spill"] == pytest.approx(-36500)


@pytest.mark.slow
def test_radial(run):
    summary = run("radial")
    assert summary["probes"] == pytest.approx([0.9308, 0.7069, 0.5154, 0.3115, 0.0521], abs=0.015)
    assert summary["budget"]["stored"] == pytest.approx(2700, rel=1e-3)


@pytest.mark.slow
def test_theis(run):
    times, drawdown = history(run("theis"), "u(10 0)")
    late = times >= 8
    assert drawdown[late] == pytest.approx(1.37050 * exp1(26.910 / times[late]), abs=0.03)
    assert drawdown.min() > -0.01


@pytest.mark.slow
def test_two_layers(run):
    summary = run("two_layers")
    assert summary["probes"] == pytest.approx([0.991205, 0.537261, 0.053258], abs=2e-3)
    assert summary["budget"]["stored"] == pytest.approx(0.43829, rel=0.01)
    assert run("two_layers", {"time.end": 10})["probes"][0] == pytest.approx(0.5533, abs=2e-3)


@pytest.mark.slow
def test_boreholes(run):
    summary = run("boreholes")
    found = np.interp(182.5 * np.arange(1, 7), *history(summary, "u(50.5 40.5)"))
    assert found == pytest.approx([-2.3705, -0.9808, -3.7292, -1.8818, -4.2241, -2.1358], abs=0.06)
    assert summary["warnings"] == []


def test_five_spot_in_spe10(comm, shared_path, run, fine, data):
    if comm.rank == 0:
        (shared_path / "spe10.toml").write_text(f"""
            mesh = {{ cells = [60, 220], size = [1200, 2200] }}
            equation.diffusion.file = '{data / "spe10_layer36.npy"}'
            well = [
                {{ name = "injector", at = [10, 5], rate = 528 }},
                {{ name = "producer", at = [1190, 2195], rate = -528 }},
            ]
        """)
    changes = SPE10 | {"equation.velocity.darcy": "spe10.toml", "equation.diffusion": 2}
    changes |= {"well[0].value": 1, "time.end": 1000, "time.steps": 100}
    summary = run("five_spot", changes | {"equation.stabilization": "supg"})
    outlet = np.interp([500, 1000], *history(summary, "producer", "fluxes.csv")) / 528
    assert outlet == pytest.approx([0.156, 0.726], abs=0.03)
    assert "upwind" in summary["warnings"][0]


@pytest.mark.parametrize("stabilization", ["supg", "upwind"])
@pytest.mark.quick_cases("upwind")
def test_a_full_five_spot_stays_full(run, fine, stabilization):
    changes = {"equation.stabilization": stabilization, "equation.diffusion": 0.01}
    summary = run("five_spot", changes | {"well[0].value": 1, "time.initial": 1, "time.steps": 10})
    assert list(summary["range"].values()) == pytest.approx([1, 1], abs=1e-8 if fine else 1e-3)
    assert summary["budget"]["out"] == pytest.approx({"injector": -9600, "producer": 9600})


@pytest.mark.slow
def test_upwinding_keeps_the_five_spot_within_its_bounds(run, fine):
    summary, slack = run("five_spot", {"output.every": 1}), 1e-10 if fine else 0.01
    assert -slack <= summary["range"]["min"] and 0.99 < summary["range"]["max"] <= 1 + slack
    assert summary["budget"]["out"]["injector"] == pytest.approx(-3200)
    assert summary["warnings"] == []


@pytest.mark.slow
def test_the_darcy_tracer_stays_full_between_closed_walls(run):
    summary = run("darcy_tracer", {"time.initial": 1, "time.steps": 3})
    assert list(summary["range"].values()) == pytest.approx([1, 1], abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*pockets")
def test_effective_conductivity(comm, shared_path, run):
    """It lies below the share of the pores, and is the limit of a contrast that grows."""
    summary = run("effective_conductivity")
    case = read_case(shared_path / "effective_conductivity.toml")
    share = build_problem(case, build_domain(case, comm)).domain.volume
    medium = cem.read_field(shared_path / "pores.png", levels=[1e-8, 1])
    ends = [cem.Boundary(["left", "right"], "dirichlet", "1 - x")]
    limit = cem.FineSpace(
        cem.Problem(cem.box_mesh(comm, (128, 128)), diffusion=medium, boundary=ends)
    )
    assert summary["flux"]["right"] == pytest.approx(limit.solve().flux("right"), rel=0.02)
    assert 0 < summary["flux"]["right"] < share
