"""Vectors in blocks, and stacks of them. Nothing here knows of the method."""
