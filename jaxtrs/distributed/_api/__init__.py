"""The entry points: they check their arguments, run an engine, and build the result."""
