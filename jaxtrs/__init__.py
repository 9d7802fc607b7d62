"""A limited-memory BFGS trust-region optimizer in JAX."""
