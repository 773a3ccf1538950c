"""The level inside a well of a given radius, which no mesh of ordinary cells resolves.

Near a source of rate Q, u is Q G / a plus a smooth part, with G the fundamental solution. A small
problem on a patch of cells around the source shows what the mesh makes of G. The level is the
mesh's u, with that value replaced by G at the well's radius. This is Peaceman's well model, for any
mesh. In time, G is Theis's solution, and the difference takes a while to build up. A point just
outside the well is corrected in the same way, with G at its own distance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import cell_stiffness
from hsfem_mpi.fem.loads import Sources
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.pumping import DECAYS_PER_DECADE, PumpingAt
from hsfem_mpi.fem.well_patch import Patch, fundamental
from hsfem_mpi.mesh.locate import interpolation, point_text
from hsfem_mpi.mesh.mesh import Mesh

# A point this many radii away is still on the wall, as its rounded coordinates put it.
_WALL = 1.001
# These are shares of the longest edge of the point's cell. A well within the first is corrected
# for. The mesh's value is far off if a source within the second cannot be corrected for.
_NEAR, _VERY_NEAR = 0.5, 0.1
# The lags of a well lie on every third of the decay rates that `fem/pumping.py` tabulates.
_STRIDE = 3
# The lags reach this factor beyond the times in which u crosses the radius and the patch.
_MARGIN = 300.0

# What a well adds to a reading, for each sample's coefficient a at the well.
Excess = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Well:
    """A point source as the mesh sees it, from a point in it or near it."""

    cells: Ints  # the cells that hold the source
    weights: Floats  # their shares in the coefficient there
    patch: Patch
    clearance: float  # the distance to the nearest node of the boundary
    offset: Floats  # from the source to the point
    _lags: dict[float, tuple[float, Floats]] = field(default_factory=dict)

    def steady_excess(self, radius: float) -> float:
        """Compute the level in the well less the mesh's value, for a rate and an a of 1."""
        at_wall = fundamental(np.array(self._distance(radius)), self.patch.anisotropy)
        return float(at_wall) - self.patch.steady_reading

    def excess_in_time(self, radius: float, rate: float, pumping: PumpingAt, a: Floats) -> Floats:
        """Compute the level in the well less the mesh's value, at one time of a rate's schedule."""
        if radius not in self._lags:
            self._lags[radius] = self._fitted_lags(radius)
        slowest, weights = self._lags[radius]
        storage = self.patch.storage(pumping.mass)
        return rate / a * pumping.lagged(weights, slowest * a / storage)

    def _fitted_lags(self, radius: float) -> tuple[float, Floats]:
        """Write the excess after a unit step as the sum of w_k (1 - exp(-m_k t a / S)).

        Its transfer function, the sum of w_k m_k / (m_k + p), is fitted along the imaginary axis.
        Returns the least m_k, and the weights, of which only every `_STRIDE`th is not zero.
        """
        distance, patch = self._distance(radius), self.patch
        slowest = 1 / (_MARGIN * max(patch.reach, distance) ** 2)
        fastest = _MARGIN * max(distance**-2, patch.fastest_decay)
        count = int(DECAYS_PER_DECADE * np.log10(fastest / slowest))
        decays = slowest * 10 ** (np.arange(count) / DECAYS_PER_DECADE)
        poles = decays[::_STRIDE]
        p = 1j * np.geomspace(slowest / 10, 10 * fastest, count)
        wanted = fundamental(np.array(distance), patch.anisotropy, p) - patch.readings(p)
        basis = poles / (poles + p[:, None])
        weights = np.zeros(count)
        weights[::_STRIDE] = np.linalg.lstsq(
            np.vstack([basis.real, basis.imag]), np.append(wanted.real, wanted.imag), 1e-7
        )[0]
        weights[0] += self.steady_excess(radius) - weights.sum()
        return slowest, weights

    def _distance(self, radius: float) -> float:
        """Give the distance at which G is read, once a is isotropic.

        Inside the well, it is the radius of the circle or sphere that acts like the well.
        """
        from scipy.special import elliprf

        anisotropy, offset = self.patch.anisotropy, self.offset
        axes = radius / np.sqrt(np.linalg.eigvalsh(anisotropy))
        wall = float(axes.mean() if len(axes) == 2 else 1 / elliprf(*axes**2))
        if np.linalg.norm(offset) <= _WALL * radius:
            return wall
        return max(wall, float(np.sqrt(offset @ np.linalg.solve(anisotropy, offset))))


@dataclass(frozen=True, eq=False)
class Gauge:
    """A point that reads the level of any well in which it lies, or the cone of one close by."""

    operator: Operator
    point: Floats
    _known: dict[bytes, Well] = field(default_factory=dict)

    def wells(
        self, sources: Sources, pumping: PumpingAt | None = None
    ) -> list[tuple[Well, Excess]]:
        """Find the wells at or near the point, and what each adds to the mesh's value there.

        `pumping` multiplies the rates of a problem in time. In 1D nothing needs adding.
        """
        if len(self.point) == 1 or not sources.radii.any():
            return []
        distances = np.linalg.norm(sources.points - self.point, axis=1)
        found: list[tuple[Well, Excess]] = []
        is_read = distances <= np.maximum(_WALL * sources.radii, _NEAR * self._cell_size)
        for place in np.flatnonzero((sources.radii > 0) & is_read):
            source, radius, rate = sources.points[place], sources.radii[place], sources.rates[place]
            try:
                well = self._well(source, radius)
            except InputError:
                if distances[place] <= _WALL * radius:
                    raise
                continue  # The point keeps the mesh's value, and `doubt` tells if that is far off.
            if pumping:
                found.append((well, partial(well.excess_in_time, radius, rate, pumping)))
            else:
                found.append((well, partial(np.divide, rate * well.steady_excess(radius))))
        return found

    def doubt(self, sources: Sources) -> str | None:
        """Say why the value is far off and what to do, if a source is near but not allowed for."""
        if len(self.point) == 1:
            return None
        distances = np.linalg.norm(sources.points - self.point, axis=1)
        for place in np.flatnonzero(distances < _VERY_NEAR * self._cell_size):
            source, radius = sources.points[place], sources.radii[place]
            if not radius:
                return (
                    f"the point source at {point_text(source)} has no radius; give it its "
                    "`radius`, as a key or as a column of its table"
                )
            try:
                self._well(source, radius)
            except InputError as error:
                return str(error)
        return None

    @cached_property
    def _cell_size(self) -> float:
        """The longest edge of the point's cell, or 0 if u is fixed at the point."""
        mesh, free = self.operator.space.mesh, self.operator.space.free
        reading = interpolation(mesh, self.point[None]).toarray()[0]
        if not reading[free].any():
            return 0.0
        holds = (reading[mesh.cells] > 0).sum(axis=1) == np.count_nonzero(reading > 0)
        corners = mesh.points[mesh.cells[holds]]
        return float(np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max())

    def _well(self, source: Floats, radius: float) -> Well:
        if source.tobytes() not in self._known:
            self._known[source.tobytes()] = self._well_at(source)
        well = self._known[source.tobytes()]
        if radius >= well.clearance:
            raise InputError(
                f"the well at {point_text(source)} is so wide that it reaches the boundary"
            )
        return well

    def _well_at(self, source: Floats) -> Well:
        mesh, free = self.operator.space.mesh, self.operator.space.free
        load, reading = interpolation(mesh, np.array([source, self.point])).toarray()
        is_loaded = load[mesh.cells] > 0
        cells = np.flatnonzero(is_loaded.sum(axis=1) == np.count_nonzero(load))
        anisotropy = self.operator.diffusion.anisotropy_on(cells).mean(axis=0)
        local = cell_stiffness(Mesh(mesh.points, mesh.cells[cells]), anisotropy)
        weights = np.einsum("cii,ci->c", local, is_loaded[cells])
        boundary = np.unique(mesh.boundary)
        is_outer = load[boundary].any()
        if is_outer or np.isin(np.flatnonzero(load), free, invert=True).any():
            where = "at the boundary" if is_outer else "that touches an inner part with a `value`"
            raise InputError(
                f"the well at {point_text(source)} lies in a cell {where}, where its radius "
                "cannot be allowed for; refine the mesh there until a whole cell lies between them"
            )
        clearance = np.linalg.norm(mesh.points[boundary] - source, axis=1).min()
        patch = Patch(mesh, anisotropy, source, load, reading)
        return Well(cells, weights / weights.sum(), patch, clearance, self.point - source)
