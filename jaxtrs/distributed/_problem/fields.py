"""Fields of very many cells, known by a few coefficients: field = mean + coefficients @ factor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike


@dataclass(frozen=True, eq=False)
class LowRankCovariance:
    """The matrix `factor.T @ factor`, which is never formed. `pca` makes it, and `rml` takes it.

    Attributes:
        factor: One row a component, largest first, and one column a cell.
    """

    factor: np.ndarray

    def __repr__(self) -> str:
        return "LowRankCovariance({} components, {} cells)".format(*self.factor.shape)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "a low-rank covariance can only be the `prior_cov` of `rml`. The full matrix is "
            "factor.T @ factor."
        )

    def diagonal(self) -> np.ndarray:
        """The variance of each cell."""
        return np.einsum("kn,kn->n", self.factor, self.factor)


class Fields(NDArrayOperatorsMixin):
    """A field, or one a row, computed from its coefficients whenever it is read.

    It reads like a NumPy array that cannot be changed. `fields[rows]` and `fields[rows, cells]`
    compute only that part. Anything else, such as `np.asarray(fields)` or `fields.mean(axis=0)`,
    computes all of it.

    Attributes:
        coefficients: Those of the prior's components, along the last axis.
    """

    def __init__(self, coefficients: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> None:
        self.coefficients, self._mean, self._factor = coefficients, mean, factor
        self.shape = (*coefficients.shape[:-1], len(mean))
        self.ndim, self.size, self.dtype = len(self.shape), int(np.prod(self.shape)), mean.dtype

    def __repr__(self) -> str:
        return f"Fields(shape={self.shape}, components={len(self._factor)})"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self))) if self.ndim > 1 else iter(self[:])

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = index if isinstance(index, tuple) else (index,)
        parts += (slice(None),) * (self.ndim - len(parts))
        depths = [np.ndim(part) for part in parts]
        # Two lists name single entries, not rows and cells.
        if len(parts) > self.ndim or sum(depths) > 1 or any(p is None or p is ... for p in parts):
            return np.asarray(self)[index]
        *rows, cells = parts
        fields = self.coefficients[tuple(rows)] @ self._factor[:, cells]
        fields += self._mean[cells]
        return fields

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, Fields) for out in options.get("out", ())):
            raise TypeError("Fields cannot be changed in place. Take np.array(fields) first.")
        arrays = (np.asarray(x) if isinstance(x, Fields) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'Fields' object has no attribute {name!r}")
        fields = self[:]
        fields.flags.writeable = False  # a change would be lost without a word
        return getattr(fields, name)
