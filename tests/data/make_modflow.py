"""Write modflow6.json: what MODFLOW 6 gives for a small aquifer with RIV, DRN and GHB.

It needs flopy, and mf6 on the path; conda-forge has both. tests/parallel/test_exchanges.py states
the same aquifer, at a quarter of these cells along each axis.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import flopy
import numpy as np

CELL, COLUMNS, ROWS = 1.25, 320, 240
PROBES = [(50, 50), (110, 250), (200, 150), (270, 40), (330, 200), (380, 280)]
x, y = np.meshgrid((np.arange(COLUMNS) + 0.5) * CELL, (np.arange(ROWS)[::-1] + 0.5) * CELL)


def cells(where, *fields):
    columns = [np.broadcast_to(field, x.shape)[where] for field in fields]
    return [((0, i, j), *row) for i, j, *row in zip(*np.nonzero(where), *columns, strict=True)]


def solve(folder, rate, days, steps):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, perioddata=[(days or 1, steps, 1)])
    flopy.mf6.ModflowIms(
        simulation, outer_dvclose=1e-7, inner_dvclose=1e-8, outer_maximum=200, inner_maximum=500
    )
    model = flopy.mf6.ModflowGwf(simulation, modelname="m", save_flows=True)
    flopy.mf6.ModflowGwfdis(model, nrow=ROWS, ncol=COLUMNS, delr=CELL, delc=CELL, top=1, botm=0)
    flopy.mf6.ModflowGwfnpf(model, k=np.where((x > 150) & (x < 250) & (y > 100), 10.0, 50.0))
    flopy.mf6.ModflowGwfic(model, strt=10.0)
    if days:
        flopy.mf6.ModflowGwfsto(model, ss=0.01, transient={0: True})
    flopy.mf6.ModflowGwfrcha(model, recharge=1e-3)
    area, stage = CELL**2, 9 + y / 150
    packages = {
        "Riv": cells((x > 100) & (x < 120), stage, 0.05 * area, stage - 0.15),
        "Drn": cells((x > 260) & (y < 60), 9 + (x - 260) / 200, 0.1 * area),
        "Ghb": cells(x < 20, 10.5, 0.02 * area),
        "Wel": cells((abs(x - 330) < 10) & (abs(y - 250) < 10), rate * area / 400),
    }
    for name, rows in packages.items():
        getattr(flopy.mf6, f"ModflowGwf{name.lower()}")(model, stress_period_data=rows)
    saved = [("HEAD", "LAST"), ("BUDGET", "LAST")]
    flopy.mf6.ModflowGwfoc(
        model, budget_filerecord="m.cbc", head_filerecord="m.hds", saverecord=saved
    )
    simulation.write_simulation(silent=True)
    assert simulation.run_simulation(silent=True)[0]
    heads, budget = model.output.head().get_data()[0], model.output.budget()
    flows = {name: budget.get_data(text=name)[-1]["q"] for name in ("RIV", "DRN", "GHB")}
    riverbed = (x > 100) & (x < 120)
    return {
        "rate": rate,
        "days": days,
        "heads": [heads[np.hypot(x - a, y - b) < CELL].mean() for a, b in PROBES],
        "out": {name: -flow.sum() for name, flow in flows.items()},
        "dry": {
            "RIV": np.mean((heads < stage - 0.15)[riverbed]),
            "DRN": np.mean(flows["DRN"] == 0),
        },
    }


if __name__ == "__main__":
    version = subprocess.run(["mf6", "--version"], capture_output=True, text=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        steady = solve(folder, -100.0, 0, 1)
        rough, run = (solve(folder, -150.0, 5, steps) for steps in (50, 100))
    # MODFLOW takes Euler steps, whose error Richardson's rule takes out.
    run["heads"] = [2 * a - b for a, b in zip(run["heads"], rough["heads"], strict=True)]
    run["out"] = {name: 2 * value - rough["out"][name] for name, value in run["out"].items()}
    found = {"program": version.stdout.strip(), "probes": PROBES, "runs": [steady, run]}
    Path(__file__).with_name("modflow6.json").write_text(json.dumps(found, indent=1) + "\n")
