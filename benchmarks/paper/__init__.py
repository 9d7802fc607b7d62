"""The experiments of Gao et al. (2021), run again: `python -m benchmarks.paper`."""
