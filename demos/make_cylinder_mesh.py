"""Make the mesh of ``cylinder.py``: ``python make_cylinder_mesh.py FILE.msh``.

The channel is (−1, 4) × (−1, 1), with a hole of radius 1/4 at the origin. The triangles are
smallest at the cylinder and in its wake. This needs ``pip install gmsh``; the demo does not, since
the mesh comes with the package.
"""

import sys

import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
model, geo = gmsh.model, gmsh.model.geo

corners = [geo.addPoint(x, y, 0) for x, y in [(-1, -1), (4, -1), (4, 1), (-1, 1)]]
bottom, outlet, top, inlet = sides = [geo.addLine(corners[i - 4], corners[i - 3]) for i in range(4)]
centre = geo.addPoint(0, 0, 0)
rim = [geo.addPoint(x / 4, y / 4, 0) for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
arcs = [geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(4)]
fluid = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
geo.synchronize()

boundaries = {"inlet": [inlet], "outlet": [outlet], "walls": [bottom, top], "cylinder": arcs}
for name, curves in boundaries.items():
    model.addPhysicalGroup(1, curves, name=name)
model.addPhysicalGroup(2, [fluid], name="fluid")


def size(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
    """The width of the triangles at a point."""
    from_cylinder = abs(complex(x, y)) - 0.25
    from_wake = max(0, abs(complex(min(x, 0), y)) - 0.12)
    return min(0.007 + 0.13 * from_cylinder, 0.028 + 0.13 * from_wake, 0.08)


gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
model.mesh.setSizeCallback(size)
model.mesh.generate(2)
gmsh.write(sys.argv[1])
gmsh.finalize()
