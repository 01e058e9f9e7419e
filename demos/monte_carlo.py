"""Monte Carlo: how uncertain is the flow through an aquifer whose channels are known?

    −∇·(mκ∇u) = 0   in the unit square,      u = 1 on the left,   u = 0 on the right,

with closed walls above and below. The multiplier m is log-normal, and given at 11 × 11 pilots.
One multiscale space serves all 1,000 members, and none of them touches the fine mesh.

The flow varies by more than a factor 5 between its 5 % and 95 % quantiles. Three members, the most
extreme among them, are solved on the fine mesh too, and confirm all their outputs to 5·10⁻³.
"""

from mpi4py import MPI

import numpy as np

import cem_dolfinx as cem
from cem_dolfinx import pictures

OUTPUTS = {"probes": [(0.3, 0.4), (0.7, 0.6)], "fluxes": ["right"]}

mesh = cem.box_mesh(MPI.COMM_WORLD, (120, 120))
ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
problem = cem.Problem(mesh, diffusion=cem.channel_medium((120, 120), roughness=0.3), boundary=ends)
family = cem.Family(problem, [cem.Parameter("diffusion", pilots=11, spread=1, length=0.25)])

members = family.samples(1000, seed=0)
results = family.evaluate(members, **OUTPUTS)  # the ranks share the members
quantiles = np.quantile(results, [0.05, 0.5, 0.95], axis=0)
check = family.check(members, results, **OUTPUTS)

if mesh.comm.rank == 0:
    print("quantiles 5 %, 50 %, 95 % and the largest error among the checked members")
    for index, name in enumerate(["head at (0.3, 0.4)", "head at (0.7, 0.6)", "flow"]):
        print(f"{name:18}  {quantiles[:, index].round(3)}  {check['relative_errors'][index]:.0e}")
strongest = members[results[:, -1].argmax()]
multiplier, heads = family.multiplier(strongest), family.solve(strongest).u
pictures.slices(
    "results/monte_carlo/multiplier.png", multiplier, log=True, title="m, strongest flow"
)
pictures.slices("results/monte_carlo/heads.png", heads, title="u, strongest flow")
