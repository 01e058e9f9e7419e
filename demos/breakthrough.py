"""A tracer test between two wells, and its breakthrough curve.

    −∇·(K∇h) = wells,   q = −K∇h,      θ ∂c/∂t + q·∇c = the injector's rate × (its value − c).

The aquifer is 400 m by 200 m, between closed walls, and has the porosity θ = 0.2. Its conductivity
K is about 1 m/d, with channels and lenses of 100 m/d. One well injects 40 m³/d for each metre of
thickness, and the other pumps as much. For the first 60 days the injected water has c = 1.

The channels bring the peak to the pumping well before one pore volume has passed, which takes 400
days, and the rock between them leaves a long tail. The curve differs from that of the fine mesh
by less than 10⁻³ of its peak. Upwinding smooths both alike.

On a mesh this small the fine run is by far the faster: for your own test, start with `FineSpace`.
"""

from mpi4py import MPI

import numpy as np

import cem_dolfinx as cem
from cem_dolfinx import pictures

CELLS, SIZE, RATE = (120, 60), (400, 200), 40

mesh = cem.box_mesh(MPI.COMM_WORLD, CELLS, size=SIZE)
conductivity = cem.channel_medium(CELLS, contrast=100, roughness=0.5)
wells = [cem.Well("injector", (21, 101), RATE), cem.Well("producer", (379, 101), -RATE)]
flow = cem.Problem(mesh, diffusion=conductivity, wells=wells)
head = cem.FineSpace(flow).solve()

tracer = cem.Problem(
    flow.domain,
    capacity=0.2,
    diffusion=0,
    velocity=head.darcy_velocity(),
    stabilization="upwind",
    wells=[cem.Well("injector", value="t <= 60")],
    time=cem.Time(end=800, steps=1200),  # far fewer Euler steps would smear the pulse
)
space = cem.MultiscaleSpace(tracer)
run = list(space.steps())
days = np.array([step.time for step in run])
curve = np.array([step.flux("producer") / RATE for step in run])
fine_curve = np.array([step.flux("producer") / RATE for step in cem.FineSpace(tracer).steps()])
budget = cem.run_budget(run)

if mesh.comm.rank == 0:
    print(f"peak c = {curve.max():.3f} after {days[curve.argmax()]:.0f} days")
    print(f"largest difference from the fine curve: {np.abs(curve - fine_curve).max():.0e}")
    print(f"recovered {-budget.out['producer'] / budget.out['injector']:.0%} of the tracer")

aquifer = pictures.Labels(
    {"u": "head", "diffusion": "conductivity"}, {"u": "m", "diffusion": "m/d"}
)
pictures.solution(
    "results/breakthrough/breakthrough.png",
    space,
    run[270],  # after 180 days, when the plume is about to reach the pumping well
    fluxes=(days, {"producer": RATE * curve}),
    labels=pictures.Labels({"u": "concentration"}, {"length": "m", "time": "d"}, flow=aquifer),
)
