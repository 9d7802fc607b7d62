"""The least-squares benchmark: evaluations on CUTEst, and the time of a batch of fits."""
