"""The trust-region subproblem for any symmetric H, as SR1 needs it.

In the eigenvectors of H, with eigenvalues w and gradient a, the step is sᵢ = −aᵢ / (wᵢ + λ) for
the least λ ≥ max(0, −w₁) at which ‖s‖ ≤ Δ (Moré and Sorensen, 1983). The search is for the shifted
μ = λ + min(w₁, 0), so that a root very near the pole keeps its digits.
"""

import numpy as np


def solve_indefinite(H: np.ndarray, g: np.ndarray, radius: float) -> np.ndarray:
    """A global minimum of gᵀs + ½ sᵀHs over ‖s‖ ≤ radius."""
    w, V = np.linalg.eigh(H)
    a = V.T @ g
    seen = np.abs(a) > 1e-100 * np.abs(a).max()
    a, gaps = a[seen] / radius, (w - min(w[0], 0))[seen]
    # No component may exceed the radius, so this μ is below the root, and Newton's method rises.
    shift = np.max(np.abs(a) - gaps, initial=0.0)
    for _ in range(100):
        t = -a / (gaps + shift)
        length = np.linalg.norm(t)
        if length <= 1 + 1e-12:
            break
        shift += (length - 1) * length**2 / np.sum(t * t / (gaps + shift))
    s = np.zeros(len(g))
    s[seen] = t / max(length, 1)
    if w[0] < 0 and shift == 0:
        # The hard case: g has no part along the lowest eigenvector, which takes up the slack.
        s[0] = np.sqrt(max(1 - length**2, 0))
    return radius * (V @ s)
