"""The minimum of a quadratic within a radius, by MIL or by dense factorisations."""
