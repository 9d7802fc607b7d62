"""Inaccurate values and gradients, against SciPy and optax: `python -m benchmarks.noise`."""
