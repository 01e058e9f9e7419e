"""Two jobs in SPE10, each as a case file and as MODFLOW 6 simulations. Feet and days.

A case's function writes it into a folder and returns its file. A model's returns the folders of
its simulations, in the order in which they run.
flopy is imported where it is needed, as it is no dependency of the project.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.parallel import Floats

#: The sides of a cell of SPE10, along x, y and z.
CELL = np.array([20.0, 10.0, 2.0])
#: The five-spot: its rate, which is one pore volume in the whole run, and its tracer.
RATE, POROSITY, DIFFUSION, END, STEPS = 528.0, 0.2, 2.0, 1000.0, 200
#: Its mesh splits each cell of the medium so often along each axis.
SPLIT = 2
#: MODFLOW's fastest solver here: MILU(0) with nearly full relaxation, and a single outer iteration.
_IMS = {"relaxation_factor": 0.999, "inner_maximum": 5000, "outer_maximum": 1, "outer_dvclose": 1e9}
#: It stops at changes of so much, which leaves about 10⁻⁴ of the result. Ten times more leave 10⁻³.
CLOSE = {"steady": 1e-5, "tracer": 1e-4}


def steady_case(folder: Path, medium: Floats) -> Path:
    """Flow along y through some layers, between the heads 1 and 0."""
    ends = "".join(
        f'[[boundary]]\non = "{side}"\ntype = "dirichlet"\nvalue = {head}\n'
        for side, head in (("bottom", 1), ("top", 0))
    )
    (folder / "case.toml").write_text(_flow_tables(folder, medium, 1) + ends)
    return folder / "case.toml"


def steady_model(folder: Path, medium: Floats) -> list[Path]:
    """The same flow. General-head cells, half a cell from the faces, stand for the heads."""
    from flopy import mf6

    simulation = _simulation(folder, 1, inner_dvclose=CLOSE["steady"])
    model = _flow_model(simulation, medium, CELL)
    conductance = medium * CELL[0] * CELL[2] / (CELL[1] / 2)
    layers, rows, columns = medium.shape
    cells = [
        ((k, i, j), head, conductance[k, i, j])
        for i, head in ((0, 1.0), (rows - 1, 0.0))
        for k, j in np.ndindex(layers, columns)
    ]
    mf6.ModflowGwfghb(model, stress_period_data=cells)
    simulation.write_simulation(silent=True)
    return [folder]


def steady_results(case: Path, model: Path) -> tuple[float, float]:
    """The flux through the top, by us and by MODFLOW."""
    from flopy.utils import CellBudgetFile

    flows = CellBudgetFile(model / "flow.cbc").get_data(text="GHB")[-1]["q"]
    return _summary(case)["flux"]["top"], float(-flows[flows < 0].sum())


def tracer_case(folder: Path, medium: Floats) -> Path:
    """A quarter five-spot in one layer, with its flow and upwind Euler steps."""
    far = np.array(medium.shape[::-1]) * CELL[:2] - CELL[:2] / 2
    wells = "".join(
        f'[[well]]\nname = "{name}"\nat = {at.tolist()}\nrate = {rate}\n'
        for name, at, rate in (("injector", CELL[:2] / 2, RATE), ("producer", far, -RATE))
    )
    (folder / "flow.toml").write_text(_flow_tables(folder, medium, SPLIT) + wells)
    (folder / "case.toml").write_text(
        f"{_mesh_table(medium, SPLIT)}[equation]\ncapacity = {POROSITY}\ndiffusion = {DIFFUSION}\n"
        'velocity = { darcy = "flow.toml" }\nstabilization = "upwind"\n'
        f'[[well]]\nname = "injector"\nvalue = 1\n[time]\nend = {END}\nsteps = {STEPS}\n'
    )
    return folder / "case.toml"


def tracer_model(folder: Path, medium: Floats) -> list[Path]:
    """The same five-spot. The flow is a simulation of its own, so that it is solved just once."""
    from flopy import mf6

    field, cell = np.kron(medium, np.ones((SPLIT, SPLIT)))[None], np.append(CELL[:2] / SPLIT, 1)
    simulation = _simulation(folder / "flow", 1, inner_dvclose=CLOSE["tracer"])
    model, (_, rows, columns) = _flow_model(simulation, field, cell), field.shape
    share, corner = RATE / SPLIT**2, list(np.ndindex(SPLIT, SPLIT))
    wells = [((0, i, j), share, 1.0) for i, j in corner]
    wells += [((0, rows - 1 - i, columns - 1 - j), -share, 0.0) for i, j in corner]
    mf6.ModflowGwfwel(model, stress_period_data=wells, auxiliary=["c"], pname="wells")
    mf6.ModflowGwfchd(model, stress_period_data=[((0, rows // 2, 0), 0.0)])  # gives h a level
    simulation.write_simulation(silent=True)

    options = {"inner_dvclose": CLOSE["tracer"], "linear_acceleration": "bicgstab"}
    simulation = _simulation(folder / "tracer", STEPS, **options)
    model = mf6.ModflowGwt(simulation, modelname="tracer")
    mf6.ModflowGwtdis(model, **_grid(field, cell))
    mf6.ModflowGwtic(model, strt=0.0)
    mf6.ModflowGwtmst(model, porosity=POROSITY)
    mf6.ModflowGwtadv(model, scheme="upstream")
    mf6.ModflowGwtdsp(model, diffc=DIFFUSION / POROSITY, xt3d_off=True)
    mf6.ModflowGwtssm(model, sources=[("wells", "aux", "c")])
    flows = [("gwfhead", "../flow/flow.hds"), ("gwfbudget", "../flow/flow.cbc")]
    mf6.ModflowGwtfmi(model, packagedata=flows)
    saved = [("concentration", "frequency", STEPS // 20)]
    mf6.ModflowGwtoc(model, concentration_filerecord="tracer.ucn", saverecord=saved)
    simulation.write_simulation(silent=True)
    return [folder / "flow", folder / "tracer"]


def tracer_results(case: Path, model: Path) -> tuple[float, float]:
    """The concentration of the pumped water at the end, by us and by MODFLOW."""
    from flopy.utils import HeadFile

    last = HeadFile(model / "tracer.ucn", text="concentration").get_data()
    return _summary(case)["flux"]["producer"] / RATE, float(last[0, -SPLIT:, -SPLIT:].mean())


JOBS = {
    "steady": (steady_case, steady_model, steady_results),
    "tracer": (tracer_case, tracer_model, tracer_results),
}


def _summary(case: Path) -> dict[str, Any]:
    return json.loads((case.with_suffix("") / "summary.json").read_text())


def _mesh_table(medium: Floats, split: int) -> str:
    cells = np.array(medium.shape[::-1])
    size = cells * CELL[: medium.ndim]
    return f"[mesh]\ncells = {(split * cells).tolist()}\nsize = {size.tolist()}\n"


def _flow_tables(folder: Path, medium: Floats, split: int) -> str:
    np.save(folder / "medium.npy", medium)
    return _mesh_table(medium, split) + '[equation]\ndiffusion = { file = "medium.npy" }\n'


def _simulation(folder: Path, steps: int, **solver: Any) -> Any:
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, perioddata=[(END, steps, 1)])
    mf6.ModflowIms(simulation, rcloserecord=1e9, **_IMS | solver)
    return simulation


def _grid(field: Floats, cell: Floats) -> dict[str, Any]:
    layers, rows, columns = field.shape
    counts = {"nlay": layers, "nrow": rows, "ncol": columns, "nogrb": True}
    bottoms = -cell[2] * np.arange(1, layers + 1)
    return counts | {"delr": cell[0], "delc": cell[1], "top": 0, "botm": bottoms}


def _flow_model(simulation: Any, field: Floats, cell: Floats) -> Any:
    from flopy import mf6

    model, is_flat = mf6.ModflowGwf(simulation, modelname="flow", save_flows=True), len(field) == 1
    mf6.ModflowGwfdis(model, **_grid(field, cell))
    conductivity = {"filename": "k.bin", "data": field.astype(float), "binary": True, "factor": 1}
    mf6.ModflowGwfnpf(
        model, k=conductivity, save_specific_discharge=is_flat, save_saturation=is_flat
    )
    mf6.ModflowGwfic(model, strt=0.5)
    saved = [("head", "last"), ("budget", "last")]
    mf6.ModflowGwfoc(
        model, budget_filerecord="flow.cbc", head_filerecord="flow.hds", saverecord=saved
    )
    return model
