"""Benchmarks of jaxtrs.distributed. docs/benchmarks/distributed.md has the method and figures."""
