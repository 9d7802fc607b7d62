"""All that leans on how JAX or XLA work inside. Nothing here knows of the method.

Each function has a plain meaning, which its first line gives, and a caller need know no more.
`tests/jax_internals/` checks each assumption on the JAX that is installed.
"""
