"""Darcy flow through a heterogeneous medium, then a tracer that this flow carries.

    −∇·(k∇p) = 0,   p = 1 on the left and 0 on the right,      β = −k∇p,

    ∂c/∂t − 0.02 Δc + β·∇c = 0,   c = 0 at t = 0.

The permeability k is 100 in the channels and 1 around them; the top and bottom are closed. The
fluid that enters on the left has c = 1, and leaves freely on the right. `darcy_velocity` makes β
conserve mass in every cell.

At the final time the tracer is within 10⁻³ of the fine solution, and its budget closes to 10⁻³.
"""

from mpi4py import MPI

from dolfinx.mesh import CellType, create_unit_square

import cem_dolfinx as cem
from cem_dolfinx import pictures

mesh = create_unit_square(MPI.COMM_WORLD, 96, 96, CellType.quadrilateral)
flow = cem.Problem(
    mesh,
    diffusion=cem.channel_medium((96, 96), contrast=100),
    boundary=[cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)],
)
flow_space = cem.MultiscaleSpace(flow, coarse=(16, 16))
pressure = flow_space.solve()
discharge = pressure.flux("right")
pictures.solution("results/darcy_tracer/pressure.png", flow_space, pressure)

transport = cem.Problem(
    mesh,
    diffusion=0.02,
    velocity=pressure.darcy_velocity(),
    boundary=[cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "outflow")],
    stabilization="supg",
    time=cem.Time(end=0.6, steps=60, growth=1.04),  # short first steps: the inlet value jumps
)
space = cem.MultiscaleSpace(transport, coarse=(16, 16))
breakthrough, budget = {}, cem.Budget()
with pictures.Animation("results/darcy_tracer/tracer.gif") as animation:
    for tracer in space.steps():
        budget += tracer.budget()
        if tracer.step % 3 == 0 and tracer.step > 0:
            animation.add(tracer.u, f"Tracer at t = {tracer.time:.2f}")
        if tracer.step % 10 == 0:
            breakthrough[tracer.time] = tracer.flux("right") / discharge
error = tracer.error(cem.FineSpace(transport).solve())

if mesh.comm.rank == 0:
    print(f"discharge {discharge:.4f}")
    for time, share in breakthrough.items():
        print(f"t = {time:.2f}: c = {share:.3f} at the outlet")
    print(f"error {error['energy']:.1e} in energy, {error['l2']:.1e} in L2")
    print(f"stored {budget.stored:.4f}, imbalance {budget.imbalance:.0e}")
