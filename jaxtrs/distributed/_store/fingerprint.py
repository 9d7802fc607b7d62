"""What a store keeps of a field's mean and basis: enough to tell them from any others.

A hash would not do, since the same ensemble gives a basis that is rounded differently on another
machine. Sums over the cells with random weights can be compared within a tolerance. They are part
of the store's format, so nothing that they depend on may change.
"""

from typing import NamedTuple, Self

import numpy as np

_SUMS = 4  # for each row
_TOLERANCE = 1e-6  # root mean square difference of the cells, each in its own size
_LEAST_SIZE = 1e-3  # of a cell's mean; gives a size to a cell that does not vary


class Fingerprint(NamedTuple):
    cells: int
    sums: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, factor: np.ndarray) -> Self:
        """For the fields mean + x @ factor. Every cell counts alike, whatever its units."""
        size = np.sqrt(np.einsum("kn,kn->n", factor, factor)) + _LEAST_SIZE * np.abs(mean)
        size[size == 0] = 1
        # NumPy promises that this generator's stream never changes.
        weights = np.random.RandomState(0).standard_normal((len(mean), _SUMS)) / np.sqrt(len(mean))
        scaled = weights / size[:, None]
        return cls(len(mean), np.append([np.log(size) @ weights, mean @ scaled], factor @ scaled))

    def matches(self, other: Self) -> bool:
        """For one with as many cells and components."""
        return bool(np.abs(self.sums - other.sums).max() <= _TOLERANCE)
