"""Write the Gmsh files in this folder. It needs the gmsh package; the tests do not.

Each mesh fills 0 < x < 2 with unit height and depth. Materials: `sand` (1) for x < 1, `clay` (2)
for x > 1, and the unnamed 7 for both. Boundaries: `inlet` (11) at x = 0, `outlet` (12) at x = 2,
`ends` (13) for both, and `sand` (14) at y = 0 beside that material.
"""

from pathlib import Path

import gmsh

MESHES = {  # dimension, tensor-product cells, order, format, binary, save all elements
    "triangle_22": (2, False, 1, 2.2, False, False),
    "triangle6_41_binary": (2, False, 2, 4.1, True, True),
    "quadrilateral_41": (2, True, 1, 4.1, False, True),
    "quadrilateral9_22_binary": (2, True, 2, 2.2, True, False),
    "tetrahedron_22_binary": (3, False, 1, 2.2, True, False),
    "tetrahedron10_41": (3, False, 2, 4.1, False, False),
    "hexahedron_41_binary": (3, True, 1, 4.1, True, False),
    "hexahedron27_22": (3, True, 2, 2.2, False, False),
}


def write(name, dim, tensor, order, version, binary, save_all):
    gmsh.clear()
    occ = gmsh.model.occ
    parts = [
        (dim, occ.addBox(x, 0, 0, 1, 1, 1) if dim == 3 else occ.addRectangle(x, 0, 0, 1, 1))
        for x in (0, 1)
    ]
    occ.fragment(parts[:1], parts[1:])
    occ.addPoint(5, 5, 0)  # belongs to no cell
    occ.synchronize()

    def group(dim, tag, label, *boxes):
        found = [
            entity
            for x0, x1, y1 in boxes
            for _, entity in gmsh.model.getEntitiesInBoundingBox(
                x0 - 0.1, -0.1, -0.1, x1 + 0.1, y1 + 0.1, 1.1, dim
            )
        ]
        gmsh.model.addPhysicalGroup(dim, found, tag, label)

    group(dim, 1, "sand", (0, 1, 1))
    group(dim, 2, "clay", (1, 2, 1))
    group(dim, 7, "", (0, 2, 1))
    group(dim - 1, 11, "inlet", (0, 0, 1))
    group(dim - 1, 12, "outlet", (2, 2, 1))
    group(dim - 1, 13, "ends", (0, 0, 1), (2, 2, 1))
    group(dim - 1, 14, "sand", (0, 1, 0))
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 3 if dim == 2 else 2)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        if tensor:
            gmsh.model.mesh.setRecombine(2, surface)
    for _, volume in gmsh.model.getEntities(3):
        gmsh.model.mesh.setTransfiniteVolume(volume)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    for option, value in {"MshFileVersion": version, "Binary": binary, "SaveAll": save_all}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    for name, settings in MESHES.items():
        write(name, *settings)
    gmsh.finalize()
