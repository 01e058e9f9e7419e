"""Calibration: which multiplier explains 40 measured heads and one measured flow?

    −∇·(mκ∇u) = 0   in the unit square,      u = 1 on the left,   u = 0 on the right,

with closed walls above and below. The measurements come from a fine solve with a hidden m, and have
noise. `calibrate` fits m at 11 × 11 pilots, under the prior that the hidden one was drawn from.

The fit explains the data to its noise. It forecasts the head at a place without a measurement to
within three of its own standard deviations, and the data has cut that deviation over tenfold.
"""

from mpi4py import MPI

import numpy as np

import cem_dolfinx as cem
from cem_dolfinx import pictures

UNSEEN = [(0.5, 0.5)]

mesh = cem.box_mesh(MPI.COMM_WORLD, (120, 120))
ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
problem = cem.Problem(mesh, diffusion=cem.channel_medium((120, 120), roughness=0.3), boundary=ends)
family = cem.Family(problem, [cem.Parameter("diffusion", pilots=11, spread=1, length=0.25)])

rng = np.random.default_rng(0)  # the same on all ranks
sites = {f"P{index}": point for index, point in enumerate(rng.random((40, 2)))}
hidden = family.samples(1, seed=1)[0]
truth = cem.FineSpace(family.problem(hidden)).solve()
exact = np.append(truth.probe([*sites.values()]), truth.flux("right"))
sigma = np.append(np.full(len(sites), 2e-3), 0.02 * exact[-1])
table = {"name": [*sites, "right"], "value": rng.normal(exact, sigma), "sigma": sigma}

fit = cem.calibrate(family, table, sites=sites)
(head,), (deviation,) = fit.forecast(probes=UNSEEN)
before = family.evaluate(family.samples(100, seed=2), probes=UNSEEN).std()
(true_head,) = truth.probe(UNSEEN)

if mesh.comm.rank == 0:
    print(f"misfit {fit.misfit:.2f} after {fit.iterations} iterations")
    print(f"the data determines {family.size - len(fit.undetermined)} of {family.size} pilots")
    print(
        f"unseen head: {head:.4f} ± {deviation:.4f} (± {before:.2f} before); true {true_head:.4f}"
    )
for name, values in (("hidden", hidden), ("fitted", fit.values)):
    path = f"results/calibration/{name}.png"
    pictures.slices(path, family.multiplier(values), log=True, title=f"{name} m")
