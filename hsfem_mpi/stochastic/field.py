"""One of the independent Gaussian fields whose sum a coefficient holds.

Measurements are honoured by kriging the residual. With W the kriging weights of the sum, a field F
contributes F − W (F at the sites + noise), and the kriged data are part of the coefficient's mean.
The contributions are independent too, so each may be cut or drawn whole.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.stochastic.structure import Structure
from hsfem_mpi.stochastic.whole_field import LEADING_VARIABLES, WholeField


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The measured sites at which a field varies."""

    places: Ints  # of each site, among the field's points
    outside: Floats  # the sites beyond the mesh, which are the last of those points
    std: Floats  # the field's, at each site
    errors: Floats  # the SD of each site's noise, or 0 if another field carries it
    labels: Ints  # the number of a measurement at each site, which is the same on any mesh
    weights: Floats  # cells x sites
    pinned: Ints  # for each site, the cell that it fixes exactly, or else -1
    total_std: Floats  # of the sum of all fields on each cell, before conditioning


@dataclass(frozen=True, eq=False)
class Field:
    """`std` times a stationary field of unit variance, on some cells."""

    structure: Structure
    std: Floats  # on each cell of the mesh, and 0 beyond `cells`
    cells: Ints | slice  # in rising order
    conditioning: Conditioning | None = None

    @property
    def is_confined(self) -> bool:
        return not isinstance(self.cells, slice)

    @property
    def largest_std(self) -> Floats:
        """A bound on the SD of the field's contribution to each cell."""
        return self.conditioning.total_std if self.conditioning else self.std

    @cached_property
    def places(self) -> Ints:
        """The place of each cell among the field's points, or 0 for a cell beyond the field."""
        places = np.zeros(len(self.std), dtype=np.int64)
        places[self.cells] = np.arange(len(places[self.cells]))
        return places

    @cached_property
    def support(self) -> Ints | slice:
        """The cells that the field contributes to. Measurements can carry it beyond `cells`."""
        if not self.conditioning:
            return self.cells
        return np.flatnonzero((self.std > 0) | self.conditioning.weights.any(axis=1))

    def points(self, centroids: Floats) -> Floats:
        """Return the points at which the field is drawn: its cells, then sites beyond the mesh."""
        if not self.conditioning:
            return centroids[self.cells]
        return np.concatenate([centroids[self.cells], self.conditioning.outside])

    def whole(self, centroids: Floats, volumes: Floats, leading: int | None = None) -> WholeField:
        """Make the stationary field of unit variance at the field's points, with no mode cut."""
        structure, volumes = self.structure, volumes[self.cells]
        points = structure.turned(self.points(centroids))
        if len(points) > len(volumes):
            volumes = np.append(volumes, np.full(len(points) - len(volumes), volumes.min()))
        if leading is None:
            leading = min(LEADING_VARIABLES, len(points))
        return WholeField(structure.covariance, structure.lengths, points, volumes, leading)

    def contribution(self, unit: Floats, noise: Floats | float = 0.0) -> Floats:
        """Scale and condition the stationary field `unit` (points x samples): cells x samples.

        `noise` (sites x samples) is standard normal, for the errors of any measurements.
        """
        given = self.conditioning
        values = self.std[:, None] * (unit[self.places] if given or self.is_confined else unit)
        if given:
            measured = given.std[:, None] * unit[given.places]
            measured += given.errors[:, None] * noise
            values -= matmul(given.weights, measured)
        return values


@dataclass(frozen=True, eq=False)
class FieldTerm:
    """A field in a coefficient: whole, or an expansion whose modes are the rows `entries`."""

    field: Field
    entries: slice  # of omega
    whole: WholeField | None = None
    keep: float | None = None  # the share of the variance that an expansion was asked for
    kept: float = 1.0


@dataclass(frozen=True, eq=False)
class WholeTerm:
    """A whole field's contribution to the coefficient, as a function of omega."""

    field: Field
    entries: slice
    whole: WholeField

    @property
    def nbytes(self) -> int:
        given = self.field.conditioning
        return self.whole.nbytes + (given.weights.nbytes if given else 0)

    def at(self, omega: Floats) -> Floats:
        """Evaluate the contribution: from samples x all entries of omega to cells x samples."""
        own, given = omega[:, self.entries], self.field.conditioning
        if not given:
            # The variables of a lone field's expansion may outnumber its entries.
            own = own if self.whole.is_keyed(own) else omega[:, self.entries.start :]
            return self.field.contribution(self.whole.at(own))
        noise = self.whole.further_noise(own, len(given.errors))
        return self.field.contribution(self.whole.at(own), noise)

    @property
    def noise_size(self) -> int:
        """The number of standard normal variables behind a draw: the field's, and the sites'."""
        given = self.field.conditioning
        return self.whole.map.noise_size + (len(given.errors) if given else 0)

    def of_noise(self, noise: Floats) -> Floats:
        """Evaluate the contribution from all those variables: cells x samples."""
        size = self.whole.map.noise_size
        return self.field.contribution(
            self.whole.map.transform(noise[:, :size]).T, noise[:, size:].T
        )

    def noise_gradients(self, on_cells: Floats) -> Floats:
        """Apply the transpose of `of_noise`: from cells x P to P x variables."""
        field, given = self.field, self.field.conditioning
        unit = np.zeros((len(self.whole.centroids), on_cells.shape[1]))
        own = (field.std[:, None] * on_cells)[field.cells]
        unit[: len(own)] = own
        if not given:
            return self.whole.map.transposed(unit.T)
        measured = -matmul(given.weights.T, on_cells)
        np.add.at(unit, given.places, given.std[:, None] * measured)
        return np.hstack([self.whole.map.transposed(unit.T), measured.T * given.errors])

    def leading_part(self, omega: Floats, cells: Ints) -> Floats:
        """Compute the mean on some cells (cells x samples), given the leading variables."""
        field, own = self.field, omega[:, self.entries]
        values = field.std[cells, None] * self.whole.leading_part(own, field.places[cells])
        if given := field.conditioning:
            measured = given.std[:, None] * self.whole.leading_part(own, given.places)
            values -= matmul(given.weights[cells], measured)
        return values
