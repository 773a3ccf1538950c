"""Write the mesh of the module example with Gmsh's Python package, which `pip install gmsh` gives.

Lengths are in millimetres here, and in metres in the file.
"""

from pathlib import Path

import gmsh

OUTPUT = Path(__file__).parent.parent / "hsfem_mpi" / "examples" / "module.msh"
# Each box is a corner and three sides. The chips' tops are the heated faces.
CHIPS = {"cpu": (12, 15, 5, 10, 10, 1), "driver": (31, 17, 5, 6, 6, 1)}
SPREADER, BASE = (7, 9, 4, 36, 22, 1), (0, 0, 0, 50, 40, 4)
FINS = [(0, y, -15, 50, 2.5, 15) for y in (0, 7.5, 15, 22.5, 30, 37.5)]
FINE, COARSE, FINE_REACH, COARSE_REACH = 1.3, 4.0, 1, 12
# The spreader conducts poorly across, so the temperature is steep there.
LAYERS = 3
SLACK = 1e-3


def within(box: tuple[float, ...], dimension: int) -> list[int]:
    low = [corner - SLACK for corner in box[:3]]
    high = [corner + side + SLACK for corner, side in zip(box[:3], box[3:], strict=True)]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*low, *high, dimension)]


def make_groups() -> list[int]:
    """Name the regions and faces, and return the heated ones."""
    below_base = (*FINS[0][:3], *BASE[3:5], FINS[0][5])
    chips = [tag for box in CHIPS.values() for tag in within(box, 3)]
    others = {tag for _, tag in gmsh.model.getEntities(3)} - {*chips, *within(SPREADER, 3)}
    for name, tags in ("chips", chips), ("spreader", within(SPREADER, 3)), ("sink", list(others)):
        gmsh.model.addPhysicalGroup(3, tags, name=name)
    faces = {name: within((x, y, z + h, w, d, 0), 2) for name, (x, y, z, w, d, h) in CHIPS.items()}
    heated = [tag for tags in faces.values() for tag in tags]
    outside = {abs(tag) for _, tag in gmsh.model.getBoundary(gmsh.model.getEntities(3))}
    faces["fins"] = sorted(outside.intersection(within(below_base, 2)))
    for name, tags in faces.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)
    return heated


def grade_mesh(heated: list[int]) -> None:
    field = gmsh.model.mesh.field
    distance, size = field.add("Distance"), field.add("Threshold")
    field.setNumbers(distance, "SurfacesList", heated)
    settings = {"InField": distance, "SizeMin": FINE, "SizeMax": COARSE}
    for name, value in (settings | {"DistMin": FINE_REACH, "DistMax": COARSE_REACH}).items():
        field.setNumber(size, name, value)
    field.setAsBackgroundMesh(size)


def main() -> None:
    gmsh.initialize()
    occ = gmsh.model.occ
    sink, _ = occ.fuse([(3, occ.addBox(*BASE))], [(3, occ.addBox(*fin)) for fin in FINS])
    x, y, z, width, depth, height = SPREADER
    layers = [(x, y, z + k * height / LAYERS, width, depth, height / LAYERS) for k in range(LAYERS)]
    occ.fragment(sink, [(3, occ.addBox(*box)) for box in (*layers, *CHIPS.values())])
    occ.synchronize()
    grade_mesh(make_groups())
    gmsh.option.setNumber("Mesh.ScalingFactor", 1e-3)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(OUTPUT))
    gmsh.finalize()


if __name__ == "__main__":
    main()
