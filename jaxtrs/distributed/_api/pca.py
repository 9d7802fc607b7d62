"""A prior of few components for a field of many cells: `pca`."""

import numbers
import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem.ensemble import Ensemble
from jaxtrs.distributed._problem.fields import LowRankCovariance

_OTHER_UNITS = 1e-3  # of the largest deviation: a cell with a smaller one may be in other units


@dataclass(frozen=True, eq=False)
class ReducedPrior:
    """The result of `pca`: a Gaussian prior for fields.

    A draw from it is `mean + z @ covariance.factor`, where z is a standard normal vector.

    Attributes:
        mean: The ensemble's mean.
        covariance: The part of the ensemble's covariance that the components hold.
        components: The number of components that were kept.
        explained: The share of the ensemble's variance that they hold, from 0 to 1.
    """

    mean: np.ndarray = field(repr=False)
    covariance: LowRankCovariance
    components: int
    explained: float


def pca(
    ensemble: ArrayLike, components: int | float = 1.0, *, standardize: bool = False
) -> ReducedPrior:
    """Reduce an ensemble of fields to its principal components, as a prior for `rml`.

    A field has a number for each cell of a grid, and an ensemble is a set of plausible fields.
    Time and memory are proportional to the number of cells.

    Args:
        ensemble: An array with a row for each field, and a column for each cell.
        components: An integer is how many to keep. A float is the share of the variance to keep.
            By default all are kept. An ensemble of N fields has at most N − 1.
        standardize: Whether to measure each cell in its own standard deviation when choosing the
            components. Use it if the cells have different units. The prior keeps their units.

    Examples:
        >>> from jaxtrs import distributed
        >>> prior = distributed.pca([[1, 10, 5], [2, 12, 5], [3, 14, 5]])
        >>> prior.components, prior.mean, prior.covariance.diagonal().round(6)
        (1, array([ 2., 12.,  5.]), array([1., 4., 0.]))
    """
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"`standardize` must be True or False, got {standardize!r}.")
    fields = Ensemble(ensemble)
    _check_components(components, fields.count)
    variances, weights = fields.decompose(standardize)
    shares = np.cumsum(variances) / np.cumsum(variances)[-1]
    if isinstance(components, numbers.Integral):
        count = int(components)
    else:
        count = len(shares) if components == 1 else int(np.searchsorted(shares, components)) + 1
    if count > len(shares):
        advice = "" if standardize else " If its cells have different units, pass standardize=True."
        raise ValueError(
            f"`components` = {count} is more than the rank of `ensemble`: beyond rounding, it "
            f"varies in only {len(shares)} independent directions.{advice}"
        )
    covariance = LowRankCovariance(fields.combine(weights[:count]))
    covariance.factor.flags.writeable = False  # results compute their fields from it
    if not standardize:
        _warn_of_units(fields.deviations, covariance)
    return ReducedPrior(fields.mean, covariance, count, float(shares[count - 1]))


def _check_components(components: object, rows: int) -> None:
    if isinstance(components, bool) or not isinstance(components, numbers.Real):
        raise TypeError(f"`components` must be an integer or a float, got {components!r}.")
    is_count = isinstance(components, numbers.Integral)
    if not 0 < float(components) <= (np.inf if is_count else 1):
        raise ValueError(
            "`components` must be a count of at least 1, or a share of the variance above 0.0 and "
            f"up to 1.0; got {components!r}."
        )
    if float(components) >= rows:
        raise ValueError(
            f"`components` = {components} needs more rows: an `ensemble` of {rows} has at most "
            f"{rows - 1} components."
        )


def _warn_of_units(deviations: np.ndarray, covariance: LowRankCovariance) -> None:
    is_small = deviations < _OTHER_UNITS * deviations.max()
    if neglected := np.sum(is_small & (covariance.diagonal() < deviations**2 / 2)):
        warnings.warn(
            f"{neglected} cells vary far less than the others, and the components hold under half "
            "of their variance. If they have other units, pass standardize=True.",
            RuntimeWarning,
            stacklevel=3,
        )
