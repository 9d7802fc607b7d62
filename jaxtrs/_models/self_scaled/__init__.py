"""The self-scaled models: `model` takes the steps, and `pairs` or `matrix` holds H⁻¹."""
