"""Textbook designs in their published units and bounds. Each returns its cost, then limits ≤ 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    simulate: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    least: float  # the published cost

    def start(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(self.lower, self.upper)


def spring(x: np.ndarray) -> np.ndarray:
    """Arora's tension spring: the wire's and the coil's diameters in inches, and the turns."""
    wire, coil, turns = x
    shear = (4 * coil - wire) * coil / (12566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    weight = (turns + 2) * coil * wire**2
    return np.array([weight, 1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1])


def welded_beam(x: np.ndarray) -> np.ndarray:
    """As Coello (2000) states it, in inches, pounds and psi."""
    weld, seam, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    arm = np.hypot(seam, weld + height) / 2
    polar = 2**1.5 * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = load / (2**0.5 * weld * seam), load * (span + seam / 2) * arm / polar
    shear = np.sqrt(direct**2 + direct * twist * seam / arm + twist**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
    bar = 0.04811 * height * width * (span + seam)
    limits = [
        *(shear - 13_600, 6 * load * span / (width * height**2) - 30_000, weld - width),
        *(0.10471 * weld**2 + bar - 5, 0.125 - weld),
        *(4 * load * span**3 / (young * height**3 * width) - 0.25, load - buckling),
    ]
    return np.array([1.10471 * weld**2 * seam + bar, *limits])


def pressure_vessel(x: np.ndarray) -> np.ndarray:
    """Sandgren's, with continuous thicknesses, in inches."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 * radius / 3)
    return np.array([cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume])


_JOINTS = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two fixed
_BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [3, 2], [1, 0], [4, 3], [5, 2], [2, 1], [3, 0]])


def truss(areas: np.ndarray) -> np.ndarray:
    """The ten-bar cantilever, in inches, kips and ksi: its weight, stresses and deflections."""
    ways = _JOINTS[_BARS[:, 1]] - _JOINTS[_BARS[:, 0]]
    lengths = np.linalg.norm(ways, axis=1)
    ends = np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]]
    strains = (ends[:, :4, None] * ways[:, None] / lengths[:, None, None] ** 2).reshape(10, 8)
    stiffness = strains.T * (1e4 * areas * lengths) @ strains
    moves = np.linalg.solve(stiffness, [0, 0, 0, -100, 0, 0, 0, -100])
    stresses = 1e4 * strains @ moves
    return np.r_[0.1 * areas @ lengths, stresses - 25, -stresses - 25, moves - 2, -moves - 2]


DESIGNS = {
    "spring": Design(spring, np.array([0.05, 0.25, 2]), np.array([2, 1.3, 15]), 0.012665),
    "welded beam": Design(welded_beam, np.full(4, 0.1), np.array([2.0, 10, 10, 2]), 1.724852),
    "pressure vessel": Design(
        pressure_vessel, np.array([0.0625, 0.0625, 10, 10]), np.array([99.0, 99, 200, 200]), 5885.33
    ),
    "truss": Design(truss, np.full(10, 0.1), np.full(10, 35.0), 5060.85),
}
