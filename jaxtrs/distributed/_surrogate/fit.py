"""The Jacobian of the simulator at a point, from simulations near it.

Over a step s from the point, each output changes by

    δy = Js + ½ sᵀCs + e(s)

where C is the curvature carried from earlier fits, and e is what C misses. Taking e for a random
polynomial with terms of degree two and three gives it the covariance (sᵀt)²(1 + c sᵀt) between
steps s and t. Generalized least squares then gives J, and the least change to C that explains the
rest. Far points count for little, and nearly dependent ones add nothing, so none need be chosen
with care. Steps are measured in trust radii.

Noise in the outputs adds to that covariance, and turns the fit from an interpolation into a
regression. How large it is beside e is chosen by likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular

_CUBIC = 0.03  # c
_HIGHER = 0.003  # the like for terms of higher degree, taken as independent from point to point
_NOISE = 0.01  # the least, beside e at one radius; keeps close points from fixing a slope
_NOISE_LEVELS = (_NOISE, 0.03, 0.1, 0.3, 1.0, 3.0)
_WELL_SPREAD = 1e6  # the greatest condition number of steps that cover all directions
_CURVATURE_ENTRIES = 2**16  # a thread's allowance for C
_BASIS_ENTRIES = 2**20  # and for the combinations of outputs that C is kept for
_BORNE_OUT = 0.2  # the least share of a carried curvature that the data must show, for all to stay
SPARE_POINTS = 3  # beyond n, that a fit needs to tell whether the outputs are linear


class Fit(NamedTuple):
    jacobian: np.ndarray  # outputs × n
    information: np.ndarray  # n × n: the inverse covariance of a slope
    error: float  # an estimate of the error in weightsᵀJ, from how far that is from linear
    roughness: float  # the curvature of weightsᵀy that would explain that; infinite if unknown


class Surrogate:
    """A thread's quadratic model of the outputs.

    C takes n² numbers an output. Where that is too many, it is kept for a few combinations of
    the outputs: those on which the objective has lately depended.
    """

    def __init__(self, n: int, outputs: int) -> None:
        self._most = max(2, min(_CURVATURE_ENTRIES // max(n, 1) ** 2, _BASIS_ENTRIES // outputs))
        self._basis = np.eye(outputs) if outputs <= self._most else np.zeros((outputs, 0))
        self._curvature = np.zeros((self._basis.shape[1], n, n))

    def bend(self, weights: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The change of weightsᵀJ over a step."""
        return (weights @ self._basis) @ (self._curvature @ step)

    @property
    def curvature(self) -> np.ndarray | None:
        """C, if it is kept for each output."""
        return self._curvature if len(self._curvature) == len(self._basis) else None

    def bulge(self, step: np.ndarray) -> np.ndarray:
        """½ sᵀCs, for each output."""
        return self._basis @ (self._curvature @ step @ step) / 2

    def rescale(self, factors: np.ndarray) -> None:
        """Change to coordinates whose units are longer by these factors."""
        self._curvature *= np.outer(factors, factors)

    def fit(
        self,
        steps: np.ndarray,
        changes: np.ndarray,
        weights: np.ndarray,
        radius: float,
        noise: float = 0.0,
    ) -> Fit:
        """Fit the `changes` of the outputs over `steps`.

        `weights` is the objective's ∇ᵧF, and `noise` the standard deviation of weightsᵀy.
        """
        m, n = steps.shape
        if m == 0 or n == 0:
            return Fit(np.zeros((len(weights), n)), np.zeros((n, n)), np.inf, np.inf)
        self._follow(weights)
        basis, S = self._basis, steps / radius
        carried = np.einsum("kmn,mn->mk", steps @ self._curvature, steps) / 2
        weighed = changes @ weights
        unexplained = weighed - carried @ (weights @ basis)
        L = _likeliest_factor(S, unexplained / noise) if noise else _covariance_factor(S)
        columns = np.column_stack([S, weighed, changes @ basis, carried])
        W, right = np.hsplit(solve_triangular(L, columns, lower=True, check_finite=False), [n])
        Q, R = _factor(W)
        R_inverse = solve_triangular(R, np.eye(n), check_finite=False)
        misfits = right - Q @ (Q.T @ right)
        misfit, carried_misfit = np.hsplit(misfits[:, 1:], 2)

        error = roughness = np.inf
        spread = np.linalg.norm(R) * np.linalg.norm(R_inverse)
        if m >= n + SPARE_POINTS and spread < _WELL_SPREAD:
            roughness = np.linalg.norm(misfits[:, 0]) / np.sqrt(m - n)
            error = roughness * np.linalg.norm(R_inverse)

        share = _share(carried_misfit, misfit) if m > n else np.ones(basis.shape[1])
        multipliers = solve_triangular(
            L, misfit - share * carried_misfit, lower=True, trans="T", check_finite=False
        )
        self._curvature *= share[:, None, None]
        # In this layout the product is one call of BLAS.
        weighted = (multipliers[:, :, None] * S[:, None, :]).reshape(m, -1)
        self._curvature += (2 / radius**2) * (weighted.T @ S).reshape(self._curvature.shape)
        # From changes to slopes in one matrix, since there may be very many outputs.
        to_slope = solve_triangular(L, Q, lower=True, trans="T", check_finite=False).T
        to_slope = R_inverse @ to_slope / radius
        slope = to_slope @ changes - (to_slope @ (share * carried)) @ basis.T
        return Fit(slope.T, R.T @ R, error / radius, roughness / radius**2)

    def _follow(self, weights: np.ndarray) -> None:
        """Turn the basis so that it spans `weights`."""
        outputs, held = self._basis.shape
        if held < outputs and weights.any():
            basis = np.linalg.qr(np.column_stack([weights, self._basis])[:, : self._most])[0]
            self._curvature = np.tensordot(basis.T @ self._basis, self._curvature, 1)
            self._basis = basis


def variance(squared_length: np.ndarray | float) -> np.ndarray | float:
    """Of e, over a step of that many radii squared."""
    return squared_length**2 * (1 + _CUBIC * squared_length) + _NOISE**2


def _covariance_factor(S: np.ndarray, noise: float = 0.0) -> np.ndarray:
    inner = S @ S.T
    covariance = inner * inner * (1 + _CUBIC * inner)
    squares = np.diag(inner)
    np.fill_diagonal(covariance, variance(squares) + _HIGHER * squares**3 + 1e-10 * squares**2)
    covariance += noise**2 * (np.eye(len(S)) + 1)  # every change shares the center's noise
    return cholesky(covariance, lower=True, check_finite=False)


def _likeliest_factor(S: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The factor for the level of noise that best explains `changes`, which are in its units."""

    def deviance(level: float, L: np.ndarray) -> float:
        whitened = solve_triangular(L / level, np.c_[S, changes], lower=True, check_finite=False)
        W, right = whitened[:, :-1], whitened[:, -1:]
        Q, R = _factor(W)
        volume = np.log(np.diag(L) / level).sum() + np.log(np.abs(np.diag(R))).sum()
        return float(np.sum((right - Q @ (Q.T @ right)) ** 2) + 2 * volume)

    factors = [(level, _covariance_factor(S, level)) for level in _NOISE_LEVELS]
    return min(factors, key=lambda pair: deviance(*pair))[1]


def _factor(W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W = QR, with a ridge that makes R⁻¹Qᵀ zero in the directions that W lacks."""
    ridge = (1e-7 * np.linalg.norm(W) + 1e-150) * np.eye(W.shape[1])
    Q, R = qr(np.vstack([W, ridge]), mode="economic", check_finite=False)
    return Q[: len(W)], R


def _share(carried: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """How much of each carried curvature to keep: all, unless the data bear out very little.

    Least changes alone would take hundreds of fits to forget one wild output.
    """
    size = np.einsum("mk,mk->k", carried, carried)
    agreement = np.einsum("mk,mk->k", carried, seen)
    share = np.clip(np.divide(agreement, size, out=np.ones_like(size), where=size > 0), 0, 1)
    return np.where(share < _BORNE_OUT, share, 1)
