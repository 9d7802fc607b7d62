"""Slow and plain versions of the mathematics, in NumPy, to test against."""

import numpy as np
from scipy.optimize import brentq


def bfgs(pairs):
    """The dense BFGS recursion from αI, with α from the newest pair."""
    s, z = pairs[-1]
    H = np.eye(len(s)) * (z @ z) / (s @ z)
    for s, z in pairs:
        Hs = H @ s
        H = H - np.outer(Hs, Hs) / (s @ Hs) + np.outer(z, z) / (s @ z)
    return H


def trust_region_step(H, g, radius):
    """The step and λ, from an eigendecomposition."""
    values, Q = np.linalg.eigh(H)

    def step(shift):
        return -Q @ (Q.T @ g / (values + shift))

    if np.linalg.norm(step(0)) <= radius:
        return step(0), 0.0
    top = np.linalg.norm(g) / radius
    shift = brentq(lambda t: np.linalg.norm(step(t)) - radius, 0, top, xtol=1e-300, rtol=1e-14)
    return step(shift), shift


def positive_definite(rng, n, condition):
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Q * np.geomspace(1, condition, n) @ Q.T


def random_pairs(rng, n, count, condition=100):
    """Pairs of very different lengths, each from a Hessian of its own."""
    steps = [rng.normal(size=n) * 10 ** rng.uniform(-3, 3) for _ in range(count)]
    return [(s, positive_definite(rng, n, condition) @ s) for s in steps]


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual, float) - expected) / np.linalg.norm(expected)
