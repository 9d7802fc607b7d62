"""The files that keep every simulation."""
