"""A mesh in two lines, by which a user can tell that all of it was read."""

from hsfem_mpi.errors import printable
from hsfem_mpi.mesh.mesh import MEASURES, SIMPLICES, Group, Mesh

_MOST_GROUPS = 12


def size_and_extent(mesh: Mesh) -> str:
    ends = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    extent = ", ".join(f"{axis} from {low:.8g} to {high:.8g}" for axis, low, high in ends)
    return (
        f"{len(mesh.points):,} nodes, {len(mesh.cells):,} {SIMPLICES[mesh.dimension]}, "
        f"{MEASURES[mesh.dimension]} {mesh.volumes.sum():.6g}; {extent}"
    )


def group_list(mesh: Mesh) -> str:
    regions = [group for group in mesh.groups if group.dimension == mesh.dimension]
    parts = [group for group in mesh.groups if group.dimension < mesh.dimension]
    parts.sort(key=lambda group: -group.dimension)
    return f"regions: {_listed(regions)}; boundary parts: {_listed(parts)}"


def _listed(groups: list[Group]) -> str:
    # Names tell more than numbers, so they come first.
    shown = sorted(groups, key=lambda group: group.name.isdecimal())[:_MOST_GROUPS]
    text = ", ".join(f"{printable(group.name)} ({len(group.members):,})" for group in shown)
    if len(groups) > len(shown):
        text += f" and {len(groups) - len(shown):,} more"
    return text or "none"
