"""The speed benchmark: jaxtrs beside its peers, on whichever device JAX finds."""
