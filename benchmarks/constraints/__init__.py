"""The constraints benchmark: CUTEst problems solved, compile time, and growth with size."""
