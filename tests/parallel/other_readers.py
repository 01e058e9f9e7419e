"""Our series, read by the libraries that ParaView reads them with."""

import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import pyvista

# In a process of its own, as DOLFINx may have loaded another build of ADIOS2.
_ADIOS = """
import adios2, json, sys

def read(path):
    steps, points = [], []
    with adios2.Stream(path, "r") as stream:
        for _ in stream.steps():
            def whole(name):
                blocks = range(len(stream.engine.blocks_info(name, stream.current_step())))
                return [row for i in blocks for row in stream.read(name, block_id=i).tolist()]
            points = points or whole("geometry")
            steps.append([float(stream.read("step")), points, whole(sys.argv[1])])
    return steps

print(json.dumps([step for path in sys.argv[2:] for step in read(path)]))
"""


def snapshots(*paths, name="u"):
    """The time, the points and a function's values, for each snapshot of some series in turn.

    Values in the cells of an XDMF file come with the cells' midpoints.
    """
    if paths[0].suffix == ".xdmf":
        return [each for path in paths for each in _by_vtk(path, name)]
    if not find_spec("adios2"):
        pytest.skip("ADIOS2's Python package is not installed")
    command = [sys.executable, "-c", _ADIOS, name, *paths]
    # The reader would wait for ever for a series that was left open.
    found = subprocess.run(command, stdout=subprocess.PIPE, timeout=60, check=True)
    return [(t, np.array(x), np.ravel(u)) for t, x, u in json.loads(found.stdout)]


def _by_vtk(path, name):
    reader = pyvista.get_reader(path)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grid = reader.read()[name]
        points = grid.points if name in grid.point_data else grid.cell_centers().points
        yield time, np.array(points), np.array(grid[name])
