"""A whole solve: the one loop, what watches it, and the derivatives of its answer."""
