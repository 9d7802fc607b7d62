"""A hypergradient beside optimistix and jaxopt: time, accuracy and scratch memory."""
