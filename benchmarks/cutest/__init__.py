"""The CUTEst benchmark: how many problems each solver solves, and in how many evaluations."""
