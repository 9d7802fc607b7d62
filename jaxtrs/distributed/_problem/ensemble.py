"""The principal components of an ensemble, found a block of cells at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

_BLOCK = 2**18  # entries
_ROUNDING = 1e-14  # the relative error of a factorisation in float64
_TIED = 1e-8  # singular values this close, as a share of the largest, do not fix their vectors
_UNREACHED = 1e-10  # of a cell's deviation: components that hold less of it hold only rounding


class Ensemble:
    """The user's array, checked. It is never copied whole.

    Attributes:
        mean: Of each cell.
        deviations: The standard deviation of each cell.
    """

    def __init__(self, given: ArrayLike) -> None:
        self._rows = _checked(given)
        self.count, cells = self._rows.shape
        self.mean, self.deviations = np.empty(cells), np.empty(cells)
        for part, block in self._blocks():
            for row, cell in np.argwhere(~np.isfinite(block))[:1]:
                raise ValueError(
                    f"`ensemble` holds NaN or infinity, first seen in row {row}, cell "
                    f"{part.start + cell}. Leave out inactive cells, or give them a constant."
                )
            offsets = block - block[0]  # exactly zero for a constant cell
            self.mean[part] = block[0] + offsets.mean(axis=0)
            self.deviations[part] = offsets.std(axis=0, ddof=1)
        if not self.deviations.any():
            raise ValueError("All rows of `ensemble` are equal, so it has no variance.")

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        width = max(_BLOCK // self.count, 4 * self.count)
        for start in range(0, len(self.mean), width):
            part = slice(start, start + width)
            yield part, self._rows[:, part].astype(np.float64)

    def _varying(self, standardize: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the cells that vary, in the components' units: whole, and less the mean."""
        for part, block in self._blocks():
            varies = self.deviations[part] > 0
            unit = self.deviations[part][varies] if standardize else 1.0
            yield block[:, varies] / unit, (block - self.mean[part])[:, varies] / unit

    def decompose(self, standardize: bool) -> tuple[np.ndarray, np.ndarray]:
        """The components that stand out from rounding, largest first.

        Returns their variances, and for each a row of the realisations' weights in it.
        """
        triangle, size = np.empty((0, self.count)), 0.0
        for scaled, centred in self._varying(standardize):
            size = np.hypot(size, np.linalg.norm(scaled))
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, centred.T]), mode="r"))
        _, values, weights = np.linalg.svd(triangle, full_matrices=False)
        precision = np.finfo(self._rows.dtype).eps / 2 if self._rows.dtype.kind == "f" else 0.0
        # The first bounds what rounding each of the user's numbers can add to a singular value.
        rank = min(np.sum(values > max(float(precision), _ROUNDING) * size), self.count - 1)
        if not rank:
            raise ValueError("The rows of `ensemble` differ only by rounding.")
        values, weights = values[:rank], weights[:rank]
        return values**2 / (self.count - 1), self._canonical(values, weights, standardize)

    def _canonical(self, values: np.ndarray, weights: np.ndarray, standardize: bool) -> np.ndarray:
        """Components that depend on neither the machine nor the rows' order, as a store needs.

        An SVD is free to choose each sign, and any rotation among equal values. Here the components
        of each value are turned towards fixed fields, from a generator whose stream never changes.
        """
        groups = np.split(weights, np.flatnonzero(-np.diff(values) > _TIED * values[0]) + 1)
        rng, fields = np.random.RandomState(0), max(map(len, groups))
        overlaps = np.zeros((self.count, fields))  # of each realisation with each fixed field
        for _, centred in self._varying(standardize):
            overlaps += centred @ rng.standard_normal((centred.shape[1], fields))
        turned = []
        for tied in groups:
            Q, R = np.linalg.qr(tied @ overlaps[:, : len(tied)])
            turned.append((Q * np.copysign(1, np.diag(R))).T @ tied)
        return np.vstack(turned)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """The components with these weights, each as long as its standard deviation."""
        factor = np.empty((len(weights), len(self.mean)))
        for part, block in self._blocks():
            columns = weights @ (block - self.mean[part]) / np.sqrt(self.count - 1)
            is_reached = np.linalg.norm(columns, axis=0) > _UNREACHED * self.deviations[part]
            factor[:, part] = columns * is_reached
        return factor


def _checked(given: ArrayLike) -> np.ndarray:
    try:
        rows = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"The rows of `ensemble` must be of one length: {error}") from None
    if rows.dtype.kind not in "biuf":
        raise TypeError(f"`ensemble` must be an array of real numbers, got {rows.dtype}.")
    if np.ma.is_masked(given):
        raise ValueError("`ensemble` has masked cells. Leave them out, or give them a constant.")
    if rows.ndim != 2 or not rows.shape[1]:
        raise ValueError(
            f"`ensemble` must have one row a realisation and one column a cell, got shape "
            f"{rows.shape}. Flatten grids with ensemble.reshape(len(ensemble), -1)."
        )
    if len(rows) < 2:
        raise ValueError(f"`ensemble` needs at least 2 rows (realisations), got {len(rows)}.")
    return rows
